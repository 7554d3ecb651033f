"""Runs the methods on one pair, so that none can affect another."""

from __future__ import annotations

import math
import random
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from .._core.memory import is_out_of_memory
from ..errors import InputError
from ._entries import Entry
from ._journal import RETRY, Record
from ._pairs import OUT_OF_MEMORY, Pair
from ._scores import Score, score_mixing, score_output

_DEVICE_FAULTS = ("CUDA error", "CUDA driver", "CUBLAS_STATUS", "CUDNN_STATUS", "CUSOLVER_STATUS")
_MAX_MESSAGE = 200


def measure(
    pair: Pair, entries: Mapping[str, Entry], device: torch.device, seed: int
) -> tuple[Record, dict[str, Tensor]]:
    """The pair's row of the table, and the outputs of the methods that gave any."""
    first, second, *others = pair.names
    record: Record = {"pair": pair.number, "first": first, "second": second}
    record |= {"others": "; ".join(others)} if others else {}
    if pair.mixtures is None:
        return record | {"skipped": pair.problem, RETRY: pair.problem == OUT_OF_MEMORY}, {}
    scores: Record = {}
    outputs, warned, crashes = {}, [], {}
    for name, entry in entries.items():
        seconds: list[float] = []
        try:
            with (
                warnings.catch_warnings(record=True) as caught,
                _isolate_global_state(seed, pair.number, device),
            ):
                warnings.simplefilter("always")
                error, snr, outputs[name] = _run(entry, pair, pair.mixtures, device, seconds)
        # A method can raise anything.
        except Exception as fault:
            message = f"{type(fault).__name__}: {' '.join(str(fault).split())}"[:_MAX_MESSAGE]
            if is_out_of_memory(fault) or any(sign in message for sign in _DEVICE_FAULTS):
                cause = f"the device failed in {name}, so a resumed run tries again ({message})"
                return record | {"skipped": cause, RETRY: True}, {}
            crashes[name] = message.removeprefix(f"{InputError.__name__}: ")
            error, snr = math.sqrt(len(pair.mixtures)), None  # No error is larger.
        scores |= {f"{name}_error": error, f"{name}_snr": snr, f"{name}_seconds": sum(seconds)}
        kinds = {each.category for each in caught if issubclass(each.category, UserWarning)}
        warned += sorted(f"{name}: {kind.__name__}" for kind in kinds)
    notes = {"warnings": "; ".join(warned), "crashes": crashes, "skipped": ""}
    return record | scores | notes, outputs


def _run(
    entry: Entry, pair: Pair, mixtures: Tensor, device: torch.device, seconds: list[float]
) -> Score:
    """Scores one method. Its time is added to `seconds`, even if it raises."""
    given = mixtures.to(device, copy=True)
    start = time.perf_counter()
    try:
        returned = entry.function(given)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    finally:
        seconds.append(time.perf_counter() - start)
    if not torch.equal(given.detach().cpu(), mixtures):
        raise InputError("it changed its input; let it work on a copy")
    return (score_mixing if entry.is_built_in else score_output)(pair, mixtures, returned)


@contextmanager
def _isolate_global_state(seed: int, number: int, device: torch.device) -> Iterator[None]:
    """Seeds the global generators for this pair, and restores them and the gradient mode."""
    pair_seed = int(np.random.SeedSequence([seed, number]).generate_state(1)[0])
    python_state, numpy_state = random.getstate(), np.random.get_state()
    gpus = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(gpus), torch.set_grad_enabled(torch.is_grad_enabled()):
        random.seed(pair_seed)
        np.random.seed(pair_seed)
        torch.default_generator.manual_seed(pair_seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(pair_seed)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
