"""Permutation alignment across frequencies, by the correlation of the sources' masks over time.

It follows Sawada, Araki and Makino (2011).
"""

from __future__ import annotations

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
    partners = _swap_partners(masks.shape[-2], masks.device)
    above, orders = torch.zeros_like(activity[..., :1, :, :]), []
    for band in reversed(bands):
        centroids = above + _SEED * band[..., -1:, :, :]
        for _ in range(_ROUNDS):
            order = _match_centroids(band, centroids, partners)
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


def _swap_partners(count: int, device: torch.device) -> Tensor:
    """(steps, s): the place with which each place may swap at each step, or itself if none.

    A sweep visits all pairs i < j in lexical order. Pairs with the same sum i + j are disjoint, so
    they share a step, and the next sweep can begin s steps after the last.
    """
    sweeps = 1 if count == 2 else 2
    largest_sum = 2 * count - 3
    steps = torch.arange(largest_sum + (sweeps - 1) * count, device=device)[:, None] + 1
    places = torch.arange(count, device=device)
    partners = (steps - places) % count
    delays = steps - (places + partners)
    return partners.where((delays >= 0) & (delays < sweeps * count), places)


def _match_centroids(activity: Tensor, centroids: Tensor, partners: Tensor) -> Tensor:
    """The permutations (..., frequencies, s) that best match the centroids, by pair swaps."""
    # (..., frequencies, outputs, centroids)
    similarity = activity.flatten(-3, -2) @ normalize(centroids, dim=-1).squeeze(-3).mT
    similarity = similarity.unflatten(-2, activity.shape[-3:-1])
    # For each step: how much better an output suits a place than it suits that place's partner.
    advantages = similarity.unsqueeze(-2) - similarity[..., partners]
    places = torch.arange(similarity.shape[-1], device=similarity.device)
    chosen = places.expand_as(similarity[..., :1, :])
    for advantage, partner in zip(advantages.unbind(-2), partners, strict=True):
        swapped = chosen[..., partner]
        is_better = advantage.gather(-2, swapped) > advantage.gather(-2, chosen)
        chosen = swapped.where(is_better, chosen)
    return chosen.squeeze(-2)
