"""What a sensor does at the ends of its range: it clips, or it counts too few photons."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.sampling import thinning_stride
from .._core.tiles import split_tiles

# An end of the range counts as clipped if it holds this fraction of the samples, and this many.
_CLIPPED_FRACTION, _CLIPPED_COUNT = 1e-3, 8
_LEAST_KEPT, _FAR_FROM_THE_ENDS = 0.1, 0.03
# The variance of photon counts grows with their mean to the power 1, and that of photographs
# to one below 0.3.
_SHOT_NOISE_POWER = 0.6
_MIN_BLOCKS, _MAX_BLOCKS = 256, 1 << 14
# Detail above this quantile is taken for an edge, and is cut off.
_EDGES = 0.8


def unclipped(mixtures: Tensor, mask: Tensor | None, counts_photons: bool) -> Tensor | None:
    """The mask, without the samples that pile up at either end of a channel's range.

    A count of no photons is a true value, so for counts only the upper end can be clipped.
    """
    counts = torch.ones_like(mixtures[0], dtype=torch.bool) if mask is None else mask
    kept = counts.expand_as(mixtures[0]).clone()
    total = int(kept.sum())
    for channel in mixtures:
        values = channel if mask is None else channel[counts.expand_as(channel)]
        for end in values.aminmax()[counts_photons:]:
            if (values == end).sum() >= max(_CLIPPED_FRACTION * total, _CLIPPED_COUNT):
                kept &= channel != end
    # Data that lie nearly all at the ends of their range are a drawing or a square wave.
    return kept if _LEAST_KEPT * total < kept.sum() < total else mask


def clipped_alone(images: Tensor, counts_photons: bool = False) -> Tensor:
    """(B, p, n) -> the same: where a channel is at an end of its range, and another is not.

    A background that is white in all channels does no harm, even if it is clipped.
    """
    low, high = images.amin(-1, keepdim=True), images.amax(-1, keepdim=True)
    from_top = high - images
    inside = (from_top if counts_photons else from_top.minimum(images - low)) / (high - low)
    return (inside == 0) & (inside.amax(1, keepdim=True) > _FAR_FROM_THE_ENDS)


def has_shot_noise(image: Tensor) -> bool:
    """Whether the variance in 2×2 blocks of (..., H, W) grows in proportion to their brightness.

    It compares the darkest quarter of the blocks that hold any light with the brighter half.
    """
    blocks = split_tiles(image, (2, 2)).movedim(-2, 0).flatten(1)
    blocks = blocks[:, :: thinning_stride(blocks.shape[1], _MAX_BLOCKS)].double()
    light = blocks.mean(0) - blocks.nan_to_num(torch.inf).min()
    noise = (blocks[0] - blocks[1] - blocks[2] + blocks[3]).abs()[light > 0]
    light, order = light[light > 0].sort(stable=True)
    if len(light) < _MIN_BLOCKS:
        return False
    dark, bright = noise[order[: len(light) // 4]], noise[order[len(light) // 2 :]]
    dark, bright = (x.clamp(max=x.quantile(_EDGES)).mean() for x in (dark, bright))
    brightening = light[3 * len(light) // 4] / light[len(light) // 8]  # of the two medians
    return bool((bright / dark) ** 2 > brightening**_SHOT_NOISE_POWER)
