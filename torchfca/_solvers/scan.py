"""The tiled likelihood of two real sources, by trying all angles at once."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_ANGLES, _NEAR_ANGLES = 48, 25


def scan_pair(tiles: Tensor, shares: Tensor, floors: tuple[float, ...]) -> Tensor:
    """(2, entries, tiles) and (1, tiles) -> weights (2, 2). Each later floor looks more closely."""
    first, second = tiles
    terms = torch.stack([first * first, second * second, 2 * first * second]).mean(1)
    step = math.pi / _ANGLES
    angles = (step * torch.arange(_ANGLES, dtype=tiles.dtype, device=tiles.device)).expand(2, -1)
    offsets = torch.linspace(-1, 1, _NEAR_ANGLES, dtype=tiles.dtype, device=tiles.device)
    for floor in floors:
        cos, sin = angles.cos(), angles.sin()
        energy = torch.stack([cos * cos, sin * sin, cos * sin], -1) @ terms
        entropies = energy.clamp_(min=0).add_(floor).log_() @ shares[0]
        volumes = (angles[0, :, None] - angles[1]).sin().square().log()
        best = (entropies[0, :, None] + entropies[1] - volumes).argmin()
        count = angles.shape[1]
        found = angles.gather(1, torch.stack([best // count, best % count])[:, None])
        angles, step = found + step * offsets, 3 * step / (_NEAR_ANGLES - 1)
    return torch.cat([found.cos(), found.sin()], 1).double()
