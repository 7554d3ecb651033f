"""A start for the log-det contrast, from a grid search over the rotation of two sources."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..contrasts import LogDet
from .gram_products import Grams

# The number of rotations that are tried over 90°, and of the matrix rows that score them.
_ROTATIONS, _ROWS = 24, 40
# The number of matrices of a stack that score them.
_MATRICES = 32
_ANGLE_STEP = math.pi / 2 / _ROTATIONS


def scan_rotation(grams: Grams, start: Tensor, contrast: LogDet) -> Tensor:
    """The grid search for the log-det contrast, on a few rows. A good `start` is kept as it is."""
    few = grams.thinned(_ROWS, _MATRICES)
    rows = (all_rotations(start) @ start[:, None]).flatten(1, 2)
    values = (
        contrast.value_of_grams(few.mixture_grams(rows), few.columns)
        .view(len(start), _ROTATIONS, -1)
        .sum(-1)
    )
    best = values.argmin(1, keepdim=True)
    before, least, after = (values.gather(1, (best + k) % _ROTATIONS).double() for k in (-1, 0, 1))
    # The vertex of the parabola through the three values.
    vertex = ((before - after) / (2 * (before + after - 2 * least))).nan_to_num()
    return _rotations((_ANGLE_STEP * (best + vertex) * (best != 0))[:, 0]) @ start


def all_rotations(like: Tensor) -> Tensor:
    return _rotations(_ANGLE_STEP * torch.arange(_ROTATIONS, dtype=like.dtype, device=like.device))


def _rotations(angles: Tensor) -> Tensor:
    cos, sin = angles.cos(), angles.sin()
    return torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))
