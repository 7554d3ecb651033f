"""The default of `factorize` for matrices whose neighbouring entries are related, as in a photo.

Such matrices are far from free as a whole, but their tiles are nearly so.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.quasi_newton import Solution
from .._core.sampling import look_smooth
from .._tiles.engine import NEWTON, TileProblem, start_steps
from .._tiles.errors import source_errors
from .._tiles.pyramid import Level
from .._tiles.statistics import Reading, Statistics

_MIN_SIDE = 16
# With a larger estimated error, the tiles cannot tell the sources apart.
_HOPELESS = 0.5


def solve_on_tiles(white: Tensor) -> tuple[Solution, Tensor] | None:
    """The engine's solutions for (problems, s, 1, N, M), and which problems they suit; or None."""
    count = white.shape[1]
    if white.is_complex() or min(white.shape[-2:]) < _MIN_SIDE or count < 2:
        return None
    suits = look_smooth(white.flatten(2))
    if not suits.any():
        return None
    problem = TileProblem(
        Statistics.of_images(Level(white.float(), None), Reading.sampled(count, 1))
    )
    step = problem.solve(steps := start_steps(count))[0]
    variances = step.weights.square().sum(-1)
    suits &= source_errors(problem, step, variances).amin(1) < _HOPELESS
    values = (problem.energies(step.weights).log() * problem.live).sum(-1) / problem.live.sum(-1)
    weights = step.weights * variances.rsqrt()[..., None]
    converged = torch.ones_like(suits)  # The number of steps is fixed.
    return Solution(
        weights.double(), values - variances.log(), converged, steps + NEWTON.steps
    ), suits
