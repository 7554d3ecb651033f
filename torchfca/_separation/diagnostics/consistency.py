"""Tests whether different subsets of an image give the same unmixing, as the model requires.

Each subset is called a view. The views are the coarser scales, and the tiles where a source is
brighter or darker than its mean. Blur makes the scales disagree, and tone curves make the bright
and dark tiles disagree.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._core.tensors import mix, off_diagonal
from ..._tiles.pyramid import Level, scale_count
from ..coarse_scales import CoarseScales
from ..problem import Correction
from ..whitened_data import WhitenedData
from . import limits

# A view with fewer tiles than this for each source is ignored, since its standard error is too low.
_TILES_FOR_A_SOURCE = 24
# Each source gives a bright and a dark view, so only this many sources are used.
_MAX_SPLITS = 4


class Disagreement(NamedTuple):
    """The largest significant leakage into each source (s,) that any view shows, or 0."""

    across_scales: Tensor
    across_tones: Tensor

    def worth_fitting(self, wanted: set[Correction]) -> set[Correction]:
        """Drops "blur" if the scales agree, since its many coefficients could overfit."""
        return wanted if self.across_scales.any() else wanted - {"blur"}

    def largest(self) -> Tensor:
        return self.across_scales.maximum(self.across_tones)


def disagreement(data: WhitenedData, weights: Tensor) -> Disagreement:
    count = len(weights)
    if count < 2 or scale_count(*data.white.shape[-2:]) < 2 or data.looks_independent:
        return Disagreement(*weights.new_zeros(2, count))
    coarse = CoarseScales.for_data(data, weights)
    scales = coarse.refinement.membership[0]  # (tiles, scales)
    # Noise and JPEG also differ between bright and dark tiles, so those views skip a scale if they
    # can.
    first_scale = 1 if len(coarse.grids) > 2 else 0
    is_counted = scales[:, first_scale:].sum(1, keepdim=True)
    is_bright = _tile_means(data, weights[:_MAX_SPLITS], coarse.grids) > 0
    views = torch.cat([scales, is_counted * is_bright, is_counted * ~is_bright], 1)

    leakage, variance = coarse.estimate(weights, views)
    pairs = count * (count - 1) / 2
    significant = math.sqrt(limits.VIEW_SIGNIFICANCE**2 + 4 * math.log(pairs))
    excess = (off_diagonal(leakage).abs() - significant * variance.sqrt()).amax(-1)
    is_large = views.sum(0)[:, None] >= _TILES_FOR_A_SOURCE * count
    excess = excess.where(is_large & (excess > limits.VIEW_LEAK), 0).to(weights.dtype)
    of_scales, of_tones = excess.tensor_split([len(coarse.grids)])
    return Disagreement(of_scales.amax(0), of_tones.amax(0))


def _tile_means(data: WhitenedData, weights: Tensor, grids: list[tuple[int, int, int]]) -> Tensor:
    """(tiles, s): each source's mean in each tile, in the order of `CoarseScales`."""
    # The first plane of a colour image is its luma.
    means, scales = mix(weights, data.coarser(2).white[:, 0]), []
    for number, (planes, rows, columns) in enumerate(grids):
        means = Level(means, None).pooled(2 if number else 4).planes
        scales.append(means[:, :rows, :columns].flatten(1).repeat(1, planes))
    return torch.cat(scales, 1).T
