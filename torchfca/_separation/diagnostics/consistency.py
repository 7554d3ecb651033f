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

from ..._core.tensors import identity
from ..._tiles.colour import RGB
from ..._tiles.engine import Estimates, TileProblem
from ..problem import Correction
from . import limits

# A view with fewer tiles than this for each source is ignored, since its standard error is too low.
_TILES_FOR_A_SOURCE = 36
# Each source gives a bright and a dark view, so only this many sources are used.
_MAX_SPLITS = 4
# A view's estimate may be off by this fraction of its correction for noise.
_UNCERTAIN_NOISE = 0.5


class Disagreement(NamedTuple):
    """The largest significant leakage into each source ([B], s) that any view shows, or 0."""

    across_scales: Tensor
    across_tones: Tensor

    def worth_fitting(self, wanted: set[Correction]) -> set[Correction]:
        """Drops "blur" if the scales agree, since its many coefficients could overfit."""
        return wanted if self.across_scales.any() else wanted - {"blur"}

    def largest(self) -> Tensor:
        return self.across_scales.maximum(self.across_tones)


def disagreement(problem: TileProblem, weights: Tensor, scales: Estimates) -> Disagreement:
    """The views of each problem, for the `weights` (B, s, s) at which its `scales` were read."""
    statistics, count = problem.statistics, weights.shape[1]
    if count < 2 or statistics.brightness is None or len(statistics.sizes) < 3:
        return Disagreement(*weights.new_zeros(2, *weights.shape[:2]))
    sizes = statistics.sizes[:-1]
    coarser = Estimates(*(x[..., : len(sizes)] for x in scales))

    # Noise and JPEG also differ between bright and dark tiles, so those views skip a further scale
    # if they can.
    scale = len(sizes) - (2 if len(sizes) > 3 else 1)
    positions = slice(sum(sizes[:scale]), sum(sizes[: scale + 1]))
    is_bright = weights[:, :_MAX_SPLITS] @ statistics.brightness[..., positions] > 0
    tones = torch.cat([is_bright, ~is_bright], 1)
    planes = statistics.covariances.shape[3] // (RGB if statistics.has_chroma else 1)
    luma = statistics.covariances[:, :, :, :planes, None, positions]
    by_tone = (luma * tones[:, None, None, None]).flatten(-2)
    views = TileProblem(
        statistics._replace(
            covariances=by_tone, sizes=[sizes[scale]] * tones.shape[1], has_chroma=False
        )
    )
    return Disagreement(
        _beyond_chance(coarser, problem.counts[..., : len(sizes)]),
        _beyond_chance(views.step(weights).scales, views.counts),
    )


def _beyond_chance(views: Estimates, tiles: Tensor) -> Tensor:
    leakage, variance, noise = views
    count = leakage.shape[1]
    significant = math.sqrt(limits.VIEW_SIGNIFICANCE**2 + 4 * math.log(count * (count - 1) / 2))
    beyond = leakage.abs() - significant * variance.sqrt() - _UNCERTAIN_NOISE * noise.abs()
    counts = (tiles >= _TILES_FOR_A_SOURCE * count) & (beyond > limits.VIEW_LEAK)
    return (beyond * (1 - identity(leakage[..., 0]))[..., None]).where(counts, 0).amax((2, 3))
