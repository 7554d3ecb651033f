"""Finds the fill that padding, erasing, a frame or a rotation leaves in all channels of an image.

Its outline is an edge in every source, which makes the sources dependent, so a fit leaves it out.
"""

from __future__ import annotations

import math
from operator import and_, or_

import torch
from torch import Tensor
from torch.nn.functional import pad

_RUN = 4
# Of more planes than this, a sample is compared. So many are not all flat by chance.
_MOST_PLANES = 9
# The value around an image, which continues no run.
_BEYOND = -1.2345e30


def outside_fill(images: Tensor) -> Tensor:
    """(B, p, planes, H, W) -> (B, 1, 1, H, W): False in each run of four equal pixels.

    A run lies along a row or a column, and counts if it is constant in all channels and planes. A
    drawing is made of such runs, so a sample that would lose most of its edges loses none.
    """
    if min(images.shape[-2:]) < _RUN:
        return torch.ones_like(images[:, :1, :1], dtype=torch.bool)
    # The sum with irrational weights is constant only where all its terms are.
    planes = images.detach().flatten(1, 2)
    total, *others = planes[:, :: math.ceil(planes.shape[1] / _MOST_PLANES)].unbind(1)
    for number, plane in enumerate(others):
        total = total.add(plane, alpha=(number + math.pi) ** -0.5)
    padded, inner = pad(total, (_RUN - 1,) * 4, value=_BEYOND), slice(_RUN - 1, 1 - _RUN)
    changes, outside = _outside_runs(padded[:, inner], -1)
    outside, changes = outside & _outside_runs(padded[..., inner], -2)[1], changes[..., inner]
    is_drawing = 2 * outside.sum((1, 2), keepdim=True) < changes.sum((1, 2), keepdim=True)
    return (outside | is_drawing)[:, None, None]


def _outside_runs(x: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Where a padded x changes along an axis, and where its pixels are in no constant run."""

    def neighbours(y: Tensor, distance: int = 1) -> tuple[Tensor, Tensor]:
        length = y.shape[axis] - distance
        return y.narrow(axis, 0, length), y.narrow(axis, distance, length)

    changes = torch.sub(*neighbours(x)).bool()  # On a CPU, a comparison takes four times as long.
    breaks = or_(*neighbours(or_(*neighbours(changes))))
    return changes, and_(*neighbours(and_(*neighbours(breaks)), 2))
