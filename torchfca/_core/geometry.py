"""The manifolds that the quasi-Newton solver optimises over: rotations and invertible matrices.

Steps are relative: E takes the weights B to about (I + E)·B. In these coordinates the Hessian near
a solution falls apart into one small block for each pair of sources.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .tensors import diagonal, identity, off_diagonal, row_norms


class Rotations:
    def penalty(self, weights: Tensor) -> Tensor | float:
        return 0.0

    def at_unit_variance(self, derivatives: Tensor, weights: Tensor) -> Tensor:
        return derivatives  # a rotation keeps the variances

    def gradient(self, derivatives: Tensor) -> Tensor:
        return derivatives - derivatives.mT

    def precondition(self, gradient: Tensor, derivatives: Tensor, curvature: Tensor) -> Tensor:
        one_way = curvature - diagonal(derivatives).unsqueeze(-1)
        blocks = (one_way + one_way.mT).abs()
        floor = 1e-3 * blocks.mean((-2, -1), keepdim=True) + torch.finfo(blocks.dtype).tiny
        return gradient / torch.maximum(blocks, floor)

    def move(self, weights: Tensor, step: Tensor) -> Tensor:
        """Applies the Cayley transform of the step. `solve_ex` does not wait for the device."""
        halfway = weights + step @ weights / 2
        return torch.linalg.solve_ex(identity(step) - step / 2, halfway).result


@dataclass(frozen=True)
class Invertible:
    log_det_weight: float

    def penalty(self, weights: Tensor) -> Tensor | float:
        return -self.log_det_weight * torch.linalg.slogdet(weights).logabsdet

    def at_unit_variance(self, derivatives: Tensor, weights: Tensor) -> Tensor:
        """The derivatives of f(x/σ) + c·log σ, where σ is the deviation of x, from those of f.

        A contrast with a fixed floor needs this, since rescaling a row then changes the objective.
        """
        shortfall = self.log_det_weight - diagonal(derivatives)[..., None]
        return derivatives + shortfall * (weights @ weights.mT)

    def gradient(self, derivatives: Tensor) -> Tensor:
        return off_diagonal(derivatives)  # The objective does not depend on the scale of a source.

    def precondition(self, gradient: Tensor, derivatives: Tensor, curvature: Tensor) -> Tensor:
        coupling = self.log_det_weight
        curvature = curvature.clamp(min=1e-3 * coupling)
        # Each block [[hᵢⱼ, c], [c, hⱼᵢ]] is scaled up until it is positive definite.
        product = curvature * curvature.mT
        ample = product.clamp(min=(1.02 * coupling) ** 2)
        partner = curvature.mT * (ample / product).sqrt()
        return (gradient * partner).sub(gradient.mH, alpha=coupling) / (ample - coupling**2)

    def move(self, weights: Tensor, step: Tensor) -> Tensor:
        return relative_move(weights, step)


def perturbed_identity(count: int, device: torch.device, angle: float = 0.2) -> Tensor:
    """A rotation near the identity.

    Symmetric mixings have a saddle point at the identity itself.
    """
    upper = torch.ones(count, count, dtype=torch.float64, device=device).triu(1)
    return Rotations().move(identity(upper), (upper - upper.T) * 2 * angle / count)


def relative_move(weights: Tensor, step: Tensor) -> Tensor:
    """(I + E)·W for a batch, with rows of length 1."""
    moved = weights.baddbmm(step, weights)
    return moved / row_norms(moved)


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of steps: (..., s, s) twice -> (..., 1, 1)."""
    return (a.conj() * b).real.sum((-2, -1), keepdim=True)
