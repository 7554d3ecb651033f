"""The "joint" method, which minimises a weighted mean of three entropy estimates for each source.

The terms use non-Gaussianity, spectral diversity and non-stationarity. With the first term alone it
is the "ica" method, which is classical maximum-likelihood ICA.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property

import torch
from torch import Tensor

from .._core.geometry import Invertible
from .._core.progress import ticking
from .._core.quasi_newton import Point, Solution, Stopping, quasi_newton
from .._core.sampling import PARTS
from .._core.tensors import diagonal, identity, mix, real_view
from .._fca.solvers import orthogonal
from ..contrasts._classical import ClassicalKurtosis, EntryEntropy
from .angle_search import scan_planes
from .error_estimate import Equations, Fit, chance_correlation, into_parts, products_by_part
from .joint_terms import MarginalTerm, NonStationaryTerm, SpectralTerm, Term, band_coefficients
from .whitened_data import WhitenedData

# The step limits of all rounds but the last. The scores and term weights are refitted between
# rounds.
_EARLY_ROUNDS = (10, 10, 10)
# Initial weights of the marginal, spectral and non-stationary likelihood terms.
_PRIOR = (0.5, 0.1, 0.4)
# The weights move this fraction of the way to their estimated optimum, which is itself noisy.
_ADAPTATION = 0.35
# A round ends once its steps are below this fraction of a source's typical error.
_FRACTION_OF_ERROR = 0.1
# From this many entries on, a fit takes seconds, and shows a progress bar.
_LONG_WORK = 1 << 22
_SAMPLES_FOR_START, _ENTRIES_FOR_START = 1 << 15, 1 << 20
# The start only needs to leave the saddle points of the marginal term.
_START = Stopping(20, 1e-2)
# Sources whose kurtosis is below this many standard errors get a grid search, at most this many of
# them.
_MIN_KURTOSIS, _MAX_FOR_SCAN = 8.0, 6
# The rounding error of the objective in single precision.
_ROUNDING = 1e-6
# These keep the term weights finite for a flat objective, and for terms that are collinear.
_MIN_CURVATURE, _RIDGE, _TINY = 1e-3, 0.01, 1e-30
_DESCENT_SWEEPS = 30
_GEOMETRY = Invertible(log_det_weight=1.0)


class JointMethod:
    def __init__(self, data: WhitenedData, marginal_only: bool = False) -> None:
        self.data = data
        self.name = "ica" if marginal_only else "joint"
        self.marginal = MarginalTerm(data)
        self.terms: list[Term] = [self.marginal]
        if not marginal_only and (bands := band_coefficients(data)):
            self.terms += [SpectralTerm(bands), NonStationaryTerm(bands)]
        self.has_only_marginal = len(self.terms) == 1
        prior = data.rounding.new_tensor(_PRIOR[: len(self.terms)])
        self.prior = (prior / prior.sum()).expand(len(data.white), -1)
        self.term_weights = self.prior  # (s, terms); each row sums to 1
        self.tick: Callable[[], object] | None = None  # It advances the progress bar.

    def fit(self) -> Fit:
        size = min(_SAMPLES_FOR_START, _ENTRIES_FOR_START // len(self.data.white))
        sample = self.marginal.sample(size).contiguous()
        is_long = self.data.shows_progress and self.marginal.entries.numel() > _LONG_WORK
        with ticking("fitting") if is_long else nullcontext() as tick:
            self.tick = tick
            solution = self._solve(self._start(sample))
            weights = solution.weights[0]
            errors = self._errors(weights)
        values = EntryEntropy()(mix(weights, sample[:, None]))
        return Fit.from_solution(self.name, weights, values, errors, solution)

    def _solve(self, weights: Tensor) -> Solution:
        count, samples = self.marginal.entries.shape
        tolerance = _FRACTION_OF_ERROR * (count / samples) ** 0.5
        steps = 0
        for round_number, most_steps in enumerate([*_EARLY_ROUNDS, self.data.most_steps]):
            self.marginal.adapt(weights[0])
            if round_number and not self.has_only_marginal:
                residual, curvature, _ = self._by_part(weights[0])
                self.term_weights = self.prior.lerp(
                    _optimal_term_weights(residual, curvature), _ADAPTATION
                )
            stopping = Stopping(min(most_steps, self.data.most_steps - steps), tolerance)
            solution = quasi_newton(self._evaluate, _GEOMETRY, self._evaluate(weights), stopping)
            weights = solution.weights
            steps += solution.iterations
            is_settled = solution.iterations <= 2 and (round_number or self.has_only_marginal)
            if is_settled or steps >= self.data.most_steps:
                break
        return solution._replace(iterations=steps)

    def _start(self, sample: Tensor) -> Tensor:
        """(1, s, s): the rotation of the lowest classical kurtosis, on a `sample` (s, n)."""
        start = orthogonal(sample[None, :, None, None], ClassicalKurtosis(), _START)
        if not self.has_only_marginal:
            return start.weights
        # The kurtosis does not separate sources that have none, and fitted scores could lock in a
        # wrong angle.
        kurtoses, order = start.values[0].abs().sort()
        # This is the standard error of a Gaussian's sample kurtosis.
        standard_error = (24 / sample.shape[1]) ** 0.5
        is_blind = kurtoses < _MIN_KURTOSIS * standard_error
        members = order[is_blind][:_MAX_FOR_SCAN].tolist()
        return scan_planes(sample, start.weights[0], members)[None]

    def _evaluate(self, weights: Tensor) -> Point:
        """Σᵢ Σₖ term_weightᵢₖ·entropyₖ(yᵢ) − log|det W|, for W (1, s, s) with rows of length 1.

        The terms assume the variance v = 1, and the entropy at any v is that of y/√v plus ½·log v.
        This adds restᵢ = 1 − slopeᵢᵢ times the Gaussian's derivatives, WWᵀ, and its curvature, 1.
        """
        if self.tick:
            self.tick()
        term_values = [term(weights[0]) for term in self.terms]
        entropies, derivatives, curvature = (
            self._weighted_sum(each) for each in zip(*term_values, strict=True)
        )
        rest = 1 - diagonal(derivatives)[:, None]
        return Point(
            weights,
            values=entropies[None],
            objective=entropies.sum() + _GEOMETRY.penalty(weights),
            rounding=weights.new_full((1,), _ROUNDING),
            derivatives=derivatives + rest * (weights @ weights.mT),
            curvature=(curvature + rest)[None],
        )

    def _weighted_sum(self, each_term: tuple[Tensor, ...]) -> Tensor:
        return torch.einsum("ik,ki...->i...", self.term_weights, torch.stack(each_term).double())

    @cached_property
    def _covariances(self) -> Tensor:
        """(parts, s, s): each part's sum of the white channels' products."""
        white = self.data.white.transpose(1, 2).flatten(1)
        chunks = white.tensor_split(len(self.marginal.chunks), 1)
        parted = (into_parts(chunk, PARTS // len(chunks)) for chunk in chunks)
        return torch.cat([products_by_part(parts, parts) for parts in parted])

    def _by_part(self, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each term's residual and curvature (terms, parts, s, s), and coupling (..., s, 1)."""
        covariance = weights @ self._covariances @ weights.T
        covariance = covariance / diagonal(covariance).sum(0).mean()
        _, derivatives, curvature = zip(*(term(weights, True) for term in self.terms), strict=True)
        residual, curvatures = torch.stack(derivatives), torch.stack(curvature)
        own = diagonal(residual)[..., None]
        rest = 1 - own.sum(1, keepdim=True)
        variances = diagonal(covariance)
        coupling = own + rest * variances[..., None]
        return residual + rest * covariance, curvatures + rest * variances[:, None], coupling

    def _errors(self, weights: Tensor) -> Tensor:
        residual, curvature, coupling = (
            torch.einsum("ik,kpij->pij", self.term_weights, each) for each in self._by_part(weights)
        )
        samples, coupling = self.marginal.entries.shape[1], coupling.expand_as(residual)
        errors = Equations(residual, curvature, coupling, samples).source_errors()
        if self.data.is_signal and not self.has_only_marginal:
            return errors
        # The marginal term assumes independent entries, but smooth shading in an image spans the
        # jackknife's parts.
        sources = mix(weights, real_view(self.data.embedded(self.data.embedding)))
        return errors.hypot(chance_correlation(sources).norm(dim=-1)).clamp(max=1)


def _optimal_term_weights(residual: Tensor, curvature: Tensor) -> Tensor:
    """The term weights (s, terms) ≥ 0 that give the most precise estimating equations (Godambe).

    The arguments are (terms, parts, s, s). The weights solve covariance·weights = curvature, where
    the covariance is that of the terms' residuals over the parts. Both sides are pooled over the
    other sources j, each with the weight 1/curvatureᵢⱼ.
    """
    curvature = curvature.sum(1).clamp(min=_MIN_CURVATURE)
    pooling = (1 - identity(curvature)) / curvature.mean(0)
    deviations = residual - residual.mean(1, keepdim=True)
    covariance = torch.einsum("kpij,lpij,ij->ikl", deviations, deviations, pooling)
    covariance = covariance + torch.diag_embed(_RIDGE * diagonal(covariance) + _TINY)
    target = torch.einsum("kij,ij->ik", curvature, pooling) + _TINY

    term_weights = torch.zeros_like(target)
    for _ in range(_DESCENT_SWEEPS):  # Projected coordinate descent keeps the weights ≥ 0.
        for term in range(len(residual)):
            shortfall = target[:, term] - (covariance[:, term] * term_weights).sum(1)
            step = shortfall / covariance[:, term, term]
            term_weights[:, term] = (term_weights[:, term] + step).clamp(min=0)
    return term_weights / term_weights.sum(1, keepdim=True)
