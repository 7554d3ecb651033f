"""Starts for the tiled and the joint method, from grid searches over the angles of two sources."""

from __future__ import annotations

import math
from itertools import combinations

import torch
from torch import Tensor

from .._fca.angle_search import all_rotations
from ..contrasts._classical import EntryEntropy

# The number of angles that are tried over 180°, and then around the best one.
_ANGLES, _NEAR_ANGLES = 48, 25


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


def scan_planes(entries: Tensor, weights: Tensor, members: list[int]) -> Tensor:
    """Rotates each pair of `members` to its lowest classical entropy on white entries (s, n)."""
    rotations, weights = all_rotations(weights), weights.clone()
    for pair in map(list, combinations(members, 2)):
        rotated = rotations @ weights[pair]
        entropies = EntryEntropy()((rotated.to(entries.dtype) @ entries)[..., None, :])
        weights[pair] = rotated[entropies.sum(-1).argmin()]
    return weights
