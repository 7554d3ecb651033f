"""Runs all the diagnostics of `separate` on a solution."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import mix
from ..._tiles.engine import COMBINATION, TileProblem
from ..error_estimate import UNRELIABLE, Fit
from ..problem import Problem, Separation
from ..whitened_data import WhitenedData
from .consistency import Disagreement, disagreement
from .dependence import Dependence, find_dependence
from .shifted_copies import find_copy

_SIDE_TO_KEEP, _MAX_SHRINKING = 64, 4
# A leakage below this multiple of the estimated error is treated as none.
_WITHIN_ERROR = 5


class DiagnosticStatistics(NamedTuple):
    """The error (s,) that each diagnostic adds to each source, or 0."""

    copies: Tensor
    unchanged: Tensor
    shared_edges: Tensor
    coherence: Tensor
    views: Disagreement
    shift: str  # A description of the shift of any copy.

    @classmethod
    def measure(cls, problem: Problem, separation: Separation) -> DiagnosticStatistics:
        fit, data = separation.fit, separation.data.excerpt().for_tiles
        sources = replace(data, white=mix(fit.weights, data.white), embedding=None)
        copies, shift = find_copy(sources)
        unchanged = _error_if_diagonal(
            sources, separation.unmixing * separation.deviations, fit.error
        )
        # Resampling correlates the finest detail, so registered images are tested at a coarser
        # scale.
        side = min(data.white.shape[-2:])
        factor = min(max(side // _SIDE_TO_KEEP, 1), _MAX_SHRINKING) if problem.is_resampled else 1
        coherence, shared_edges = _dependence(data, fit, factor)
        return cls(copies, unchanged, shared_edges, coherence, views_of(separation), shift)

    def beyond_jpeg(self, separation: Separation) -> DiagnosticStatistics:
        """Drops a coherence that is gone at half the size, since JPEG's errors cause such a one."""
        data = separation.data.for_tiles
        if not self.coherence.any() or min(data.white.shape[-2:]) < 2 * _SIDE_TO_KEEP:
            return self
        coarse = _dependence(data, separation.fit, factor=2).coherence
        return self._replace(coherence=self.coherence * (coarse > 0))

    def table(self) -> Tensor:
        """The five statistics as one tensor (5, s)."""
        return torch.stack([*self[:4], self.views.largest()])

    def added_to(self, fit: Fit) -> Fit:
        return fit.with_errors(fit.errors.hypot(self.table().amax(0)).clamp(max=1))


def views_of(separation: Separation) -> Disagreement:
    data, weights = separation.data.for_tiles, separation.fit.weights
    if data.is_signal or separation.data.looks_independent:
        return Disagreement(*weights.new_zeros(2, len(weights)))
    problem = _on_luma(data)
    start = weights[None].to(problem.covariances)
    start = start * problem.energies(start).mean(-1, keepdim=True).rsqrt()
    views = disagreement(problem, start, problem.step(start).scales)
    return Disagreement(*torch.cat(views).to(weights))


def is_mostly_noise(separation: Separation) -> bool:
    """Whether noise outweighs the finest detail of images."""
    data = separation.data.for_tiles
    if data.is_signal or separation.data.looks_independent:
        return False
    coarser, finest = _on_luma(data).scale_energies[0, 0, -2:].expand(2)
    return bool(finest > COMBINATION.noisy_growth * coarser)


def _on_luma(data: WhitenedData) -> TileProblem:
    luma = replace(data, embedding=None).as_batch().luma()
    return TileProblem(luma.statistics(), luma.valid is not None)


def off_diagonal_size(unmixing: Tensor) -> Tensor:
    """The norm of all but the largest weight in each row of (..., s, p), for rows of length 1."""
    unit_rows = unmixing / unmixing.norm(dim=-1, keepdim=True)
    return unit_rows.abs().sort().values[..., :-1].norm(dim=(-2, -1))


def _dependence(data: WhitenedData, fit: Fit, factor: int) -> Dependence:
    # Independent entries leave no tile to a single source, so the tests do not apply.
    if data.looks_independent:
        return Dependence(*data.white.new_zeros(2, len(fit.weights)))
    channels = replace(data, embedding=None).as_batch().luma().coarser(factor)
    return Dependence(*torch.cat(find_dependence(channels, fit.weights[None])))


def _error_if_diagonal(sources: WhitenedData, unmixing: Tensor, error: float) -> Tensor:
    """The error (s,) if the unmixing is nearly diagonal, as for misregistered images."""
    negligible = min(max(_WITHIN_ERROR * error, UNRELIABLE / _WITHIN_ERROR), UNRELIABLE)
    if off_diagonal_size(unmixing) > negligible:
        return unmixing.new_zeros(len(unmixing))
    correlation = sources.white.flatten(1).corrcoef().fill_diagonal_(0).abs().amax(1)
    # Here misregistration is not suspected, so only the correlation counts.
    if sources.is_signal or sources.looks_independent:
        return correlation * (correlation > 2 * UNRELIABLE)
    return correlation.clamp(min=UNRELIABLE)
