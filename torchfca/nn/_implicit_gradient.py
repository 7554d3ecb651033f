"""The start of the tiled fit as an operation with an implicit gradient.

At the minimum G(W, C) = 0. So a change dC moves it by the step E = −H⁻¹·dG, where H is the Hessian
and

    dGᵢⱼ = ⟨dcᵢⱼ / eᵢ − cᵢⱼ·deᵢ / eᵢ²⟩.

None of the steps that led there is needed, and so none is kept.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.geometry import dot
from .._core.linalg import is_exported_to_onnx
from .._core.tensors import identity, outer_rows
from .._tiles.engine import SmoothLikelihood, minimize, pairwise_newton

# Conjugate gradients stop where the curvature is below this fraction of the preconditioner's.
_MIN_RELATIVE_CURVATURE = 1e-4


def minimize_differentiably(
    covariances: Tensor, tile_weights: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """`minimize`, differentiable with respect to the covariances."""
    if is_exported_to_onnx():
        return minimize(covariances, tile_weights, steps)
    solve = _minimize_opaquely if torch.compiler.is_compiling() else _Minimize.apply
    weights, converged, contrast = solve(covariances.contiguous(), tile_weights, steps)
    return weights, converged, contrast.detach()


class _Minimum:
    """How the weights (B, p, p), whose rows have the length 1, move with the covariances."""

    def __init__(
        self,
        steps: int,
        covariances: Tensor,
        tile_weights: Tensor,
        weights: Tensor,
        converged: Tensor,
    ) -> None:
        self.likelihood = SmoothLikelihood(covariances, tile_weights)
        self.weights, self.converged = weights, converged
        # Conjugate gradients are exact after one round for each unknown.
        self.rounds = min(weights.shape[-1] * (weights.shape[-1] - 1), steps // 2)
        self.energy = self.likelihood.products(weights, weights)
        self.precision = tile_weights / self.energy
        self.by_energy = self.precision / self.energy
        self.others = 1 - identity(weights)

    def push_forward(self, tangent: Tensor) -> Tensor:
        """The forward-mode derivative: maps a change dC of the covariances to the change dW."""
        weights, moved = self.weights, self.likelihood._replace(covariances=tangent)
        by_energy = self.by_energy * moved.products(weights, weights)
        direct = moved.weighted_rows(self.precision, weights)
        through_energy = self.likelihood.weighted_rows(by_energy, weights)
        step = self._inverse_hessian((through_energy - direct) @ weights.mT)
        return self._across_rows(step @ weights)

    def pull_back(self, by_weights: Tensor) -> Tensor:
        """The reverse-mode derivative: maps ∂/∂W to ∂/∂C. It is the transpose of `push_forward`."""
        weights = self.weights
        response = self._inverse_hessian(self._across_rows(by_weights).bmm(weights.mT)).bmm(weights)
        by_energy = self.by_energy * self.likelihood.products(weights, response)
        direct = outer_rows(weights, response).mT.bmm(self.precision)
        through_energy = outer_rows(weights, weights).mT.bmm(by_energy)
        return (through_energy - direct).unflatten(1, weights.shape[1:])

    def _across_rows(self, change: Tensor) -> Tensor:
        """Projects out the part of a change that would alter the lengths of the rows."""
        along = (self.weights * change).sum(-1, keepdim=True)
        return change.addcmul(along, self.weights, value=-1)

    def _hessian_times(self, step: Tensor) -> Tensor:
        """(H·E)ᵢⱼ = Σₖ Eᵢₖ·⟨cₖⱼ / eᵢ − 2·cᵢₖ·cᵢⱼ / eᵢ²⟩ + Eⱼᵢ."""
        likelihood, weights = self.likelihood, self.weights
        moved = step.bmm(weights)
        by_energy = self.by_energy * likelihood.products(weights, moved)
        direct = likelihood.weighted_rows(self.precision, moved)
        through_energy = likelihood.weighted_rows(by_energy, weights)
        return self.others * step.mT.baddbmm(direct.sub(through_energy, alpha=2), weights.mT)

    def _inverse_hessian(self, target: Tensor) -> Tensor:
        """H⁻¹·target, by conjugate gradients.

        Away from a minimum, H can be singular. There the pairwise approximation replaces it.
        """
        curvature, remainder = self.precision.bmm(self.energy.mT), self.others * target
        by_pairs = direction = pairwise_newton(remainder, curvature)
        solution, size = torch.zeros_like(target), dot(remainder, direction)
        tiny = torch.finfo(size.dtype).tiny ** 0.5
        for rounds_left in reversed(range(self.rounds)):
            bent = self._hessian_times(direction)
            directional_curvature = dot(direction, bent)
            is_unsound = directional_curvature <= _MIN_RELATIVE_CURVATURE * size + tiny
            length = size / directional_curvature.masked_fill(is_unsound, torch.inf)
            solution = solution.addcmul(length, direction)
            if rounds_left:
                remainder = remainder.addcmul(length, bent, value=-1).masked_fill(is_unsound, 0)
                preconditioned = pairwise_newton(remainder, curvature)
                previous, size = size, dot(remainder, preconditioned)
                direction = preconditioned.addcmul(size / previous.clamp(min=tiny), direction)
        return solution.where(self.converged[:, None, None], by_pairs)


def _pull_back(
    gradient: Tensor,
    covariances: Tensor,
    tile_weights: Tensor,
    weights: Tensor,
    converged: Tensor,
    steps: int,
) -> Tensor:
    return _Minimum(steps, covariances, tile_weights, weights, converged).pull_back(gradient)


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor, int], output: Any) -> None:
    covariances, tile_weights, ctx.steps = inputs
    ctx.save_for_backward(covariances, tile_weights, *output[:2])


class _Minimize(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(minimize)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int], output: Any) -> None:
        _remember(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:2], *output[:2])
        ctx.mark_non_differentiable(output[2])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Minimum(ctx.steps, *ctx.saved_tensors).pull_back(gradients[0]), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, None, None]:
        return _Minimum(ctx.steps, *ctx.saved_tensors).push_forward(tangents[0]), None, None


# The compiler gets these as opaque operators, since their many small ones take minutes to compile.
_minimize_opaquely = torch.library.custom_op("torchfca::minimize_tiles", minimize, mutates_args=())
_pull_back_opaquely = torch.library.custom_op(
    "torchfca::pull_back_minimum", _pull_back, mutates_args=()
)


@_minimize_opaquely.register_fake
def _shapes_of_minimum(covariances: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    weights, contrast = (covariances.new_empty(covariances.shape[:axes]) for axes in (3, 1))
    return weights, torch.empty_like(contrast, dtype=torch.bool), contrast


@_pull_back_opaquely.register_fake
def _shape_of_pull_back(gradient: Tensor, covariances: Tensor, *_: Any) -> Tensor:
    return covariances.new_empty(covariances.shape)


def _opaque_backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
    return _pull_back_opaquely(gradients[0], *ctx.saved_tensors, ctx.steps), None, None


_minimize_opaquely.register_autograd(_opaque_backward, setup_context=_remember)
