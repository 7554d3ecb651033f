"""Minimises the objective of the `FCA` layer on one batch."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from .._core.geometry import Invertible
from .._core.quasi_newton import Point, Solution, Stopping, quasi_newton
from .._core.tensors import identity, inner_products, row_norms
from .._fca.solvers import orthogonal, unconstrained
from .._fca.whitening import center
from .._tiles.engine import TileProblem, start_steps
from .._tiles.statistics import Statistics
from ._batches import mix_batch
from ._masks import valid_part
from ._objective import Matrices, is_tiled_likelihood, likelihood, valid_tiles

_STOPPING = Stopping(500, 1e-5)
# The rounding error of the loss is about this many machine epsilons.
_ROUNDING = 8


def solve(white: Matrices, is_orthogonal: bool, noise_weight: float) -> Tensor:
    """The weights (s, s) that minimise the loss, the most structured source first."""
    values, valid, contrast = white
    if is_tiled_likelihood(contrast, is_orthogonal):
        tiles = valid_tiles(white, contrast)[0].permute(1, 3, 0, 2).flatten(2)[None]
        start = (
            TileProblem(Statistics.of_tiles(tiles)).solve(start_steps(values.shape[1]))[0].weights
        )
        solution = _with_noise_term(white, noise_weight, start / row_norms(start))
    else:
        planes = values.transpose(0, 1).flatten(1, -3)
        if valid is not None:
            planes = valid_part(planes, valid.transpose(0, 1).flatten(1, -3))
        solver = orthogonal if is_orthogonal else unconstrained
        solution = solver(center(planes, contrast.self_adjoint)[None], contrast, _STOPPING)
        if noise_weight:
            solution = _with_noise_term(white, noise_weight, solution.weights)
    return solution.weights[0, solution.values[0].argsort(stable=True)]


def _with_noise_term(white: Matrices, noise_weight: float, start: Tensor) -> Solution:
    """Descends on the likelihood with its noise term, from a start near its minimum."""
    evaluate = partial(_evaluate, white, noise_weight)
    first = evaluate(start.double())
    return quasi_newton(evaluate, Invertible(1.0), first, _STOPPING, is_curvature_known=False)


def _evaluate(white: Matrices, noise_weight: float, weights: Tensor) -> Point:
    """The summed loss at the weights (1, s, s), and its derivatives as source j is added to i.

    The second derivative is approximated by ⟨Gᵢ⁻¹·Gⱼ⟩, its leading term without the noise term.
    """
    with torch.enable_grad():
        step = torch.zeros_like(weights[0], requires_grad=True)
        sources = mix_batch((identity(step) + step) @ weights[0], white.values)
        value, blocks, count = likelihood(
            white._replace(values=sources), noise_weight, pooled=False
        )
        total = len(step) * value
        (gradient,) = torch.autograd.grad(total, step)
    count = count.clamp(min=1)
    values = blocks.log_grams.sum((0, 2)) / (2 * count)
    traces = inner_products(blocks.inverses.flatten(2), blocks.grams.flatten(2)).sum(0)
    curvature = traces / (count * blocks.grams.shape[-1])
    objective = total.detach() + Invertible(1.0).penalty(weights)
    rounding = _ROUNDING * torch.finfo(values.dtype).eps * objective.abs()
    return Point(
        weights,
        values[None].double(),
        objective,
        rounding,
        gradient[None],
        curvature[None].double(),
    )
