"""Runs the methods on a batch of pairs, so that no method or pair can affect another."""

from __future__ import annotations

import math
import random
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.memory import is_out_of_memory
from ..errors import InputError
from ._entries import Entry
from ._journal import RETRY, Record
from ._pairs import OUT_OF_MEMORY, Pair
from ._scores import Score, score_mixing, score_output

_DEVICE_FAULTS = (
    "CUDA error", "CUDA driver", "CUBLAS_STATUS", "CUDNN_STATUS", "CUSOLVER_STATUS", "cuFFT error",
    "cusolver error",
)  # fmt: skip
_MAX_MESSAGE = 200


class Measured(NamedTuple):
    #: The pair's row of the table.
    record: Record
    #: The outputs of the methods that gave any.
    outputs: dict[str, Tensor]


class _Outcome(NamedTuple):
    """Of one method on one pair."""

    score: Score | Exception
    seconds: float
    warnings: set[type[Warning]]


def measure(
    pairs: Sequence[Pair], entries: Mapping[str, Entry], device: torch.device, seed: int
) -> list[Measured]:
    """Pairs of one size go together to each method that takes batches."""
    by_shape = defaultdict(list)
    for pair in pairs:
        if pair.mixtures is not None:
            by_shape[pair.mixtures.shape].append(pair)
    outcomes: dict[int, dict[str, _Outcome]] = defaultdict(dict)
    for group in by_shape.values():
        batch = _Batch(group, device, seed)
        for name, entry in entries.items():
            for pair, outcome in zip(group, batch.outcomes(entry), strict=True):
                outcomes[pair.number][name] = outcome
    return [_row(pair, outcomes[pair.number]) for pair in pairs]


class _Batch:
    def __init__(self, pairs: Sequence[Pair], device: torch.device, seed: int) -> None:
        self.pairs, self.seed = pairs, seed
        mixtures: list[Any] = [pair.mixtures for pair in pairs]
        self.mixtures = torch.stack(mixtures).to(device)
        self._calls: dict[object, tuple[Any, float, list[set[type[Warning]]]]] = {}

    def outcomes(self, entry: Entry) -> list[_Outcome]:
        """A pair that fails in the batch is tried alone, so a failure is always its own."""
        count = len(self.pairs)
        if count == 1:
            return self._together(entry)
        found = self._together(entry) if entry.method.takes_batches else [None] * count
        return [
            _Batch([pair], self.mixtures.device, self.seed).outcomes(entry)[0]
            if outcome is None or isinstance(outcome.score, Exception)
            else outcome
            for pair, outcome in zip(self.pairs, found, strict=True)
        ]

    def _together(self, entry: Entry) -> list[_Outcome]:
        if entry.method.function not in self._calls:  # Two methods may start with the same fit.
            self._calls[entry.method.function] = self._call(entry.method.function)
        results, seconds, kinds = self._calls[entry.method.function]
        if entry.method.finish is not None and not isinstance(results, Exception):
            results, more, _ = self._call(entry.method.finish, results)
            seconds += more
        scores = [self._score(entry, index, results) for index in range(len(self.pairs))]
        return [
            _Outcome(score, seconds / len(scores), own)
            for score, own in zip(scores, kinds, strict=True)
        ]

    def _call(self, function: Any, *earlier: Any) -> tuple[Any, float, list[set[type[Warning]]]]:
        """The results or the exception, the time, and the kinds of warning for each pair."""
        given, device = self.mixtures.clone(), self.mixtures.device
        with (
            warnings.catch_warnings(record=True, action="always") as caught,
            _isolate_global_state(self.seed, self.pairs[0].number, device),
        ):
            start = time.perf_counter()
            try:
                results = function(given, *earlier)
                if device.type == "cuda":
                    torch.cuda.synchronize(device)
            # A method can raise anything.
            except Exception as fault:
                results = fault
            seconds = time.perf_counter() - start
        if not isinstance(results, Exception) and not torch.equal(given.detach(), self.mixtures):
            results = InputError("it changed its input; let it work on a copy")
        kinds: list[set[type[Warning]]] = [set() for _ in self.pairs]
        for each in caught:
            everywhere = dict.fromkeys(range(len(kinds)), each.category)
            for index, kind in getattr(each.message, "by_problem", everywhere).items():
                kinds[index] |= {kind} if issubclass(kind, UserWarning) else set()
        return results, seconds, kinds

    def _score(self, entry: Entry, index: int, results: Any) -> Score | Exception:
        if isinstance(results, Exception):
            return results
        score = score_mixing if entry.is_built_in else score_output
        try:
            return score(self.pairs[index], self.mixtures[index], results[index])
        # A method can return anything.
        except Exception as fault:
            return fault


def _row(pair: Pair, outcomes: Mapping[str, _Outcome]) -> Measured:
    first, second, *others = pair.names
    record: Record = {"pair": pair.number, "first": first, "second": second}
    record |= {"others": "; ".join(others)} if others else {}
    if pair.mixtures is None:
        return Measured(
            record | {"skipped": pair.problem, RETRY: pair.problem == OUT_OF_MEMORY}, {}
        )
    scores: Record = {}
    outputs, warned, crashes = {}, [], {}
    for name, (score, seconds, kinds) in outcomes.items():
        if isinstance(score, Exception):
            message = f"{type(score).__name__}: {' '.join(str(score).split())}"[:_MAX_MESSAGE]
            if is_out_of_memory(score) or any(sign in message for sign in _DEVICE_FAULTS):
                cause = f"the device failed in {name}, so a resumed run tries again ({message})"
                return Measured(record | {"skipped": cause, RETRY: True}, {})
            crashes[name] = message.removeprefix(f"{InputError.__name__}: ")
            error, snr, psnr = math.sqrt(len(pair.mixtures)), None, None  # No error is larger.
        else:
            error, snr, psnr, outputs[name] = score
        values = {"error": error, "snr": snr, "psnr": psnr, "seconds": seconds}
        scores |= {f"{name}_{what}": value for what, value in values.items()}
        warned += sorted(f"{name}: {kind.__name__}" for kind in kinds)
    notes = {"warnings": "; ".join(warned), "crashes": crashes, "skipped": ""}
    return Measured(record | scores | notes, outputs)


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
