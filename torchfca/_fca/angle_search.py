"""Starting points from a grid search over the rotation angle of a pair of sources."""

from __future__ import annotations

import math
from itertools import combinations

import torch
from torch import Tensor

from ..contrasts import LogDet
from ..contrasts._classical import EntryEntropy
from .gram_products import Grams

# The number of angles that are tried over 180°, and then around the best one.
_ANGLES, _NEAR_ANGLES = 48, 25
# The number of rotations that are tried over 90°, and of the matrix rows that score them.
_ROTATIONS, _ROWS = 24, 40
# The number of matrices of a stack that score them.
_MATRICES = 32
_ANGLE_STEP = math.pi / 2 / _ROTATIONS


def scan_pair(tiles: Tensor, tile_weights: Tensor, floors: tuple[float, ...]) -> Tensor:
    """The grid search for the tiled likelihood: tiles (2, entries, tiles) -> weights (2, 2).

    For rows (cos θ, sin θ), twice the objective is Σ⟨log(energy + floor)⟩ − log sin²(θ₁ − θ₂). So
    the entropies of n angles give all n² pairs. Each later floor looks more closely.
    """
    covariances = (tiles[:, None] * tiles).mean(2).flatten(0, 1)
    step, right_angle = math.pi / _ANGLES, tiles.new_tensor([0, math.pi / 2])
    # At first both rows share one list of angles. Later each has its own.
    angles = (step * torch.arange(_ANGLES, dtype=tiles.dtype, device=tiles.device))[None]
    offsets = torch.linspace(-1, 1, _NEAR_ANGLES, dtype=tiles.dtype, device=tiles.device)
    for floor in floors:
        rows = (angles[..., None] - right_angle).cos()
        energy = (rows[..., None] * rows[..., None, :]).flatten(-2) @ covariances
        entropies = energy.clamp_(min=0).add_(floor).log_() @ tile_weights[0]
        volumes = (angles[0, :, None] - angles[-1]).sin_().square_().log_()
        objective = entropies[0, :, None] + entropies[-1] - volumes

        best, count = objective.argmin(), angles.shape[1]
        places = torch.stack([best // count, best % count])[:, None]
        found = angles.expand(2, -1).gather(1, places)
        angles = found.add(offsets, alpha=step)
        spacing = 2 * step / (_NEAR_ANGLES - 1)
        step = 1.5 * spacing  # The next grid extends a little beyond the neighbouring angles.
    return (found - right_angle).cos().double()


def scan_rotation(grams: Grams, start: Tensor, contrast: LogDet) -> Tensor:
    """The grid search for the log-det contrast, on a few rows. A good `start` is kept as it is."""
    few = grams.thinned(_ROWS, _MATRICES)
    rows = (_all_rotations(start) @ start[:, None]).flatten(1, 2)
    values = (
        contrast.value_of_grams(few.of(rows), few.columns).view(len(start), _ROTATIONS, -1).sum(-1)
    )
    best = values.argmin(1, keepdim=True)
    before, least, after = (values.gather(1, (best + k) % _ROTATIONS).double() for k in (-1, 0, 1))
    # The vertex of the parabola through the three values.
    vertex = ((before - after) / (2 * (before + after - 2 * least))).nan_to_num()
    return _rotations((_ANGLE_STEP * (best + vertex) * (best != 0))[:, 0]) @ start


def scan_planes(entries: Tensor, weights: Tensor, members: list[int]) -> Tensor:
    """Rotates each pair of the `members` to its lowest classical entropy,
    on white entries (s, n).
    """
    rotations, weights = _all_rotations(weights), weights.clone()
    for pair in map(list, combinations(members, 2)):
        rotated = rotations @ weights[pair]
        entropies = EntryEntropy()((rotated.to(entries.dtype) @ entries)[..., None, :])
        weights[pair] = rotated[entropies.sum(-1).argmin()]
    return weights


def _all_rotations(like: Tensor) -> Tensor:
    return _rotations(_ANGLE_STEP * torch.arange(_ROTATIONS, dtype=like.dtype, device=like.device))


def _rotations(angles: Tensor) -> Tensor:
    cos, sin = angles.cos(), angles.sin()
    return torch.stack([cos, sin, -sin, cos], -1).unflatten(-1, (2, 2))
