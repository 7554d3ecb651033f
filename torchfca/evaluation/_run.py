"""Runs every method on every pair, resumably, in one process or several."""

from __future__ import annotations

import json
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from .._core.checks import check_count, warn
from .._core.devices import barrier, process_group, rank, resolve_device, world_size
from .._core.memory import is_out_of_memory
from .._core.progress import progress
from .._fca.metrics import unmixing_error
from .._io.atomic import check_folder, write_text
from .._io.mixtures import reading
from .._io.report import Report
from .._io.trained_model import TrainedModel
from .._io.versions import check_same_settings, check_stamp, stamp
from ..errors import FCAWarning, InputError
from ._images import ImageDirectory
from ._journal import Journal, Record
from ._methods import LAYERS, Method, find_method, installed_methods
from ._pairs import ImagePairs, Pair
from ._summary import summarize

# The values of the settings that older runs did not store.
_ONCE_IMPLIED = {"noise": 0.0, "jpeg": None, "layer": None}
_CONTENT = "image_content"


@dataclass(frozen=True)
class EvaluationConfig:
    pairs: int = 1000
    methods: list[str] | None = None
    seed: int = 0
    device: str = "auto"
    workers: int = 0
    noise: float = 0.0
    jpeg: int | None = None
    layer: str | None = None
    held_out: bool = False


def evaluate(
    pairs: ImagePairs,
    out: Path | str,
    *,
    methods: Sequence[str] | None = None,
    device: str = "auto",
    workers: int = 0,
    layer: Path | str | None = None,
) -> dict[str, Any] | None:
    """Writes pairs.csv, summary.json and ratios.png to `out`.

    A run that was stopped resumes where it was. Under torchrun, the processes share the pairs.

    Args:
        pairs: the mixtures.
        out: a folder.
        methods: by default, all that are installed, or those that a resumed run began with.
        device: "auto" takes a GPU if there is one.
        workers: processes that load the images.
        layer: the folder of a trained source model, or its report. It adds the methods "layer" and
            "layer-blind", and a warning if it was trained on any of the images.

    Returns:
        The content of summary.json. Under torchrun, all processes but the first return None.

    >>> import torch
    >>> pairs = ImagePairs([torch.rand(1, 64, 64).cumsum(1) for _ in range(3)], 2)
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     summary = evaluate(pairs, folder, methods=["separate"])
    >>> list(summary["methods"])
    ['separate']
    """
    out, place = Path(out), resolve_device(device)
    check_count(workers, "workers", least=0)
    begun = _begun_settings(out)
    names = methods or begun.get("methods") or installed_methods()
    trained = None if layer is None else load_run(Path(layer))
    chosen = {name: find_method(name, trained) for name in (*names, *(LAYERS if trained else ()))}
    settings = _settings_of(pairs, begun)
    settings |= {"methods": list(chosen), "layer": trained and trained.digest()}
    journal = Journal(out / "journal", len(pairs))

    with process_group(place):
        check_same_settings(begun, settings, out)
        barrier()
        if rank() == 0:
            out.mkdir(parents=True, exist_ok=True)
            write_text(
                out / "settings.json", json.dumps(stamp("evaluation") | {"settings": settings})
            )
            journal.mend()
        barrier()
        mine = journal.missing()[rank() :: world_size()]
        barrier()  # No process may add a line before all have read the journal.
        loader = DataLoader(
            pairs, None, sampler=mine, num_workers=workers, generator=torch.Generator()
        )
        for pair in progress(loader, "pairs", len(mine), shown=rank() == 0):
            journal.append(_measure(pair, chosen, place), rank())
        barrier()
        if rank() > 0:
            return None
        seen = None if trained is None else pairs.count_trained_on(trained.trained_on)
        summary = summarize(journal, list(chosen), settings, seen, out)
    if trained is not None and seen is None:
        cause = "this data set does not name its files, so the layer may have been trained on them"
        warn(FCAWarning(f"{cause}; to have that checked, give a folder or an ImageFolder"))
    if seen:
        message = f"{seen} of the {len(pairs)} pairs hold an image that the layer was trained on"
        warn(FCAWarning(f"{message}, which may flatter it; leave those out with --held-out"))
    return summary


def _settings_of(pairs: ImagePairs, begun: dict[str, Any]) -> dict[str, Any]:
    if not begun or _CONTENT in begun:
        return pairs.settings() | {_CONTENT: pairs.content_digest()}
    # Release 0.3 began this run. It listed folders differently, and stored only the images' names.
    if isinstance(pairs.images, ImageDirectory):
        pairs.images.list_files(as_in_0_3=True)
    return pairs.settings()


def load_run(path: Path) -> TrainedModel:
    """Loads a trained source model from the folder of a training run, or from its report."""
    report = Report.load(path)
    trained = None if report.layer is None else TrainedModel.unpack(report.layer)
    if trained is None or trained.kind != "images":
        raise InputError(
            f"{path} holds no source model for images; train one with data.sources_folder"
        )
    return trained


def _begun_settings(out: Path) -> dict[str, Any]:
    """The settings of the run in this folder, or an empty dict if it holds none."""
    check_folder(out)
    path = out / "settings.json"
    if path.exists():
        with reading(path, "settings"):
            saved = json.loads(path.read_bytes())
            check_stamp(saved, "evaluation", path)
            return {**_ONCE_IMPLIED, **saved["settings"]}
    for name in ("pairs.csv", "summary.json", "ratios.png", "journal"):
        if (out / name).exists():
            raise InputError(f"{out / name} exists, but not from this run; choose another --out")
    return {}


def _measure(pair: Pair, methods: dict[str, Method], device: torch.device) -> Record:
    record: Record = {"pair": pair.number, "first": pair.names[0], "second": pair.names[1]}
    if pair.mixtures is None:
        return record | {"skipped": pair.problem}
    scores, warned = {}, []
    for name, method in methods.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                mixtures = pair.mixtures.to(device)
                start = time.perf_counter()
                estimate = method(mixtures).cpu()
                scores[f"{name}_seconds"] = time.perf_counter() - start
                scores[f"{name}_error"] = float(unmixing_error(pair.mixing, estimate))
            except (ValueError, RuntimeError, MemoryError) as error:
                return record | {
                    "skipped": f"{name} cannot unmix this pair: {_fault_of_pair(error)}"
                }
        kinds = {
            each.category.__name__ for each in caught if issubclass(each.category, UserWarning)
        }
        warned += [f"{name}: {kind}" for kind in sorted(kinds)]
    return record | scores | {"warnings": "; ".join(warned), "skipped": ""}


def _fault_of_pair(error: Exception) -> str:
    """Describes an error that is specific to this pair, and re-raises any other."""
    if is_out_of_memory(error):
        return "out of memory"
    # This happens if both images are the same.
    if isinstance(error, ValueError | torch.linalg.LinAlgError):
        return " ".join(str(error).split())
    raise error
