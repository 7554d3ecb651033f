"""Permutation alignment across frequencies, by the correlation of the sources' masks over time.

It follows Sawada, Araki and Makino (2011).
"""

from __future__ import annotations

from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .frequency_bands import band_sizes

_BAND = 0.2  # The width of a band in octaves.
# The forgetting factor of the centroids, which accumulate the activity of the bands above.
_MEMORY = 0.7
# The top band has no centroids yet, so a small multiple of its top bin's activity starts them.
_SEED = 0.01
_ROUNDS = 3


def align_permutations(masks: Tensor, frame_weights: Tensor, sample_rate: float) -> Tensor:
    """The permutations (..., frequencies, s) that align `masks` (..., frequencies, s, frames).

    It works from the top band down, since closely spaced microphones resolve directions best at
    high frequencies. The `frame_weights` sum to 1, and are 0 for frames that do not count.
    """
    masks = masks.detach()
    centered = masks - (masks * frame_weights).sum(-1, keepdim=True)
    activity = normalize(centered * (frame_weights > 0), dim=-1)
    bands = activity.split(band_sizes(masks.shape[-3], _BAND, sample_rate), -3)
    above, orders = torch.zeros_like(activity[..., :1, :, :]), []
    for band in reversed(bands):
        centroids = above + _SEED * band[..., -1:, :, :]
        for _ in range(_ROUNDS):
            order = _match_centroids(band, centroids)
            centroids = _MEMORY * above + reordered(band, order).mean(-3, keepdim=True)
        above = centroids
        orders.append(order)
    return torch.cat(orders[::-1], -2)


def reordered(values: Tensor, order: Tensor) -> Tensor:
    """Permutes the rows of each matrix of (..., s, frames) by its own `order` (..., s)."""
    count = order.shape[-1]
    first_rows = torch.arange(0, order.numel(), count, device=order.device)
    rows = order.reshape(-1, count) + first_rows[:, None]
    return values.flatten(0, -2).index_select(0, rows.flatten()).view(values.shape)


def _match_centroids(activity: Tensor, centroids: Tensor) -> Tensor:
    """The permutations (..., frequencies, s) that best match the centroids, by pair swaps."""
    # (..., frequencies, outputs, centroids)
    similarity = activity.flatten(-3, -2) @ normalize(centroids, dim=-1).squeeze(-3).mT
    similarity = similarity.unflatten(-2, activity.shape[-3:-1])
    count = similarity.shape[-1]
    first = similarity.new_zeros(*similarity.shape[:-2], 1, dtype=torch.long)
    chosen = [first + output for output in range(count)]
    sweeps = 1 if count == 2 else 2
    for i, j in list(combinations(range(count), 2)) * sweeps:
        advantage = similarity[..., i] - similarity[..., j]
        swap = advantage.gather(-1, chosen[j]) > advantage.gather(-1, chosen[i])
        chosen[i], chosen[j] = chosen[j].where(swap, chosen[i]), chosen[i].where(swap, chosen[j])
    return torch.cat(chosen, -1)
