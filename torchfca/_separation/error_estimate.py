"""The result of a method of `separate`, and the jackknife estimate of its error."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.newton import jackknife_variance, leave_one_out, pair_systems
from .._core.quasi_newton import Solution
from .._core.sampling import PARTS
from .._core.tensors import identity, off_diagonal, squared

#: A source with an estimated error above this gets a warning.
UNRELIABLE = 0.05
# A minimum counts as real if its determinant is this many standard errors above 0.
_SIGNIFICANCE = 4.0
# For Gaussian sources, the determinant's standard error is at most this divided by √samples.
_SPREAD_OF_NOISE = 3.0


class Fit(NamedTuple):
    method: str
    weights: Tensor  # (s, s), on the whitened channels
    values: Tensor  # (s,), lowest for the most structured source
    errors: Tensor  # (s,), the expected error of each source
    #: The root sum of squares of `errors`, and their maximum.
    error: float
    worst_error: float
    converged: bool
    iterations: int

    @classmethod
    def from_solution(
        cls, method: str, weights: Tensor, values: Tensor, errors: Tensor, solution: Solution
    ) -> Fit:
        """Reads the summary from the device in one transfer, so that later decisions need none."""
        *each, converged = torch.cat([errors, solution.converged]).tolist()
        summary = math.hypot(*each), max(each), bool(converged), solution.iterations
        return cls(method, weights, values, errors, *summary)

    def with_errors(self, errors: Tensor) -> Fit:
        each = errors.tolist()
        return self._replace(errors=errors, error=math.hypot(*each), worst_error=max(each))

    def in_order(self) -> Fit:
        values, order = self.values.sort(stable=True)
        return self._replace(weights=self.weights[order], values=values, errors=self.errors[order])

    @property
    def is_unreliable(self) -> bool:
        return self.worst_error >= UNRELIABLE


class Equations(NamedTuple):
    """Estimating equations, as each jackknife part's contribution to three means (parts, s, s).

    If source i holds `leakage`ᵢⱼ of source j, then
    residualᵢⱼ ≈ curvatureᵢⱼ·leakageᵢⱼ + couplingᵢⱼ·leakageⱼᵢ.
    """

    residual: Tensor
    curvature: Tensor
    coupling: Tensor
    samples: int

    def source_errors(self) -> Tensor:
        return source_errors(self.variances())

    def variances(self) -> Tensor:
        """The jackknife variance (s, s) of each leakage."""
        totals, left_out = zip(*map(leave_one_out, self[:3]), strict=True)
        numerators, determinants = pair_systems(*left_out)
        variance = jackknife_variance(numerators / determinants)

        # Gaussian noise also has minima by chance, so the variance is raised as the determinant
        # nears that level.
        curvature, reduced_curvature = totals[1], pair_systems(*totals)[1]
        spread = jackknife_variance(determinants).sqrt().nan_to_num(torch.inf)
        chance = _SIGNIFICANCE * spread.clamp(max=_SPREAD_OF_NOISE / self.samples**0.5)
        beyond_chance = 1 - (chance / reduced_curvature).square()
        variance = variance / beyond_chance.square()
        is_minimum = (curvature > 0) & (reduced_curvature > chance)
        # A pair with no significant minimum counts as fully mixed.
        return variance.where(is_minimum, 1.0).nan_to_num(1.0).clamp(max=1)


def source_errors(variances: Tensor) -> Tensor:
    """Each source's error √(v/(1 + v)), where v sums the variances (s, s) of its leakages."""
    leaked = (variances * (1 - identity(variances))).sum(-1)
    return (leaked / (1 + leaked)).sqrt()


def chance_correlation(sources: Tensor) -> Tensor:
    """([B], s, planes, N, M) -> ([B], s, s): the chance correlation of similar spectra.

    By Bartlett's formula it is √((⟨Pᵢ·Pⱼ⟩ − 1) / entries), for power spectra P of mean 1. It spans
    all the parts of the jackknife, which therefore misses it.
    """
    power = squared(torch.fft.rfft2(sources)).flatten(-3)
    power /= power.mean(-1, keepdim=True)
    excess = off_diagonal(power @ power.mT / power.shape[-1] - 1)
    return (excess.clamp(min=0) / sources.shape[-3:].numel()).sqrt().nan_to_num()


def into_parts(x: Tensor, parts: int = PARTS) -> Tensor:
    """Splits (..., n) into contiguous parts (..., parts, n / parts), padded with zeros."""
    return pad(x, (0, -x.shape[-1] % parts)).unflatten(-1, (parts, -1))


def products_by_part(a: Tensor, b: Tensor) -> Tensor:
    """Inner products of rows: (r, ..., parts, n), (s, ..., parts, n) -> (parts, r, s)."""
    return (a.movedim(-2, 0).flatten(2) @ b.movedim(-2, 0).flatten(2).mT).double()
