"""A `Contrast` as an objective for the quasi-Newton solver."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import inner_products, mix
from .._statistics.grams import Grams
from ..contrasts import Contrast
from ..errors import InputError
from .geometry import Invertible, Rotations
from .quasi_newton import Point, quasi_newton
from .solution import Solution, Stopping


def descend(
    grams: Grams,
    contrast: Contrast,
    geometry: Rotations | Invertible,
    start: Tensor,
    stopping: Stopping,
    counted: int | None = None,
) -> Solution:
    """Minimises the summed contrast of the first `counted` sources; by default, of all."""
    white = grams.white

    def from_matrices(weights: Tensor) -> tuple[Tensor, Tensor, Tensor, torch.dtype]:
        sources = mix(weights, white)
        values, scores = contrast.value_and_score(sources[:, :counted])
        slopes = inner_products(scores.flatten(2), sources.flatten(2)) / white.shape[2]
        return values, slopes, contrast.curvature(sources, scores), white.dtype

    def from_grams(weights: Tensor) -> tuple[Tensor, Tensor, Tensor, torch.dtype]:
        own = weights[:, :counted]
        values, scores, curvature = contrast._of_grams(grams.of(own), grams.columns)
        slopes = 2 * (own[:, :, None] @ grams.against(scores))[:, :, 0] @ weights.mT
        return values, slopes, curvature.mean(-1, keepdim=True), scores.dtype

    def evaluate(weights: Tensor) -> Point:
        reads_grams = contrast._reads_grams and grams.are_worthwhile
        values, slopes, curvature, dtype = (from_grams if reads_grams else from_matrices)(weights)
        values, curvature = values.double().mean(-1), curvature.expand_as(slopes)
        uncounted = (0, 0, 0, weights.shape[1] - slopes.shape[1])
        objective = values.sum(-1) + geometry.penalty(weights)
        rounding = 4 * torch.finfo(dtype).eps * objective.abs()
        slopes, curvature = pad(slopes.double(), uncounted), pad(curvature.double(), uncounted)
        return Point(weights, values, objective, rounding, slopes, curvature)

    point = evaluate(start.double())
    if not point.slopes.isfinite().all():
        raise InputError(f"{contrast} is not finite on these matrices; give it some smoothing")
    return quasi_newton(evaluate, geometry, point, stopping, is_curvature_known=False)
