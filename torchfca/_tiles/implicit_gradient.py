"""The minimiser of the smooth likelihood as an operation with an implicit gradient."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .smooth_likelihood import Minimum, SmoothLikelihood


def solve_differentiably(
    covariances: Tensor, tile_weights: Tensor, steps: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    """`SmoothLikelihood.minimize`, differentiable with respect to the covariances."""
    solve = _solve_opaquely if torch.compiler.is_compiling() else _Solve.apply
    weights, converged = solve(covariances.contiguous(), tile_weights, steps, tolerance)
    return weights, converged


def _solve(
    covariances: Tensor, tile_weights: Tensor, steps: int, tolerance: float
) -> tuple[Tensor, Tensor]:
    return SmoothLikelihood(covariances, tile_weights).minimize(steps, tolerance)


def _pull_back(
    gradient: Tensor,
    covariances: Tensor,
    tile_weights: Tensor,
    weights: Tensor,
    converged: Tensor,
    steps: int,
) -> Tensor:
    minimum = Minimum(SmoothLikelihood(covariances, tile_weights), weights, converged, steps)
    return minimum.pull_back(gradient)


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor, int, float], output: Any) -> None:
    covariances, tile_weights, ctx.steps, _ = inputs
    ctx.save_for_backward(covariances, tile_weights, *output)


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(_solve)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, int, float], output: Any) -> None:
        _remember(ctx, inputs, output)
        ctx.save_for_forward(*inputs[:2], *output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        covariances, tile_weights, weights, converged = ctx.saved_tensors
        by_covariances = _pull_back(
            gradients[0], covariances, tile_weights, weights, converged, ctx.steps
        )
        return by_covariances, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, None]:
        covariances, tile_weights, weights, converged = ctx.saved_tensors
        minimum = Minimum(
            SmoothLikelihood(covariances, tile_weights), weights, converged, ctx.steps
        )
        return minimum.push_forward(tangents[0]), None


# The compiler gets these as opaque operators, since their thousand small ones take minutes to
# compile.
_solve_opaquely = torch.library.custom_op("torchfca::minimize_tiles", _solve, mutates_args=())
_pull_back_opaquely = torch.library.custom_op(
    "torchfca::pull_back_minimum", _pull_back, mutates_args=()
)


@_solve_opaquely.register_fake
def _shapes_of_solve(covariances: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    weights = covariances.new_empty(covariances.shape[:3])
    return weights, covariances.new_empty(covariances.shape[:1], dtype=torch.bool)


@_pull_back_opaquely.register_fake
def _shape_of_pull_back(gradient: Tensor, covariances: Tensor, *_: Any) -> Tensor:
    return covariances.new_empty(covariances.shape)


def _opaque_backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
    return _pull_back_opaquely(gradients[0], *ctx.saved_tensors, ctx.steps), None, None, None


_solve_opaquely.register_autograd(_opaque_backward, setup_context=_remember)
