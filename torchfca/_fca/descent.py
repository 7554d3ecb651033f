"""Minimises a `Contrast` with the quasi-Newton solver.

The gradients are those of the paper's Theorem 20, obtained by autograd or from Gram matrices.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.geometry import Invertible, Rotations
from .._core.quasi_newton import Point, Solution, Stopping, quasi_newton
from .._core.tensors import diagonal, inner_products, mix
from ..contrasts import Contrast, Spectral
from ..contrasts._base import GramForm
from ..errors import InputError
from .gram_products import Grams

# To see whether mixing raises a source's contrast, it is mixed with another by this angle in
# radians.
_PROBE = 0.3
# The rounding error of a sum of contrasts is about this many machine epsilons.
_ROUNDED_BITS = 4


class _Measures(NamedTuple):
    values: Tensor  # (problems, counted)
    derivatives: Tensor  # (problems, counted, s)
    curvature: Tensor  # (problems, counted, s)
    eps: float  # the machine epsilon of the precision that they were computed in

    @classmethod
    def from_planes(
        cls, values: Tensor, derivatives: Tensor, curvature: Tensor, like: Tensor
    ) -> _Measures:
        """Averages the values over the planes, and converts everything to double precision."""
        curvature, eps = curvature.double().expand_as(derivatives), torch.finfo(like.dtype).eps
        return cls(values.double().mean(-1), derivatives.double(), curvature, eps)


def grams_for(contrast: Contrast, white: Tensor) -> Grams:
    form = contrast.gram_form()
    return Grams(white, needs_double=form is None or form.needs_double)


def descend(
    grams: Grams,
    contrast: Contrast,
    geometry: Rotations | Invertible,
    start: Tensor,
    stopping: Stopping,
    counted: int | None = None,
) -> Solution:
    """Minimises the summed contrast of the first `counted` sources; by default, of all."""
    form = contrast.gram_form() if grams.are_worthwhile else None
    start = start.double()

    not_finite = InputError(f"{contrast} is not finite on these matrices; give it some smoothing")

    def measure(weights: Tensor) -> _Measures:
        if not weights.isfinite().all():  # The last gradient was not finite.
            raise not_finite
        if form is None:
            return _from_matrices(contrast, grams.white, weights, counted)
        return _from_grams(form, grams, weights, counted)

    first = measure(start)
    if not first.derivatives.isfinite().all():
        raise not_finite
    signs = torch.ones_like(first.values)
    if isinstance(contrast, Spectral) and isinstance(geometry, Rotations):
        # Flip the contrast's sign where mixing lowers it, as for a sub-Gaussian source in ICA.
        if form is not None and form.has_curvature and not contrast.self_adjoint:
            curvature_on_the_sphere = first.curvature.mean(-1) - diagonal(first.derivatives)
            rise = curvature_on_the_sphere * _PROBE**2 / 2
        else:
            rotated = math.cos(_PROBE) * start + math.sin(_PROBE) * start.roll(1, 1)
            rise = measure(rotated).values - first.values
        by_chance = _PROBE**2 / math.sqrt(grams.rows * grams.columns)
        signs = signs.masked_fill(rise < -by_chance, -1)

    def as_point(weights: Tensor, measures: _Measures) -> Point:
        penalty = geometry.penalty(weights)
        rounding = _ROUNDED_BITS * measures.eps * (measures.values.sum(-1) + penalty).abs()
        values = signs * measures.values
        uncounted_rows = (0, 0, 0, weights.shape[1] - values.shape[1])
        derivatives = pad(signs[..., None] * measures.derivatives, uncounted_rows)
        if contrast.layout.floor:
            derivatives = geometry.at_unit_variance(derivatives, weights)
        curvature = pad(signs[..., None] * measures.curvature, uncounted_rows)
        return Point(weights, values, values.sum(-1) + penalty, rounding, derivatives, curvature)

    solution = quasi_newton(
        lambda weights: as_point(weights, measure(weights)),
        geometry,
        as_point(start, first),
        stopping,
        is_curvature_known=False,
    )
    return solution._replace(values=signs * solution.values)


def _from_matrices(
    contrast: Contrast, white: Tensor, weights: Tensor, counted: int | None
) -> _Measures:
    """slopeᵢⱼ = ⟨∇f(Xᵢ), Xⱼ⟩, as a mean over the planes."""
    sources = mix(weights, white)
    values, scores = contrast.value_and_score(sources[:, :counted])
    derivatives = inner_products(scores.flatten(2), sources.flatten(2)) / white.shape[2]
    return _Measures.from_planes(values, derivatives, contrast.curvature(sources, scores), white)


def _from_grams(form: GramForm, grams: Grams, weights: Tensor, counted: int | None) -> _Measures:
    """With Dᵢ the gradient by XᵢXᵢᴴ, slopeᵢⱼ = 2·tr(Dᵢ·XᵢXⱼᴴ) = 2·Σₐᵦ wᵢₐ·tr(Dᵢ·YₐYᵦᴴ)·wⱼᵦ."""
    own = weights[:, :counted]
    values, scores, curvature = form.evaluate(grams.mixture_grams(own), grams.columns)
    traces = grams.traces_with(scores)
    derivatives = 2 * (own[:, :, None] @ traces)[:, :, 0] @ weights.mT
    if curvature is None:  # 2·tr(Dᵢ·XⱼXⱼᴴ), which is the leading term
        curvature = 2 * (weights[:, None] @ traces * weights[:, None]).sum(-1)
    else:
        curvature = curvature.mean(-1, keepdim=True)
    return _Measures.from_planes(values, derivatives, curvature, scores)
