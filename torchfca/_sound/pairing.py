"""Which output at one frequency belongs with which at another (Sawada, Araki and Makino, 2011)."""

from __future__ import annotations

from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .bands import octaves, over_octaves

_BAND = 0.2  # octaves
_MEMORY = 0.7


def pairing(shares: Tensor, sample_rate: float) -> Tensor:
    """The order (frequencies, s) in which `shares` (frequencies, s, frames) rise and fall together.

    It works down from the top, since close microphones tell directions apart best up there.
    """
    activity = normalize(shares - shares.mean(2, keepdim=True), dim=2)
    bands = (octaves(len(shares), sample_rate, torch.device("cpu")) / _BAND).long()
    above, orders = torch.zeros_like(activity[0]), []
    for band in reversed(activity.split(bands.unique_consecutive(return_counts=True)[1].tolist())):
        pattern = above + 0.01 * band[-1]
        for _ in range(3):
            order = _matched(band, pattern)
            pattern = _MEMORY * above + reordered(band, order).mean(0)
        above = pattern
        orders.append(order)
    order = torch.cat(orders[::-1])
    for width in (1.0, 0.3):
        order = _matched(activity, over_octaves(reordered(activity, order), width, sample_rate))
    return order


def reordered(values: Tensor, order: Tensor) -> Tensor:
    return values[torch.arange(len(values), device=values.device)[:, None], order]


def _matched(activity: Tensor, patterns: Tensor) -> Tensor:
    """The output for each pattern, by swapping pairs for as long as that can help."""
    likeness = normalize(patterns, dim=-1) @ activity.mT
    count = likeness.shape[1]
    chosen = [likeness.new_full((len(likeness), 1), k, dtype=torch.long) for k in range(count)]
    for i, j in list(combinations(range(count), 2)) * min(count - 1, 2):
        advantage = likeness[:, i] - likeness[:, j]
        swap = advantage.gather(1, chosen[j]) > advantage.gather(1, chosen[i])
        chosen[i], chosen[j] = chosen[j].where(swap, chosen[i]), chosen[i].where(swap, chosen[j])
    return torch.cat(chosen, 1)
