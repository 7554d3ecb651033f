"""Finds where no channel varies: a plain margin around images, a blank region, or silence.

Such a part says nothing of the mixing, and its outline lies in the same place in every source. That
shared edge makes the sources dependent, so the fit must leave it out.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .linalg import regularized_whitening

# A line is plain if its variance is below this fraction of the mean over lines.
_PLAIN_FRACTION = 0.02
# Blur and JPEG spread the edge of a margin over this many lines.
_EDGE_WIDTH = 8
# Runs of this many pixels are averaged first, so that sensor noise does not hide a margin.
_AVERAGED = 16
# Cutting a margin must leave this many lines.
_MIN_INTERIOR = 32
# A blank region is flat over a block of this shape, in a signal and in an image.
_SIGNAL_BLOCK, _IMAGE_BLOCK = (1, 32), (8, 8)
# If a smaller fraction of the blocks may be flat, the search for them is skipped.
_RARE = 0.01
# Whitened samples that differ by less than this are equal up to single-precision rounding.
_EQUAL = 1e-6
# The margin of a larger image is sought in a thinned copy with about this many pixels.
_MAX_PIXELS = 1 << 19


def blank_regions(white: Tensor) -> Tensor | None:
    """(p, planes, H, W) -> (planes, H, W): True in and beside blocks where no channel varies.

    It is None if such blocks are rare, or if most of the detail lies beside them, as in a drawing.
    """
    down, across = _SIGNAL_BLOCK if white.shape[-2] == 1 else _IMAGE_BLOCK
    height, width = white.shape[-2:]
    if height < down or width < 2 * across:
        return None
    corners = white[..., ::down, ::across]
    equals_the_next = corners.diff().abs_().amax(0) < _EQUAL
    if equals_the_next.float().mean() < _RARE:
        return None
    blocks = white.unfold(2, down, down).unfold(3, across, across).flatten(-2)
    is_flat = (blocks.amax(-1) - blocks.amin(-1)).amax(0) < _EQUAL
    # A region need not end where a block does, so the neighbouring blocks count as blank too.
    is_blank = torch.max_pool2d(is_flat.float(), 3, 1, 1)
    if not is_flat.any() or 2 * (1 - is_blank).sum() <= (~is_flat).sum():
        return None
    samples = is_blank.repeat_interleave(down, 1).repeat_interleave(across, 2)
    return pad(samples, (0, width % across, 0, height % down), mode="replicate").bool()


def margin_masks(mixtures: Tensor) -> Tensor | None:
    """(problems, p, planes, H, W) -> (problems, H, W): True in each problem's plain margin.

    The mixtures need not be white. It is None if no problem has a margin.
    """
    height, width = mixtures.shape[-2:]
    stride = math.ceil(math.sqrt(height * width / _MAX_PIXELS))
    thinned = mixtures.real[..., ::stride, ::stride]
    centered = thinned.flatten(2) - thinned.flatten(2).mean(-1, keepdim=True)
    whitening = regularized_whitening(centered.double()).to(centered.dtype)
    boxes = [interior(white) for white in (whitening @ centered).view(thinned.shape)]
    rows = mixtures.new_zeros(len(boxes), thinned.shape[-2], dtype=torch.bool)
    columns = mixtures.new_zeros(len(boxes), thinned.shape[-1], dtype=torch.bool)
    for problem, (inner_rows, inner_columns) in enumerate(boxes):
        rows[problem, inner_rows] = True
        columns[problem, inner_columns] = True
    if rows.all() and columns.all():
        return None
    rows = rows.repeat_interleave(stride, 1)[:, :height]
    columns = columns.repeat_interleave(stride, 1)[:, :width]
    return ~rows[:, :, None] | ~columns[:, None]


def interior(images: Tensor) -> tuple[slice, slice]:
    """The rows and columns of whitened images (p, planes, H, W) that lie inside their margin."""
    return _inner_lines(images), _inner_lines(images.mT)


def _inner_lines(images: Tensor) -> slice:
    height, width = images.shape[-2:]
    if height < _MIN_INTERIOR + _EDGE_WIDTH or width < 2 * _AVERAGED:
        return slice(None)
    means = images.unfold(-1, _AVERAGED, _AVERAGED).mean(-1)
    deviations = means - means.mean(-1, keepdim=True)
    variances = deviations.square().sum((1, 3))  # (p, H)
    is_plain = (variances <= _PLAIN_FRACTION * variances.mean(1, keepdim=True)).all(0)
    plain = is_plain.tolist()
    if all(plain):
        return slice(None)
    before, after = plain.index(False), plain[::-1].index(False)
    start = before + _EDGE_WIDTH if before else 0
    stop = height - (after + _EDGE_WIDTH if after else 0)
    return slice(start, stop) if stop - start >= _MIN_INTERIOR else slice(None)
