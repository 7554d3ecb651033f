"""What a sensor does at the ends of its range: it clips, or it counts too few photons."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._core.sampling import thinning_stride
from .._core.tiles import split_tiles

# An end of the range counts as clipped if it holds this fraction of the samples, and this many.
_CLIPPED_FRACTION, _CLIPPED_COUNT = 1e-3, 8
# A channel is clear of an end by this fraction of its range. Noise averages out over this side.
_CLEAR_OF_THE_ENDS, _NEIGHBOURHOOD = 0.03, 5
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
    return kept if kept.sum() < total else mask


def may_be_clipped(samples: Tensor) -> Tensor:
    """(B, p, n) -> (B, p): a quick upper estimate of `clipped_shares`, from any of the pixels."""
    margins = _margins(samples, counts_photons=False)
    return _share(_is_at_an_end_alone(margins), margins)


def clipped_shares(pictures: Tensor, mask: Tensor | None, counts_photons: bool) -> Tensor:
    """(p, planes, H, W) -> (p,): how often a channel stays at an end while another varies.

    A background that is white in all channels does no harm, even if its noise is clipped.
    """
    margins = _margins(pictures.flatten(1), counts_photons).view_as(pictures)
    around = avg_pool2d(margins, _NEIGHBOURHOOD, 1, _NEIGHBOURHOOD // 2)
    is_beyond_noise = around.amax(0) - around > _CLEAR_OF_THE_ENDS
    changes = pictures.diff(dim=-1, append=pictures[..., -1:]) != 0
    changes |= pictures.diff(dim=-2, append=pictures[..., -1:, :]) != 0
    shows = is_beyond_noise & ~changes & changes.any(0)
    shows, margins = (shows if mask is None else shows & mask).flatten(1), margins.flatten(1)
    return _share(_is_at_an_end_alone(margins) & shows, margins)


def _margins(channels: Tensor, counts_photons: bool) -> Tensor:
    """(..., p, n) -> the distances from the nearer end, as fractions of each channel's range."""
    low, high = channels.amin(-1, keepdim=True), channels.amax(-1, keepdim=True)
    from_top = high - channels
    return (from_top if counts_photons else from_top.minimum(channels - low)) / (high - low)


def _is_at_an_end_alone(margins: Tensor) -> Tensor:
    return (margins == 0) & (margins.amax(-2, keepdim=True) > _CLEAR_OF_THE_ENDS)


def _share(is_clipped: Tensor, margins: Tensor) -> Tensor:
    """The share among the samples that show anything, since the fit rests on those alone."""
    return is_clipped.sum(-1) / (margins.amax(-2, keepdim=True) > 0).sum(-1).clamp(min=1)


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
