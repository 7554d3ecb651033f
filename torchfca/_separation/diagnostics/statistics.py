"""What the tests of the model find in an answer, and how much each adds to its error."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import mix
from ..error_estimate import UNRELIABLE, Fit
from ..problem import Problem, Separation
from ..whitened_data import WhitenedData
from .consistency import Disagreement, disagreement
from .dependence import find_dependence
from .shifted_copies import find_copy

_SIDE_TO_KEEP, _MOST_SHRINKING = 64, 4
# A leak within this many times the estimated error may as well be none.
_WITHIN_ERROR = 5


class DiagnosticStatistics(NamedTuple):
    """(s,) each: what a test adds to the error of each source, or 0."""

    copies: Tensor
    unchanged: Tensor
    shared_edges: Tensor
    coherence: Tensor
    views: Disagreement
    shift: str  # of the copies

    @classmethod
    def of(cls, problem: Problem, separation: Separation) -> DiagnosticStatistics:
        fit, data = separation.fit, separation.data.excerpt().for_tiles
        sources = replace(data, white=mix(fit.weights, data.white), embedding=None)
        copies, shift = find_copy(sources)
        unchanged = _unchanged(sources, separation.unmixing * separation.deviations, fit.error)
        # What resampling does to fine detail is no sign of dependence.
        side = min(data.white.shape[-2:])
        factor = min(max(side // _SIDE_TO_KEEP, 1), _MOST_SHRINKING) if problem.is_resampled else 1
        coherence, shared_edges = find_dependence(data.coarser(factor), fit.weights)
        views = disagreement(data, fit.weights)
        return cls(copies, unchanged, shared_edges, coherence, views, shift)

    def table(self) -> Tensor:
        """(5, s)."""
        return torch.stack([*self[:4], self.views.largest()])

    def added_to(self, fit: Fit) -> Fit:
        return fit.with_errors(fit.errors.hypot(self.table().amax(0)).clamp(max=1))


def _unchanged(sources: WhitenedData, unmixing: Tensor, error: float) -> Tensor:
    """Images that are far out of line look exactly like separate sources."""
    unit_rows = unmixing / unmixing.norm(dim=-1, keepdim=True)
    leaks = unit_rows.abs().sort().values[:, :-1]  # all but each row's largest weight
    negligible = min(max(_WITHIN_ERROR * error, UNRELIABLE / _WITHIN_ERROR), UNRELIABLE)
    if leaks.norm() > negligible:
        return leaks.new_zeros(len(leaks))
    correlation = sources.white.flatten(1).corrcoef().fill_diagonal_(0).abs().amax(1)
    if sources.is_signal or sources.looks_independent:  # no sign of a shift, so only correlation
        return correlation * (correlation > 2 * UNRELIABLE)
    return correlation.clamp(min=UNRELIABLE)
