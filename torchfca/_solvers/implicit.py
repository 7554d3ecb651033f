"""The tiled solver's answer as a differentiable function of the tiles.

At the answer, the gradient G(weights, tiles) is zero. So, by the implicit function theorem, a
change in the tiles moves the answer by −H⁻¹·dG, where H is the Hessian. None of the steps
that led there is needed, and so none is kept.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.func import vjp

from .._core.precision import full_precision
from .._core.tensors import identity
from .geometry import dot, relative_move
from .tiled import GEOMETRY, TiledLikelihood, annealing, equal_shares, solve_tiles

# Where the likelihood bends less than this share of what is usual, the answer is not determined.
_LEAST_BEND = 1e-4


def solve_differentiably(tiles: Tensor, steps: int) -> Tensor:
    """(problems, s, entries, tiles) of white channels -> weights (problems, s, s)."""
    if torch.compiler.is_compiling():
        return _solve_opaquely(tiles, steps)
    return _Solve.apply(tiles, steps)


def _solve(tiles: Tensor, steps: int) -> Tensor:
    with full_precision(tiles.device):
        return solve_tiles(tiles, annealing(steps)).weights.contiguous()


def _pull_back(gradient: Tensor, weights: Tensor, tiles: Tensor, steps: int) -> Tensor:
    with full_precision(tiles.device):
        by_step = vjp(lambda step: relative_move(weights, step), torch.zeros_like(weights))[1]
        response = _inverse_hessian(by_step(gradient)[0], weights, tiles, steps)
        by_tiles = vjp(lambda each: _gradient(weights, each, steps), tiles)[1]
        return by_tiles(-response)[0].contiguous()


def _push_forward(tangent: Tensor, weights: Tensor, tiles: Tensor, steps: int) -> Tensor:
    with full_precision(tiles.device):
        # Forward mode cannot be nested, so the Jacobian is applied as the transpose of its own.
        transposed = vjp(lambda each: _gradient(weights, each, steps), tiles)[1]
        (change,) = vjp(transposed, torch.zeros_like(weights))[1]((tangent,))
        moved = -_inverse_hessian(change, weights, tiles, steps) @ weights
        return moved - weights * (weights.conj() * moved).real.sum(-1, keepdim=True)


def _likelihood(tiles: Tensor, steps: int) -> TiledLikelihood:
    last = annealing(steps)[-1]
    return TiledLikelihood(tiles, equal_shares(tiles), last.floor, last.fits_noise)


def _gradient(weights: Tensor, tiles: Tensor, steps: int) -> Tensor:
    return GEOMETRY.gradient(_likelihood(tiles, steps)(weights).slopes)


def _inverse_hessian(target: Tensor, weights: Tensor, tiles: Tensor, steps: int) -> Tensor:
    """By conjugate gradients, which are exact after as many rounds as there are unknowns."""
    likelihood = _likelihood(tiles, steps)

    def gradient(step: Tensor) -> tuple[Tensor, Tensor]:
        point = likelihood(relative_move(weights, step))
        return GEOMETRY.gradient(point.slopes), point.curvature

    _, hessian, curvature = vjp(gradient, torch.zeros_like(weights), has_aux=True)  # type: ignore[misc]
    count = weights.shape[-1]
    remainder = target * (1 - identity(target))
    solution = direction = torch.zeros_like(target)
    previous = torch.ones_like(dot(target, target))
    for _ in range(min(count * (count - 1) * (1 + target.is_complex()), steps // 2)):
        preconditioned = GEOMETRY.precondition(remainder, remainder, curvature)
        size = dot(remainder, preconditioned)
        direction = preconditioned + size / previous * direction
        bent = GEOMETRY.gradient(hessian(direction)[0])
        bend = dot(direction, bent)
        is_sound = bend > _LEAST_BEND * size
        length = size * is_sound / bend.where(is_sound, 1.0)
        solution = solution + length * direction
        remainder = (remainder - length * bent) * is_sound
        previous = size.where(size > 0, 1.0)
    return solution


def _remember(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
    ctx.save_for_backward(output, inputs[0])
    ctx.steps = inputs[1]


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(_solve)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int], output: Tensor) -> None:
        _remember(ctx, inputs, output)
        ctx.save_for_forward(output, inputs[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        weights, tiles = ctx.saved_tensors
        return _pull_back(gradients[0], weights, tiles, ctx.steps), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        weights, tiles = ctx.saved_tensors
        return _push_forward(tangents[0], weights, tiles, ctx.steps)


# As single operators, since thousands of small ones would take minutes to compile.
_solve_opaquely = torch.library.custom_op("torchfca::solve_tiles", _solve, mutates_args=())
_pull_back_opaquely = torch.library.custom_op("torchfca::pull_back", _pull_back, mutates_args=())
_solve_opaquely.register_fake(
    lambda tiles, steps: tiles.new_empty(
        (*tiles.shape[:2], tiles.shape[1]), dtype=torch.promote_types(tiles.dtype, torch.float64)
    )
)
_pull_back_opaquely.register_fake(
    lambda gradient, weights, tiles, steps: tiles.new_empty(tiles.shape)
)
_solve_opaquely.register_autograd(
    lambda ctx, gradient: (_pull_back_opaquely(gradient, *ctx.saved_tensors, ctx.steps), None),
    setup_context=_remember,
)
