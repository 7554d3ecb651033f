"""The equations for the leakage between sources, and their jackknife variance.

Let source i hold `leakage`ᵢⱼ of source j. Near the solution, every method's estimating equations
fall apart into one 2×2 system for each pair of sources:

    residualᵢⱼ = curvatureᵢⱼ·leakageᵢⱼ + couplingᵢⱼ·leakageⱼᵢ
"""

from __future__ import annotations

from torch import Tensor


def pair_systems(residual: Tensor, curvature: Tensor, coupling: Tensor) -> tuple[Tensor, Tensor]:
    """Cramer's rule for all pairs at once: leakage = numerator / determinant, both (..., s, s).

    Each equation is first divided by its curvature. The determinant is then at most about 1, and it
    is 0 for a pair that can be rotated at no cost, as two Gaussian sources can.
    """
    uncoupled, ratio = residual / curvature, coupling / curvature
    return uncoupled.addcmul(ratio, uncoupled.mT, value=-1), 1 - ratio * ratio.mT


def leave_one_out(parts: Tensor) -> tuple[Tensor, Tensor]:
    """(parts, ...) -> the sum over all the parts (...), and over all but each one (parts, ...)."""
    total = parts.sum(0)
    return total, total - parts


def jackknife_variance(estimates: Tensor) -> Tensor:
    """(n − 1)·var over the first axis, which holds the n leave-one-out estimates."""
    return (len(estimates) - 1) * estimates.var(0, correction=0)
