"""A start for the joint method, from grid searches over the angles of two sources."""

from __future__ import annotations

from itertools import combinations

from torch import Tensor

from .._fca.angle_search import all_rotations
from ..contrasts._classical import EntryEntropy


def scan_planes(entries: Tensor, weights: Tensor, members: list[int]) -> Tensor:
    """Rotates each pair of `members` to its lowest classical entropy on white entries (s, n)."""
    rotations, weights = all_rotations(weights), weights.clone()
    for pair in map(list, combinations(members, 2)):
        rotated = rotations @ weights[pair]
        entropies = EntryEntropy()((rotated.to(entries.dtype) @ entries)[..., None, :])
        weights[pair] = rotated[entropies.sum(-1).argmin()]
    return weights
