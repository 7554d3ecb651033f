"""The tiled likelihood with a high floor and no noise term, and the derivatives of its minimum.

With cᵢⱼ = wᵢ·C·wⱼ the covariance of two sources in a tile, eᵢ = cᵢᵢ, and ⟨·⟩ the mean over tiles,

    f(W) = ½ Σᵢ ⟨log eᵢ⟩ − log|det W|

Under a step from W to (I + E)·W, with 0 on the diagonal of E, its gradient is Gᵢⱼ = ⟨cᵢⱼ / eᵢ⟩.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.geometry import dot
from .._core.quasi_newton import MEMORY, Point, Stopping, quasi_newton
from .._core.tensors import identity, off_diagonal, row_norms
from .likelihood import GEOMETRY

#: A floor this high removes the local minima that noise and flat tiles cause.
SMOOTH_FLOOR = 0.03
_STEPS_FOR_A_CHANNEL, _MAX_STEPS = 5, 150
# Rounding moves the objective by less than this, in double precision.
_ROUNDING = 1e-13
# Conjugate gradients stop where the curvature is below this fraction of the preconditioner's.
_MIN_RELATIVE_CURVATURE = 1e-4
# Symmetric mixings have a saddle point at the identity, so the start is rotated by this angle.
_START_ANGLE = 0.4


def default_steps(channels: int) -> int:
    """The number of solver steps that reaches single precision."""
    return min(_STEPS_FOR_A_CHANNEL * channels, _MAX_STEPS)


@dataclass(frozen=True)
class SmoothLikelihood:
    covariances: Tensor  # (B, p, p, tiles), in double precision, with the floor on the diagonal
    tile_weights: Tensor  # (B, 1, tiles): each tile's weight; they sum to 1

    def __call__(self, weights: Tensor) -> Point:
        energy = self.products(weights, weights)
        precision = self.tile_weights / energy
        entropies = energy.log().bmm(self.tile_weights.mT)[..., 0] / 2
        return Point(
            weights,
            values=entropies,
            objective=entropies.sum(-1) - torch.linalg.slogdet(weights).logabsdet,
            rounding=self._rounding,
            derivatives=self.weighted_rows(precision, weights).bmm(weights.mT),
            curvature=precision.bmm(energy.mT),
        )

    def products(self, first: Tensor, second: Tensor) -> Tensor:
        """(B, s, p) twice -> (B, s, tiles): firstᵢ·C·secondᵢ."""
        return _outer(first, second).bmm(self.covariances.flatten(1, 2))

    def weighted_rows(self, factors: Tensor, rows: Tensor) -> Tensor:
        """(B, s, tiles) and (B, s, p) -> (B, s, p): rowᵢ·Σ factorᵢ·C, summed over the tiles."""
        sums = factors.bmm(self.covariances.flatten(1, 2).mT)
        matrices = sums.view(-1, *self.covariances.shape[1:3])
        return rows.reshape(-1, 1, rows.shape[-1]).bmm(matrices).view(rows.shape)

    def minimize(self, steps: int, tolerance: float) -> tuple[Tensor, Tensor]:
        """The weights (B, p, p), and whether a further step would be within the tolerance (B,)."""
        stopping = Stopping(steps, _ROUNDING, early=False)
        count = self.covariances.shape[1]
        # More steps than there are unknowns would only add stale curvature.
        remembered = min(count * (count - 1), MEMORY)
        solution = quasi_newton(
            self, GEOMETRY, self(self._start()), stopping, remembered=remembered
        )
        end = self(solution.weights)
        step = GEOMETRY.precondition(
            GEOMETRY.gradient(end.derivatives), end.derivatives, end.curvature
        )
        return solution.weights.contiguous(), step.abs().amax((1, 2)) < tolerance

    def _start(self) -> Tensor:
        """The starting weights.

        A blank channel is not rotated, so that it never enters a source.
        """
        energy = self.covariances.diagonal(0, 1, 2)  # (B, tiles, p)
        is_live = energy.amax(1, keepdim=True) > energy.amin(1, keepdim=True)
        upper = (is_live.mT & is_live).triu(1).to(energy.dtype)
        start = identity(upper).add(upper - upper.mT, alpha=_START_ANGLE / upper.shape[-1])
        return start / row_norms(start)

    @cached_property
    def _rounding(self) -> Tensor:
        return self.tile_weights.new_full(self.tile_weights.shape[:1], _ROUNDING)


@dataclass(frozen=True)
class Minimum:
    """How the minimum moves with the covariances, by the implicit function theorem.

    There G(W, C) = 0. So a change dC moves it by the step E = −H⁻¹·dG, where H is the Hessian and

        dGᵢⱼ = ⟨dcᵢⱼ / eᵢ − cᵢⱼ·deᵢ / eᵢ²⟩

    None of the steps that led there is needed, and so none is kept.
    """

    likelihood: SmoothLikelihood
    weights: Tensor  # (B, p, p), with rows of length 1
    converged: Tensor  # (B,)
    rounds: int  # the most iterations of conjugate gradients

    def push_forward(self, tangent: Tensor) -> Tensor:
        """The forward-mode derivative: maps a change dC of the covariances to the change dW."""
        weights, moved = self.weights, SmoothLikelihood(tangent, self.likelihood.tile_weights)
        by_energy = self._precision / self._energy * moved.products(weights, weights)
        direct = moved.weighted_rows(self._precision, weights)
        through_energy = self.likelihood.weighted_rows(by_energy, weights)
        step = -self._inverse_hessian((direct - through_energy) @ weights.mT)
        return self._across_rows(step @ weights)

    def pull_back(self, by_weights: Tensor) -> Tensor:
        """The reverse-mode derivative: maps ∂/∂W to ∂/∂C. It is the transpose of `push_forward`."""
        weights = self.weights
        response = self._inverse_hessian(self._across_rows(by_weights) @ weights.mT) @ weights
        by_energy = self._precision / self._energy * self.likelihood.products(weights, response)
        direct = _outer(weights, response).mT @ self._precision
        through_energy = _outer(weights, weights).mT @ by_energy
        return (through_energy - direct).unflatten(1, weights.shape[1:])

    @cached_property
    def _energy(self) -> Tensor:
        return self.likelihood.products(self.weights, self.weights)

    @cached_property
    def _precision(self) -> Tensor:
        return self.likelihood.tile_weights / self._energy

    def _across_rows(self, change: Tensor) -> Tensor:
        """Projects out the part of a change that would alter the lengths of the rows."""
        along = (self.weights * change).sum(-1, keepdim=True)
        return change - along * self.weights

    def _hessian_times(self, step: Tensor) -> Tensor:
        """(H·E)ᵢⱼ = Σₖ Eᵢₖ·⟨cₖⱼ / eᵢ − 2·cᵢₖ·cᵢⱼ / eᵢ²⟩ + Eⱼᵢ."""
        likelihood, weights = self.likelihood, self.weights
        moved = step @ weights
        by_energy = self._precision / self._energy * likelihood.products(weights, moved)
        direct = likelihood.weighted_rows(self._precision, moved)
        through_energy = likelihood.weighted_rows(by_energy, weights)
        return off_diagonal(direct.sub(through_energy, alpha=2) @ weights.mT + step.mT)

    def _inverse_hessian(self, target: Tensor) -> Tensor:
        """H⁻¹·target by conjugate gradients, which are exact after one iteration for each unknown.

        Away from a minimum, H can be singular. There its 2×2 diagonal blocks are used, which are
        made positive definite.
        """
        count, curvature = target.shape[-1], self._precision @ self._energy.mT
        remainder = off_diagonal(target)
        by_blocks = direction = GEOMETRY.precondition(remainder, remainder, curvature)
        solution, size = torch.zeros_like(target), dot(remainder, direction)
        for _ in range(min(count * (count - 1), self.rounds)):
            bent = self._hessian_times(direction)
            directional_curvature = dot(direction, bent)
            is_sound = directional_curvature > _MIN_RELATIVE_CURVATURE * size
            length = size * is_sound / directional_curvature.where(is_sound, 1.0)
            solution = solution + length * direction
            remainder = (remainder - length * bent) * is_sound
            preconditioned = GEOMETRY.precondition(remainder, remainder, curvature)
            previous, size = size, dot(remainder, preconditioned)
            direction = preconditioned + size / previous.where(previous > 0, 1.0) * direction
        return solution.where(self.converged[:, None, None], by_blocks)


def _outer(first: Tensor, second: Tensor) -> Tensor:
    """(B, s, p) twice -> (B, s, p²): the outer product of each pair of rows."""
    return (first[..., None] * second[..., None, :]).flatten(-2)
