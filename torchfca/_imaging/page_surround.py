"""Finds what surrounds a page in its scans, such as the scanner's lid or the edge of a book."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from .page_registration import resampled_side
from .resampling import reversed_motion

# The search runs on copies with about this longer side.
_SEARCH_SIDE = 500
# Print is thinner than this fraction of the page's longer side.
_THICKEST_PRINT = 0.025
# Anything else is paper if it has this fraction of the paper's brightness.
_MIN_PAPER = 0.8
# The surround is widened by this many pixels of the copy, to cover the page's blurred edge.
_EDGE = 2


def find_surrounds(front: Tensor, back: Tensor, motion: Tensor) -> list[Tensor]:
    """The masks (H, W) of the surround of two grey sides whose paper is near 1.

    A dark region at the border may also be a picture. It counts as surround only if most of it is
    no paper on the other side either.
    """
    from scipy import ndimage  # slow to import

    sides, motions = (front, back), (motion, reversed_motion(motion))
    factor = math.ceil(max(*front.shape, *back.shape) / _SEARCH_SIDE)
    outside = [_outside_the_paper(_downsample(side, factor)) for side in sides]
    surrounds = []
    for own, side in enumerate(sides):
        in_copy = motions[own] / motion.new_tensor([1, 1, factor])
        other = resampled_side(
            torch.from_numpy(outside[1 - own]).float(), in_copy, outside[own].shape
        )
        regions, count = ndimage.label(outside[own])
        shared = ndimage.mean(other.numpy(), regions, np.arange(1, count + 1))
        surround = np.concatenate([[False], shared > 0.5])[regions]
        widened = torch.from_numpy(ndimage.binary_dilation(surround, iterations=_EDGE))
        surrounds.append(interpolate(widened[None, None].byte(), side.shape)[0, 0].bool())
    return surrounds


def _downsample(side: Tensor, factor: int) -> np.ndarray:
    return avg_pool2d(side[None], factor, ceil_mode=True)[0].numpy()


def _outside_the_paper(side: np.ndarray) -> np.ndarray:
    """True where a pixel has paper on both sides in neither its row nor its column."""
    from scipy import ndimage

    without_print = ndimage.grey_closing(side, max(round(_THICKEST_PRINT * max(side.shape)), 3))
    is_paper = without_print > _MIN_PAPER
    is_outside = np.ones_like(is_paper)
    for axis in (0, 1):
        has_paper_before = np.logical_or.accumulate(is_paper, axis)
        has_paper_after = np.flip(np.logical_or.accumulate(np.flip(is_paper, axis), axis), axis)
        is_outside &= ~(has_paper_before & has_paper_after)
    return is_outside
