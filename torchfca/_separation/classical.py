"""Classical ICA, for sources with independent entries, which no free statistic tells apart.

It solves E[ψᵢ(xᵢ)·xⱼ] = 0, with each score ψᵢ fitted to its source from a few basis functions, as
in the quasi-maximum likelihood of Pham and Garat (1997).
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import identity, in_double, mix, real_view
from .._solvers import Stopping, orthogonal
from .._statistics.sampling import thinning_stride
from ..contrasts import ClassicalKurtosis, Negentropy
from .equations import PARTS, Equations, chance_correlation, coupling_of
from .evidence import Evidence
from .method import Fit, Method, solve_equations

_SAMPLES_FOR_SCORES = 8192


class Classical(Method):
    name = "ica"

    def __init__(self, evidence: Evidence) -> None:
        self.matrices = real_view(evidence.embedded(evidence.embedding))
        entries = self.matrices.transpose(1, 2).flatten(1)
        parts = min(PARTS, entries.shape[1])
        whole = entries[:, : entries.shape[1] // parts * parts]
        self.entries = whole.unflatten(1, (parts, -1)).transpose(0, 1).contiguous()
        self.entries = self.entries - self.entries.mean((0, 2), keepdim=True)

    def fit(self, start: Tensor | None = None) -> Fit:
        if start is None:
            sample = self._sample(32 * 1024)[None, :, None, None]
            start = orthogonal(sample, ClassicalKurtosis(), Stopping(100, 1e-2)).weights[0]
        weights, equations, converged, steps = solve_equations(self._equations, start)
        values = Negentropy()(mix(weights, self._sample(_SAMPLES_FOR_SCORES))[:, None])
        return Fit(self.name, weights, values, equations.source_errors(), converged, steps)

    def errors_at(self, weights: Tensor) -> Tensor:
        return self._equations(weights).source_errors()

    def _sample(self, size: int) -> Tensor:
        stride = thinning_stride(self.entries[:, 0].numel(), size)
        return self.entries[..., ::stride].transpose(0, 1).flatten(1)

    def _equations(self, weights: Tensor) -> Equations:
        coefficients = _fit_scores(mix(weights, self._sample(_SAMPLES_FOR_SCORES)))
        sources = weights.float() @ self.entries
        scores, slopes = _scores(sources, coefficients)
        residual = in_double(scores @ sources.mT)
        coupling = coupling_of(residual)

        def observed() -> Equations:
            chance = chance_correlation(mix(weights, self.matrices)).norm(dim=-1)
            curvature = in_double(slopes @ sources.square().mT)
            return Equations(residual, curvature, coupling, misfit=chance)

        variances = torch.linalg.vector_norm(sources, dim=(0, 2)).square() / sources[:, 0].numel()
        curvature = in_double(slopes.sum(-1, keepdim=True) * variances)
        safe = 1.02 * coupling.sum(0) * (variances / variances[:, None]) / curvature.sum(0)
        return Equations(residual, curvature * safe.clamp(min=1), coupling, observed=observed)


# Steps of several widths follow peaks; those off centre follow the edges of bounded or skewed data.
_STEPS = ((1.0, 0.0), (5.0, 0.0), (3.0, -1.2), (3.0, 1.2))


def _fit_scores(sample: Tensor) -> Tensor:
    """The combination of x and the steps that is nearest to −p′/p, by score matching."""
    gains, centers = sample.new_tensor(_STEPS).T[..., None]
    steps = (gains * (sample[:, None] - centers)).tanh_()
    slopes = (gains * (1 - steps.square())).mean(-1)
    basis = torch.cat([sample[:, None], steps], 1)
    basis -= basis.mean(-1, keepdim=True)
    gram = in_double(basis @ basis.mT) / sample.shape[1]
    target = in_double(torch.cat([torch.ones_like(slopes[:, :1]), slopes], 1))
    return torch.linalg.solve(gram + 1e-4 * identity(gram), target).float()


def _scores(sources: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """ψ and ψ′ of sources (parts, s, n)."""
    linear, *others = coefficients.T[..., None]
    scores = linear * sources
    slopes = linear.expand_as(sources).clone()
    for (gain, center), coefficient in zip(_STEPS, others, strict=True):
        step = (sources - center).mul_(gain).tanh_()
        scores.addcmul_(step, coefficient)
        slopes.addcmul_(step.square_().sub_(1), coefficient, value=-gain)
    return scores.sub_(scores.mean((0, 2), keepdim=True)), slopes
