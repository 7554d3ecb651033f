"""Minimises the objective of the `FCA` layer on one batch."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor

from .._core.geometry import Invertible
from .._core.linalg import cholesky_whitening
from .._core.quasi_newton import Point, Solution, Stopping, quasi_newton
from .._core.tensors import diagonal, identity, inner_products, row_norms
from .._fca.solvers import orthogonal, unconstrained
from .._fca.whitening import center
from .._tiles.engine import TileProblem, start_steps
from .._tiles.statistics import Statistics
from ..contrasts import Tiles
from ._batches import mean_products, mix_batch
from ._masks import valid_part
from ._objective import Matrices, Term, is_likelihood, likelihood, tile_trust, valid_tiles

_STOPPING = Stopping(500, 1e-5)
# The rounding error of the loss is about this many machine epsilons.
_ROUNDING = 8
_RIDGE = 1e-6


def solve(matrices: Matrices, term: Term) -> Tensor:
    """The weights (s, s) that minimise a term of the loss, the most structured source first."""
    whitening = torch.eye(
        matrices.values.shape[1], dtype=torch.float64, device=matrices.values.device
    )
    if term.is_likelihood():  # These matrices leave out fill and hum, so they are not yet white.
        covariance = mean_products(matrices.values, False, matrices.valid)
        whitening = cholesky_whitening(covariance, _RIDGE * diagonal(covariance).amax() + 1e-30)[0]
        matrices = matrices._replace(values=mix_batch(whitening, matrices.values))
    values, valid, contrast, trust = matrices
    if is_likelihood(matrices, term) and isinstance(contrast, Tiles):
        tiles = valid_tiles(matrices, contrast)[0].permute(1, 3, 0, 2).flatten(2)[None]
        statistics = Statistics.of_tiles(tiles)
        if trust is not None:
            statistics = statistics._replace(trust=tile_trust(matrices, contrast).reshape(1, 1, -1))
        start = TileProblem(statistics).solve(start_steps(values.shape[1]))[0].weights
        solution = _with_noise_term(matrices, term.noise_weight, start / row_norms(start))
    else:
        planes = values.transpose(0, 1).flatten(1, -3)
        if valid is not None:
            planes = valid_part(planes, valid.transpose(0, 1).flatten(1, -3))
        solver = orthogonal if term.is_orthogonal else unconstrained
        solution = solver(center(planes, contrast.self_adjoint)[None], contrast, _STOPPING)
        if term.noise_weight:
            solution = _with_noise_term(matrices, term.noise_weight, solution.weights)
    return solution.weights[0, solution.values[0].argsort(stable=True)].double() @ whitening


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
