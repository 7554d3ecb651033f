"""Independent components of EEG and MEG, with their split-half reliability.

Such recordings always hold more sources than channels, so the diagnostics of `separate` would flag
all of them. Instead, each half of the recording is fitted too, to show which components replicate.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import best_matches
from .._core.precision import solving
from .._core.rounding import rounding_steps
from .._core.sampling import SIGNAL_PIECE, select, thinning_stride
from .._fca.rank import without_constant_channels
from .._fca.whitening import whiten
from ..errors import InputError, RankWarning
from .problem import Problem, Separation

#: A component with a lower error correlates at over 0.92 between the fits of the two halves.
RELIABLE = 0.2
# Amplifiers do not resolve a direction with less than this fraction of a channel's amplitude.
_RESOLUTION = 1e-5
# A direction with less than this fraction of the median one's amplitude holds only rounding noise.
_ROUNDING_ONLY = 3e-3
_SAMPLES_FOR_RANK = 1 << 16
_ENTRIES_FOR_A_HALF = 1 << 22


class Components(NamedTuple):
    """Independent components, sorted by the variance that they explain."""

    mixing: Tensor  # (s, s)
    unmixing: Tensor  # (s, s)
    errors: Tensor  # (s,)
    converged: bool
    steps: int


def electrode_rank(channels: Tensor) -> int:
    """The rank of (p, T), without the directions that referencing or interpolation has emptied."""
    sample = channels[:, :: thinning_stride(channels.shape[1], _SAMPLES_FOR_RANK)]

    def coloring_of(live: list[int]) -> Tensor:
        steps = rounding_steps(sample[live], sample.dtype)
        return whiten(sample[None, live, None, None], None, steps=steps).coloring[0]

    with warnings.catch_warnings(action="ignore", category=RankWarning):
        coloring, _ = without_constant_channels(coloring_of, len(sample))
    spreads = (coloring / coloring.norm(dim=1, keepdim=True)).norm(dim=0)
    spreads = spreads[spreads > _RESOLUTION]
    return int((spreads > _ROUNDING_ONLY * spreads.median()).sum())


def fit_components(principal: Tensor, most_steps: int, shows_progress: bool) -> Components:
    """Fits independent components to principal components (s, T), and to each half of them."""

    def solve(signals: Tensor) -> Separation:
        problem = Problem(
            signals, signals.dtype, most_steps=most_steps, shows_progress=shows_progress
        )
        return problem.solve()

    with solving(principal.device), warnings.catch_warnings(action="ignore", category=RankWarning):
        fit, _, mixing, unmixing, *_ = solve(principal)
        if len(unmixing) < len(principal):
            rank = len(unmixing)
            raise InputError(f"the components have rank {rank}; pass n_components={rank}")
        covariance = principal.cov()
        recurring = []
        for half in principal.tensor_split(2, 1):
            try:
                found = solve(_bounded_sample(half)).unmixing
            except InputError:  # No component replicates in a flat half.
                found = unmixing[:0]
            recurring.append(_match_rows(found, unmixing, covariance))
    # If the full fit has the error e, each half has √2·e, and the two halves correlate at about 1 −
    # 2e².
    agreement = ((recurring[0] @ covariance) * recurring[1]).sum(1).abs()
    errors = fit.errors.maximum(((1 - agreement).clamp(min=0) / 2).sqrt())
    order = mixing.norm(dim=0).argsort(descending=True)
    return Components(
        mixing[:, order], unmixing[order], errors[order], fit.converged, fit.iterations
    )


def _bounded_sample(signals: Tensor) -> Tensor:
    fraction = _ENTRIES_FOR_A_HALF / signals.numel()
    return (
        signals if fraction >= 1 else torch.cat(select(signals.split(SIGNAL_PIECE, 1), fraction), 1)
    )


def _match_rows(found: Tensor, reference: Tensor, covariance: Tensor) -> Tensor:
    """Normalises the rows `found` and permutes them to match the `reference`.

    Missing rows are 0.
    """
    deviations = ((found @ covariance) * found).sum(1, keepdim=True).sqrt()
    padded = torch.zeros_like(reference)
    padded[: len(found)] = found / deviations
    correlations = reference @ covariance @ padded.T
    return padded[best_matches(correlations.abs())]
