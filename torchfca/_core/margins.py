"""Finds a plain margin around images. Noise or JPEG hide such a margin from `outside_fill`.

Its outline lies in the same place in every source. That shared edge makes the sources dependent, so
the fit must leave it out.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .linalg import regularized_whitening

# A line is plain if its variance is below this fraction of the mean over lines.
_PLAIN_FRACTION = 0.02
# Blur and JPEG spread the edge of a margin over this many lines.
_EDGE_WIDTH = 8
# Runs of this many pixels are averaged first, so that sensor noise does not hide a margin.
_AVERAGED = 16
# Cutting a margin must leave this many lines.
_MIN_INTERIOR = 32
# The margin of a larger image is sought in a thinned copy with about this many pixels.
_MAX_PIXELS = 1 << 19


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
