"""Chooses the blocks of an image or a signal that say most about the mixing."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.linalg import regularized_whitening
from .._core.sampling import GOLDEN
from .._core.tensors import in_double, real_view

# The leverage is computed for at most this many windows, unless more are wanted.
_MAX_CANDIDATES = 1 << 15


def sample_windows(windows: Tensor, wanted: int, excluded: Tensor | None = None) -> Tensor:
    """(problems, p, planes, down, across, h, w) -> (problems, p, at most `wanted`, h, w).

    It copies only a bounded number of evenly spread candidates. Among those, it draws by priority
    sampling, with each window's leverage as its weight. So flat windows are passed over,
    and a source that fills only a small part of the data is still found.

    `excluded` holds the same windows of a mask, with one channel. A window in which that mask is
    not zero is made flat, unless its problem has no other windows.
    """
    most = max(_MAX_CANDIDATES, wanted)
    candidates = _spread_evenly(windows, most)
    if excluded is not None:
        is_excluded = _spread_evenly(excluded, most).flatten(-2).any(-1)
        is_kept = ~is_excluded | is_excluded.all(-1, keepdim=True)
        candidates = candidates * is_kept[..., None, None]
    count = candidates.shape[2]
    if count <= wanted:
        return candidates
    priorities = _leverage(candidates) / _low_discrepancy(count, windows.device)
    chosen = priorities.topk(wanted).indices.sort().values
    return candidates.take_along_dim(chosen[:, None, :, None, None], 2)


def _spread_evenly(windows: Tensor, most: int) -> Tensor:
    """One window from each of `most` equal runs, at a varying place so that no period is shared."""
    grid = windows.shape[2:5]
    count = grid.numel()
    if count <= most:
        return windows.flatten(2, 4)
    runs = torch.arange(most, device=windows.device)
    starts = runs * count // most
    offsets = ((1 - _low_discrepancy(most, windows.device)) * (count // most)).long()
    plane, row, column = torch.unravel_index(starts + offsets, grid)
    return windows[:, :, plane, row, column]


def _leverage(windows: Tensor) -> Tensor:
    """(problems, p, K, h, w) -> (problems, K): tr(C⁻¹·Cₖ), which does not depend on the mixing.

    Cₖ is the covariance of the channels within window k, and C is the sum of all Cₖ.
    """
    samples = in_double(windows.flatten(-2))
    centered = real_view(samples - samples.mean(-1, keepdim=True))
    flat = centered.flatten(2)
    white = regularized_whitening(flat) @ flat
    return white.view_as(centered).norm(dim=-1).square().sum(1)


def _low_discrepancy(count: int, device: torch.device) -> Tensor:
    """Numbers in (0, 1] that stand in for uniform draws, and are the same on every device."""
    return 1 - torch.arange(count, dtype=torch.float64, device=device) * GOLDEN % 1
