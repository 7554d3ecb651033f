"""`separate` on a batch: screens all problems at once, and solves the doubtful ones one by one."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.tensors import mix
from .._result import Result
from ..errors import FCAWarning, InputError
from .diagnostics.diagnosis import Diagnosis
from .screening import Screened

_MAX_LISTED = 50


def solve_batch(
    z: Tensor,
    screened: Screened | None,
    solve: Callable[[int], tuple[Result, Diagnosis | None]],
    count: int | None,
) -> Result:
    """Joins the clear solutions with those that `solve` gives for the other problems of z.

    Each problem has `count` sources, or with None as many as any has. A source that a problem
    lacks is 0, with the error 1.
    """
    doubtful = range(len(z)) if screened is None else (~screened.is_clear).nonzero()[:, 0].tolist()
    results, doubts = _solve_each(list(doubtful), solve, len(z))
    count = count or max(len(result.unmixing) for result in results.values())
    if screened is None:
        mixing = z.real.new_zeros(len(z), z.shape[1], count)
        unmixing, errors = mixing.mT.contiguous(), mixing.new_ones(len(z), count)
        converged, steps, methods = errors[:, 0] < 0, [0], set()
    else:
        mixing, unmixing, errors, iterations, converged = screened
        steps, methods = (
            [int((iterations * converged).max())],
            {"tiles"} if converged.any() else set(),
        )
        mixing[doubtful], unmixing[doubtful], errors[doubtful] = 0, 0, 1
    for index, result in results.items():
        found = len(result.unmixing)
        assert result.source_errors is not None
        mixing[index, :, :found], unmixing[index, :found] = result.mixing, result.unmixing
        errors[index, :found], converged[index] = result.source_errors, bool(result.converged)

    sources = mix(unmixing, z)
    for index, result in results.items():  # A correction may have changed their channels.
        sources[index, : len(result.sources)] = result.sources
    if doubts:
        checks.warn(_one_warning(doubts, len(z)))
    return Result(
        sources=sources,
        mixing=mixing,
        unmixing=unmixing,
        converged=converged,
        method=", ".join(sorted(methods | {result.method for result in results.values()})),
        n_iter=max(steps + [result.n_iter for result in results.values()]),
        error_estimate=errors.norm(dim=1),
        source_errors=errors,
        **_optional_fields(results, z),
    )


def _solve_each(
    indices: list[int], solve: Callable[[int], tuple[Result, Diagnosis | None]], problems: int
) -> tuple[dict[int, Result], dict[int, tuple[str, FCAWarning]]]:
    """The results by index; and for each problem in doubt, the kind of doubt and its warning."""
    results, doubts, refusals = {}, {}, []
    for index in indices:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FCAWarning)
            try:
                results[index], diagnosis = solve(index)
            except InputError as error:
                refusals.append(error)
                doubts[index] = "refused", FCAWarning(f"not solved, so its matrices are 0: {error}")
                continue
        if diagnosis is not None:
            doubts[index] = diagnosis.kind, diagnosis.warning(results[index])
        for each in caught:
            if isinstance(each.message, FCAWarning):
                doubts.setdefault(index, (each.category.__name__, each.message))
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    if len(refusals) == problems:
        raise InputError(f"no problem of the batch can be solved; in the first, {refusals[0]}")
    return results, doubts


def _one_warning(doubts: dict[int, tuple[str, FCAWarning]], problems: int) -> Warning:
    """Lists the problems by the kind of doubt, with the words of the first of each kind."""
    by_kind = defaultdict(list)
    for index, (kind, _) in doubts.items():
        by_kind[kind].append(index)
    lines = [f"{len(doubts)} of the {problems} problems are in doubt, counted from 0"]
    for indices in by_kind.values():
        listed = ", ".join(map(str, indices[:_MAX_LISTED]))
        if len(indices) > _MAX_LISTED:
            listed += f" and {len(indices) - _MAX_LISTED} more"
        heading = f"problem {listed}" if len(indices) == 1 else f"problems {listed}; in the first"
        lines.append(f"{heading}: {doubts[indices[0]][1]}")
    categories = {type(warning) for _, warning in doubts.values()}
    joined: Any = (categories.pop() if len(categories) == 1 else FCAWarning)("\n".join(lines))
    joined.by_problem = {index: type(warning) for index, (_, warning) in doubts.items()}
    return joined


def _optional_fields(results: dict[int, Result], z: Tensor) -> dict[str, Any]:
    """The masks, motions and corrections, if any problem has one."""

    def each(name: str) -> list[Any]:
        values = [getattr(results.get(index), name, None) for index in range(len(z))]
        return values if any(value is not None for value in values) else []

    everywhere = torch.ones((), dtype=torch.bool, device=z.device)
    still = torch.eye(2, 3, dtype=torch.float64, device=z.device).expand(z.shape[1], -1, -1)
    masks = [(everywhere if mask is None else mask).expand(z.shape[2:]) for mask in each("mask")]
    motions = [still if motion is None else motion for motion in each("motion")]
    return {
        "mask": torch.stack(masks) if masks else None,
        "motion": torch.stack(motions) if motions else None,
        "curves": each("curves") or None,
        "blur": each("blur") or None,
    }
