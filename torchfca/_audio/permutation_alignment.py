"""Permutation alignment across frequencies, by the correlation of the sources' masks over time.

It follows Sawada, Araki and Makino (2011).
"""

from __future__ import annotations

from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .frequency_bands import octaves

_BAND = 0.2  # The width of a band in octaves.
# The forgetting factor of the centroids, which accumulate the activity of the bands above.
_MEMORY = 0.7
# The top band has no centroids yet, so a small multiple of its top bin's activity starts them.
_SEED = 0.01
_ROUNDS = 3


def align_permutations(masks: Tensor, sample_rate: float) -> Tensor:
    """The permutation (frequencies, s) that aligns `masks` (frequencies, s, frames) across bins.

    It works from the top band down, since closely spaced microphones resolve directions best at
    high frequencies.
    """
    activity = normalize(masks - masks.mean(2, keepdim=True), dim=2)
    band_of_each = (octaves(len(masks), sample_rate, torch.device("cpu")) / _BAND).long()
    sizes = band_of_each.unique_consecutive(return_counts=True)[1].tolist()
    above, orders = torch.zeros_like(activity[0]), []
    for band in reversed(activity.split(sizes)):
        pattern = above + _SEED * band[-1]
        for _ in range(_ROUNDS):
            order = _matched(band, pattern)
            pattern = _MEMORY * above + reordered(band, order).mean(0)
        above = pattern
        orders.append(order)
    return torch.cat(orders[::-1])


def reordered(values: Tensor, order: Tensor) -> Tensor:
    """Permutes the sources of (frequencies, s, ...) at each frequency by its own `order`."""
    return values[torch.arange(len(values), device=values.device)[:, None], order]


def _matched(activity: Tensor, patterns: Tensor) -> Tensor:
    """The permutation (frequencies, s) that best matches the centroids (s, frames),
    by pair swaps.
    """
    similarity = normalize(patterns, dim=-1) @ activity.mT  # (frequencies, patterns, outputs)
    frequencies, count = similarity.shape[:2]
    chosen = [similarity.new_full((frequencies, 1), k, dtype=torch.long) for k in range(count)]
    sweeps = 1 if count == 2 else 2
    for i, j in list(combinations(range(count), 2)) * sweeps:
        advantage = similarity[:, i] - similarity[:, j]
        swap = advantage.gather(1, chosen[j]) > advantage.gather(1, chosen[i])
        chosen[i], chosen[j] = chosen[j].where(swap, chosen[i]), chosen[i].where(swap, chosen[j])
    return torch.cat(chosen, 1)
