"""Estimating equations, split over parts of the data: their Newton step and their error."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import diagonal, identity, squared
from .._solvers.geometry import solve_pairs

#: Neighbouring samples are correlated, but parts this large hardly are.
PARTS = 32
#: A source with an estimated error above this is not to be trusted.
DOUBTFUL = 0.05
_SIGNIFICANCE = 4.0


class Equations(NamedTuple):
    """Sums over each part, all (parts, s, s), scaled like a log-likelihood.

    If source i holds Eᵢⱼ of source j, then residualᵢⱼ ≈ curvatureᵢⱼ·Eᵢⱼ + couplingᵢⱼ·Eⱼᵢ.
    """

    residual: Tensor
    curvature: Tensor
    coupling: Tensor
    #: (s, s): the deviation of the summed residual from causes that the parts all share.
    shared_doubt: Tensor | None = None
    #: Dependence between the sources that the model cannot explain; it adds to every error.
    misfit: Tensor | float = 0.0
    #: The curvature above may be a bound that makes steps safe; this works out the true one.
    observed: Callable[[], Equations] | None = None

    def leakage(self) -> Tensor:
        """The E that the data suggest."""
        residual, curvature, coupling = (part.sum(0) for part in self[:3])
        return solve_pairs(curvature, coupling, residual).nan_to_num(0.0, 0.0, 0.0)

    def source_errors(self) -> Tensor:
        """Each source's error, by the jackknife: how far E moves as each part is left out."""
        if self.observed is not None:
            return self.observed().source_errors()
        residual, curvature, coupling = (part.sum(0) for part in self[:3])
        curvatures, couplings = curvature - self.curvature, coupling - self.coupling
        variance = _jackknife(solve_pairs(curvatures, couplings, residual - self.residual))
        if self.shared_doubt is not None:
            variance += solve_pairs(curvature, coupling, self.shared_doubt).square()
        # Noise alone has minima too, so only as much of this one counts as is significant.
        sharpness = _sharpness(curvature, coupling)
        spread = _jackknife(_sharpness(curvatures, couplings)).sqrt()
        # Parts may differ in earnest, but Gaussian noise spreads by no more than 3/√samples.
        doubt = _SIGNIFICANCE * spread.fmin(3 * (coupling * coupling.T).abs() ** -0.25)
        variance /= (1 - (doubt / sharpness).square()).square()
        is_minimum = (curvature > 0) & (sharpness > doubt)
        # At worst, an estimate is an equal blend of two sources.
        share = torch.where(is_minimum, variance / (1 + variance), 0.5).nan_to_num(0.5)
        return ((share * (1 - identity(share))).sum(-1) + self.misfit**2).clamp(max=0.5).sqrt()


def coupling_of(residual: Tensor) -> Tensor:
    """For equations Σ ψᵢ·xⱼ = 0, a source's coupling to every other is its own Σ ψᵢ·xᵢ."""
    return diagonal(residual).unsqueeze(-1).expand_as(residual)


def chance_correlation(sources: Tensor) -> Tensor:
    """(s, planes, N, M) -> (s, s): what a shared spectrum adds to correlation by chance (Bartlett).

    It reaches across all parts, so the jackknife cannot see it.
    """
    power = squared(torch.fft.rfft2(sources)).flatten(1)
    power /= power.mean(-1, keepdim=True)
    overlap = (power @ power.T / power.shape[1]).fill_diagonal_(1)
    return ((overlap - 1).clamp(min=0) / sources[0].numel()).sqrt().nan_to_num()


def _jackknife(left_out: Tensor) -> Tensor:
    return (len(left_out) - 1) * left_out.var(0, correction=0)


def _sharpness(curvature: Tensor, coupling: Tensor) -> Tensor:
    """0 for a pair that can be turned at no cost, as two Gaussian sources can; at most about 1."""
    return 1 - coupling * coupling.mT / (curvature * curvature.mT)


def into_parts(samples: Tensor) -> Tensor:
    """(s, n, ...) -> (parts, s, n / parts, ...): runs of neighbours, padded with zeros."""
    count, length, *rest = samples.shape
    padding = samples.new_zeros(count, -length % PARTS, *rest)
    return torch.cat([samples, padding], 1).unflatten(1, (PARTS, -1)).transpose(0, 1)
