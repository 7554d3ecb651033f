"""The tiled solver's answer as a differentiable function of the tiles.

At the answer, the gradient G(weights, tiles) is zero. So, by the implicit function theorem, a
change in the tiles moves the answer by −H⁻¹·dG, where H is the Hessian. None of the steps that led
there is needed, and so none is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .._core.precision import full_precision
from .._core.tensors import is_transformed
from .geometry import dot, relative_move
from .tiled import GEOMETRY, TiledLikelihood, annealing, equal_shares, solve_tiles

# Where the likelihood bends less than this share of what is usual, the answer is not determined.
_LEAST_BEND = 1e-4

_Map = Callable[[Tensor], Tensor]


def solve_differentiably(tiles: Tensor, steps: int) -> Tensor:
    """(problems, s, entries, tiles) of white channels -> weights (problems, s, s)."""
    if torch.compiler.is_compiling():
        return _solve_opaquely(tiles, steps)
    return _Solve.apply(tiles, steps)


def _solve(tiles: Tensor, steps: int) -> Tensor:
    with full_precision(tiles.device):
        return solve_tiles(tiles, annealing(steps)).weights.contiguous()


def _transposed_by_func(function: _Map, x: Tensor) -> _Map:
    """The transposed Jacobian at x. This way works inside transforms and operators too."""
    pull = torch.func.vjp(function, x)[1]
    return lambda vector: pull(vector)[0]


def _transposed_by_autograd(function: _Map, x: Tensor) -> _Map:
    """The same for a plain backward pass, without the seconds that `torch.func` takes to load."""
    with torch.enable_grad():
        y = function(x := x.detach().requires_grad_())

    def pull(vector: Tensor) -> Tensor:
        with torch.enable_grad():
            return torch.autograd.grad(dot(y, vector).sum(), x, retain_graph=True)[0]

    return pull


@dataclass(frozen=True)
class _Answer:
    weights: Tensor
    tiles: Tensor
    steps: int
    transposed: Callable[[_Map, Tensor], _Map] = _transposed_by_func

    def pull_back(self, by_weights: Tensor) -> Tensor:
        with full_precision(self.tiles.device):
            still = torch.zeros_like(self.weights)
            by_step = self.transposed(self._moved, still)(by_weights)
            response = self._inverse_hessian(by_step)
            return self.transposed(self._gradient_for, self.tiles)(-response).contiguous()

    def push_forward(self, tangent: Tensor) -> Tensor:
        with full_precision(self.tiles.device):
            # Forward mode cannot be nested, so the Jacobian is the transpose of its transpose.
            pull = self.transposed(self._gradient_for, self.tiles)
            change = self.transposed(pull, torch.zeros_like(self.weights))(tangent)
            moved = -self._inverse_hessian(change) @ self.weights
            return moved - self.weights * (self.weights.conj() * moved).real.sum(-1, keepdim=True)

    def _moved(self, step: Tensor) -> Tensor:
        return relative_move(self.weights, step)

    @property
    def _likelihood(self) -> TiledLikelihood:
        last = annealing(self.steps)[-1]
        return TiledLikelihood(self.tiles, equal_shares(self.tiles), last.floor, last.fits_noise)

    def _gradient_for(self, tiles: Tensor) -> Tensor:
        return GEOMETRY.gradient(replace(self._likelihood, tiles=tiles)(self.weights).slopes)

    def _inverse_hessian(self, target: Tensor) -> Tensor:
        """By conjugate gradients, which are exact after as many rounds as there are unknowns."""
        likelihood, count = self._likelihood, self.weights.shape[-1]
        curvature = likelihood(self.weights).curvature
        solution = direction = torch.zeros_like(target)
        hessian = self.transposed(
            lambda step: GEOMETRY.gradient(likelihood(self._moved(step)).slopes), solution
        )
        remainder, previous = GEOMETRY.gradient(target), torch.ones_like(dot(target, target))
        unknowns = count * (count - 1) * (1 + target.is_complex())
        is_double = self.tiles.real.dtype == torch.float64
        for _ in range(min(unknowns, self.steps // (2 if is_double else 4))):
            preconditioned = GEOMETRY.precondition(remainder, remainder, curvature)
            size = dot(remainder, preconditioned)
            direction = preconditioned + size / previous * direction
            bent = GEOMETRY.gradient(hessian(direction))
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
        is_plain = not (torch.is_grad_enabled() or is_transformed())
        transposed = _transposed_by_autograd if is_plain else _transposed_by_func
        return _Answer(weights, tiles, ctx.steps, transposed).pull_back(gradients[0]), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        weights, tiles = ctx.saved_tensors
        return _Answer(weights, tiles, ctx.steps).push_forward(tangents[0])


def _pull_back(gradient: Tensor, weights: Tensor, tiles: Tensor, steps: int) -> Tensor:
    return _Answer(weights, tiles, steps).pull_back(gradient)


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
