"""A `Contrast` as an objective for the quasi-Newton solver."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import diagonal, inner_products, mix
from .._statistics.grams import Grams
from ..contrasts import Contrast, Spectral
from ..errors import InputError
from .geometry import Invertible, Rotations
from .quasi_newton import Point, quasi_newton
from .solution import Solution, Stopping

_PROBE = 0.3  # radians
#: Each source's value, the slopes, the curvature, and the precision that they were found in.
_Measures = tuple[Tensor, Tensor, Tensor, torch.dtype]


def descend(
    grams: Grams,
    contrast: Contrast,
    geometry: Rotations | Invertible,
    start: Tensor,
    stopping: Stopping,
    counted: int | None = None,
) -> Solution:
    """Minimises the summed contrast of the first `counted` sources; by default, of all."""
    white, reads_grams = grams.white, contrast._reads_grams and grams.are_worthwhile

    def from_matrices(weights: Tensor) -> _Measures:
        sources = mix(weights, white)
        values, scores = contrast.value_and_score(sources[:, :counted])
        slopes = inner_products(scores.flatten(2), sources.flatten(2)) / white.shape[2]
        return values, slopes, contrast.curvature(sources, scores), white.dtype

    def from_grams(weights: Tensor) -> _Measures:
        own = weights[:, :counted]
        values, scores, curvature = contrast._of_grams(grams.of(own), grams.columns)
        slopes = 2 * (own[:, :, None] @ grams.against(scores))[:, :, 0] @ weights.mT
        return values, slopes, curvature.mean(-1, keepdim=True), scores.dtype

    def measure(weights: Tensor) -> _Measures:
        values, slopes, curvature, dtype = (from_grams if reads_grams else from_matrices)(weights)
        return (
            values.double().mean(-1),
            slopes.double(),
            curvature.double().expand_as(slopes),
            dtype,
        )

    first = measure(start.double())
    if not first[1].isfinite().all():
        raise InputError(f"{contrast} is not finite on these matrices; give it some smoothing")
    signs, knows_curvature = torch.ones_like(first[0]), reads_grams and contrast._knows_curvature
    if isinstance(contrast, Spectral) and isinstance(geometry, Rotations):
        # As in FastICA, the contrast is negated for a source that mixing would lower it for.
        if knows_curvature and not contrast.self_adjoint:
            rise = (first[2][..., 0] - diagonal(first[1])) * _PROBE**2 / 2
        else:
            turned = math.cos(_PROBE) * start + math.sin(_PROBE) * start.roll(1, 1)
            rise = measure(turned.double())[0] - first[0]
        signs = signs.masked_fill(rise < -(_PROBE**2) / math.sqrt(grams.rows * grams.columns), -1)

    def as_point(weights: Tensor, measures: _Measures) -> Point:
        values, slopes, curvature, dtype = measures
        penalty = geometry.penalty(weights)
        rounding = 4 * torch.finfo(dtype).eps * (values.sum(-1) + penalty).abs()
        values, uncounted = signs * values, (0, 0, 0, weights.shape[1] - slopes.shape[1])
        slopes, curvature = (pad(signs[..., None] * x, uncounted) for x in (slopes, curvature))
        objective = values.sum(-1) + penalty
        return Point(weights, values, objective, rounding, slopes, curvature)

    solution = quasi_newton(
        lambda weights: as_point(weights, measure(weights)),
        geometry,
        as_point(start.double(), first),
        stopping,
        knows_curvature,
    )
    return solution._replace(values=signs * solution.values)
