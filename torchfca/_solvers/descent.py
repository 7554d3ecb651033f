"""A `Contrast` as an objective for the quasi-Newton solver."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import inner_products, mix
from ..contrasts import Contrast
from ..errors import InputError
from .geometry import Invertible, Rotations
from .quasi_newton import Point, quasi_newton
from .solution import Solution, Stopping


def descend(
    white: Tensor,
    contrast: Contrast,
    geometry: Rotations | Invertible,
    start: Tensor,
    stopping: Stopping,
    counted: int | None = None,
) -> Solution:
    """Minimises the summed contrast of the first `counted` sources; by default, of all."""

    def evaluate(weights: Tensor) -> Point:
        sources = mix(weights, white)
        values, scores = contrast.value_and_score(sources[:, :counted])
        values = values.double().mean(-1)
        slopes = inner_products(scores.flatten(2), sources.flatten(2)) / white.shape[2]
        curvature = contrast.curvature(sources, scores).expand_as(slopes)
        uncounted = (0, 0, 0, sources.shape[1] - scores.shape[1])
        objective = values.sum(-1) + geometry.penalty(weights)
        rounding = 4 * torch.finfo(white.dtype).eps * objective.abs()
        slopes, curvature = pad(slopes.double(), uncounted), pad(curvature.double(), uncounted)
        return Point(weights, values, objective, rounding, slopes, curvature)

    point = evaluate(start.double())
    if not point.slopes.isfinite().all():
        raise InputError(f"{contrast} is not finite on these matrices; give it some smoothing")
    return quasi_newton(evaluate, geometry, point, stopping)
