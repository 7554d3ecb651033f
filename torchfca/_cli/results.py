"""The folder that `separate` and `apply` leave behind."""

from __future__ import annotations

from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path

from torch import Tensor

from .._data import plotting
from .._data.atomic import atomic_folder
from .._data.mixtures import Mixtures
from .._data.report import Report
from ..errors import InputError
from .messages import say

_NAMES = ("report.json", "overview.png", "source_[0-9]*.*", "rebuilt_[0-9]*.*")


def result_folder(out: Path, force: bool, inputs: list[Path]) -> AbstractContextManager[Path]:
    earlier: list[Path] = []
    with suppress(InputError):
        # Forcing clears what the old report lists, lest a stale source_3 pass for a new one.
        listed = Report.load(out / "report.json").outputs
        kept = {path.resolve() for path in inputs}
        ours = (path for name in _NAMES for path in out.glob(name) if path.name in listed)
        earlier = [path for path in ours if path.resolve() not in kept]
    return atomic_folder(out, force, _NAMES, earlier)


def finish(folder: Path, mixtures: Mixtures, outputs: Tensor, stem: str, report: Report) -> None:
    """Adds the overview and the report to the files of which `outputs` is the preview."""
    preview = mixtures.preview()
    inputs = {
        f"{n}: {name}": data
        for n, (name, data) in enumerate(zip(mixtures.names, preview, strict=True), 1)
    }
    title = f"estimated error {report.error_estimate:.2g}" if report.error_estimate else ""
    title += "; see the warning in report.json" if report.warnings else ""
    panels = plotting.numbered(stem, outputs)
    if stem == "source" and report.source_errors is not None:
        labelled = zip(panels.items(), report.source_errors, strict=True)
        panels = {f"{name}, error {error:.2g}": data for (name, data), error in labelled}
    figure = plotting.gallery([inputs, panels], title)
    plotting.save(figure, folder / "overview.png")
    written = sorted(path.name for path in folder.iterdir())
    replace(report, notes=mixtures.notes, channels=mixtures.names, outputs=written).save(
        folder / "report.json"
    )
    for note in mixtures.notes:
        say("note", note)
    for warning in report.warnings:
        say("warning", warning)
