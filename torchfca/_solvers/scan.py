"""The tiled likelihood of two real sources, by trying all angles at once."""

from __future__ import annotations

import math

import torch
from torch import Tensor

_ANGLES, _NEAR_ANGLES = 48, 25


def scan_pair(tiles: Tensor, shares: Tensor, floors: tuple[float, ...]) -> Tensor:
    """(2, entries, tiles) and (1, tiles) -> weights (2, 2). Each later floor looks more closely."""
    covariances = (tiles[:, None] * tiles).mean(2).flatten(0, 1)
    step, quarter_turn = math.pi / _ANGLES, tiles.new_tensor([0, math.pi / 2])
    angles = (step * torch.arange(_ANGLES, dtype=tiles.dtype, device=tiles.device))[None]
    offsets = torch.linspace(-1, 1, _NEAR_ANGLES, dtype=tiles.dtype, device=tiles.device)
    for floor in floors:
        rows = (angles[..., None] - quarter_turn).cos()
        energy = (rows[..., None] * rows[..., None, :]).flatten(-2) @ covariances
        entropies = energy.clamp_(min=0).add_(floor).log_() @ shares[0]
        volumes = (angles[0, :, None] - angles[-1]).sin_().square_().log_()
        best, count = (entropies[0, :, None] + entropies[-1] - volumes).argmin(), angles.shape[1]
        places = torch.stack([best // count, best % count])[:, None]
        found = angles.expand(2, -1).gather(1, places)
        angles, step = found.add(offsets, alpha=step), 3 * step / (_NEAR_ANGLES - 1)
    return (found - quarter_turn).cos().double()
