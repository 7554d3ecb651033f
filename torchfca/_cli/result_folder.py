"""The output folder of `separate` and `apply`, with its overview and its report."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from .._io import plotting
from .._io.atomic import Output, is_among
from .._io.mixtures import Mixtures
from .._io.report import Report
from ..errors import InputError
from .arguments import say
from .known_mixing import MIXING_FILE

_REPORT = "report.json"


@contextmanager
def result_folder(
    out: Path, force: bool, stem: str, inputs: Sequence[Path], others: Sequence[str] = ()
) -> Iterator[Path]:
    """Yields a staging folder for files named like `stem_1`, an overview, a report and `others`."""
    names = [_REPORT, "overview.png", f"{stem}_[0-9]*.*", *others]
    earlier: list[Path] = []
    with suppress(InputError):
        # --force removes all files that the old report lists, so that an old source_3 cannot look
        # new.
        listed = {_REPORT, *Report.load(out / _REPORT).outputs}
        earlier = [
            path
            for name in (*names[:2], "source_*", "rebuilt_*", MIXING_FILE)
            for path in out.glob(name)
            if path.name in listed
        ]
    # If the input report lies in the output folder, it stays, and so do the files that are not
    # replaced.
    keeps_report = is_among(out / _REPORT, inputs)
    if keeps_report:
        names = names[1:]
        earlier = [path for path in earlier if any(map(path.match, names))]
    with Output(out, force, names, earlier, inputs).staged() as folder:
        yield folder
        if keeps_report:
            (folder / _REPORT).unlink()


def finish(folder: Path, mixtures: Mixtures, outputs: Tensor, stem: str, report: Report) -> None:
    """Writes the overview and the report. `outputs` is a preview of the files already written."""
    preview = mixtures.preview()
    report = replace(report, warnings=[*mixtures.warnings, *report.warnings])
    inputs = {
        f"{n}: {name}": data
        for n, (name, data) in enumerate(zip(mixtures.names, preview, strict=True), 1)
    }
    panels = plotting.numbered(stem, outputs)
    if stem == "source" and report.source_errors is not None:
        labelled = zip(panels.items(), report.source_errors, strict=True)
        panels = {f"{name}, error {error:.2g}": data for (name, data), error in labelled}
    report = replace(report, notes=mixtures.notes, channels=mixtures.names)
    write_overview_and_report(folder, inputs, panels, report)


def write_overview_and_report(
    folder: Path, inputs: Mapping[str, Tensor], outputs: Mapping[str, Tensor], report: Report
) -> None:
    remarks = [f"estimated error {report.error_estimate:.2g}"] if report.error_estimate else []
    remarks += ["see the warning in report.json"] if report.warnings else []
    plotting.save(plotting.gallery([inputs, outputs], "; ".join(remarks)), folder / "overview.png")
    replace(report, outputs=sorted(path.name for path in folder.iterdir())).save(folder / _REPORT)
    for note in report.notes:
        say("note", note)
    for warning in report.warnings:
        say("warning", warning)
