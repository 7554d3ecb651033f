"""Runs every method on every pair, resumably, in one process or several."""

from __future__ import annotations

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch.utils.data import DataLoader

from .._core.checks import check_choice, check_count, warn
from .._core.devices import barrier, process_group, rank, resolve_device, world_size
from .._core.progress import progress
from .._io.lock import locked
from .._io.report import Report
from .._io.trained_model import TrainedModel
from ..errors import FCAWarning, InputError
from ._contact_sheets import WorstPairs
from ._entries import Entry, Methods, check_protocol, entries_for
from ._images import JOURNAL, ImageDirectory
from ._journal import Journal
from ._measure import Measured, measure
from ._methods import installed_methods
from ._pair_images import count_trained_on
from ._pairs import ImagePairs, Pair
from ._same_methods import check_same_results
from ._settings import begun_run, continued_run
from ._summary import summarize

_BATCH_SIZE, _MAX_BATCHED_SIDE = 32, 512


def evaluate(
    pairs: ImagePairs,
    out: Path | str,
    *,
    methods: Methods | None = None,
    device: str = "auto",
    workers: int = 0,
    layer: Path | str | None = None,
    baseline: str | None = None,
    batch_size: int | None = None,
) -> dict[str, Any] | None:
    """Scores methods on pairs of images, and writes tables and pictures to `out`.

    A run that was stopped resumes where it was, and one with more pairs computes only the new ones.
    Under torchrun, the processes share the pairs.

    Args:
        pairs: the mixtures.
        out: a folder.
        methods: a dictionary from names to methods, or a list of methods. Each is a built-in
            method's name, a function, a module, or "module:function". A function gets the mixtures
            ``(p, [C], H, W)`` in float64, and a module a batch of them. Either returns an unmixing
            matrix or the sources. By default, all installed built-in methods run, or those that a
            resumed run began with.
        device: "auto" takes a GPU if there is one.
        workers: processes that load the images.
        layer: the folder of a trained source model, or its report. It adds the methods "layer" and
            "layer-blind", and a warning if it was trained on any of the images.
        baseline: the name of the method that the others are compared with; by default the built-in
            "separate" if it runs, and otherwise the first.
        batch_size: how many pairs are read at a time. Those of one size are solved together. By
            default it is 32 if the pairs have a `size` of at most 512, and otherwise 1.

    Returns:
        The content of summary.json. Under torchrun, all processes but the first return None.

    >>> import torch
    >>> pairs = ImagePairs([torch.rand(1, 64, 64).cumsum(1) for _ in range(3)], 2)
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     summary = evaluate(pairs, folder, methods={"nothing": lambda z: z, "best": "separate"})
    >>> summary["methods"]["nothing"]["failure_rate"]
    1.0
    """
    out, place = Path(out), resolve_device(device)
    check_count(workers, "workers", least=0)
    if batch_size is None:
        batch_size = _BATCH_SIZE if (pairs.protocol.size or math.inf) <= _MAX_BATCHED_SIDE else 1
    check_count(batch_size, "batch_size")
    with process_group(place), locked(out):
        return _evaluate(pairs, out, methods, place, workers, layer, baseline, batch_size)


def _evaluate(
    pairs: ImagePairs,
    out: Path,
    methods: Methods | None,
    place: torch.device,
    workers: int,
    layer: Path | str | None,
    baseline: str | None,
    batch_size: int,
) -> dict[str, Any] | None:
    begun = begun_run(out)
    trained = None if layer is None else load_run(Path(layer))
    methods = methods or (installed_methods() if begun is None else begun.built_in_methods(out))
    entries = entries_for(methods, trained, place)
    baseline = _baseline(baseline, entries)
    check_protocol(entries, pairs.protocol)
    run = continued_run(begun, pairs, entries, None if trained is None else trained.digest(), out)
    journal, worst = Journal(out / JOURNAL, len(pairs)), WorstPairs(out, list(entries))

    def rerun(name: str, number: int) -> tuple[Pair, Measured]:
        pair = pairs[number]
        return pair, measure([pair], {name: entries[name]}, place, pairs.seed)[0]

    barrier()
    if rank() == 0 and begun is not None:
        journal.mend()
    barrier()
    check_same_results(journal, entries, lambda *which: rerun(*which)[1].record, out)
    if rank() == 0:
        run = run.with_present_versions()
        run.save(out)
        journal.mend()
    barrier()
    mine = journal.missing()[rank() :: world_size()]
    barrier()  # No process may add a line before all have read the journal.
    loader = DataLoader(
        pairs,
        batch_size,
        sampler=mine,
        num_workers=workers,
        collate_fn=list,
        generator=torch.Generator(),
    )
    for batch in progress(loader, "batches", len(loader), shown=rank() == 0):
        measured = measure(batch, entries, place, pairs.seed)
        worst.offer(batch, measured)
        journal.append([each.record for each in measured], rank())
    barrier()
    if rank() > 0:
        return None
    seen = None if trained is None else count_trained_on(pairs, trained.trained_on)
    is_folder = isinstance(pairs.images, ImageDirectory)
    counts = {
        "trained_on": seen,
        "passed_over": pairs.images.count_passed_over() if is_folder else 0,
    }
    summary = summarize(journal, run, baseline, counts, out)
    if summary["evaluated"]:
        worst.draw(journal, rerun)
    if trained is not None:
        _warn_if_trained_on(seen, len(pairs))
    return summary


def _baseline(name: str | None, entries: Mapping[str, Entry]) -> str:
    if name is not None:
        check_choice(name, entries, "baseline")
        return name
    ours = (name for name, entry in entries.items() if entry.definition == "separate")
    return next(ours, next(iter(entries)))


def _warn_if_trained_on(seen: int | None, count: int) -> None:
    if seen is None:
        cause = "this data set does not name its files, so the layer may have been trained on them"
        warn(FCAWarning(f"{cause}; to have that checked, give a folder or an ImageFolder"))
    elif seen:
        message = f"{seen} of the {count} pairs hold an image that the layer was trained on"
        warn(FCAWarning(f"{message}, which may flatter it; leave those out with --held-out"))


def load_run(path: Path) -> TrainedModel:
    """Loads a trained source model from the folder of a training run, or from its report."""
    report = Report.load(path)
    trained = None if report.layer is None else TrainedModel.unpack(report.layer)
    if trained is None or trained.kind != "images":
        raise InputError(
            f"{path} holds no source model for images; train one with data.sources_folder"
        )
    return trained
