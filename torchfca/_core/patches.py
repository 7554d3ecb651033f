"""Patch matrices: small matrices whose columns are neighbouring patches of an image or a signal."""

from __future__ import annotations

import torch
from torch import Tensor

from .precision import full_precision
from .tensors import at_least_single, cosine_basis


def downsampled(x: Tensor, factors: tuple[int, int]) -> Tensor:
    """(..., H, W) -> the means of blocks of this shape. `avg_pool2d` refuses complex input."""
    if factors == (1, 1):
        return x
    down, across = factors
    x = x if x.is_floating_point() else at_least_single(x)
    return x.unfold(-2, down, down).unfold(-2, across, across).mean((-2, -1))


def block_windows(x: Tensor, patch: tuple[int, int], block: tuple[int, int]) -> Tensor:
    """The samples under each block of patches, as a view.

    (..., H, W) -> (..., down, across, h, w), where a window's side is block + patch − 1. The blocks
    do not overlap, and ragged edges are left out. A block shrinks to fit a small input.
    """
    for patch_side, block_side in zip(patch, block, strict=True):
        # Each call to unfold appends an axis, so the axis to cut is always the last but one.
        window_side = min(block_side + patch_side - 1, x.shape[-2])
        x = x.unfold(-2, window_side, block_side)
    return x


def patch_matrices(windows: Tensor, patch: tuple[int, int]) -> Tensor:
    """Each window's patches, as columns of their cosine coefficients without the constant one.

    (..., h, w) -> (..., N, M), with N = the samples of a patch − 1, and M = the patches.
    """
    height, width = patch
    precise = at_least_single(windows)
    # Gathering by index is several times as fast as copying an unfolded view.
    places = torch.arange(windows.shape[-2] * windows.shape[-1], device=windows.device)
    places = places.view(windows.shape[-2:]).unfold(0, height, 1).unfold(1, width, 1)
    places = places.flatten(0, 1).flatten(1).T  # (samples of a patch, patches)
    samples = precise.flatten(-2)
    columns = samples.gather(-1, places.flatten().expand(*samples.shape[:-1], -1))
    across = cosine_basis(width, precise)
    cosines = torch.kron(across if height == width else cosine_basis(height, precise), across)
    with full_precision(windows.device):
        matrices = cosines[1:] @ columns.unflatten(-1, places.shape)
    return matrices.to(windows.dtype) if windows.is_floating_point() else matrices
