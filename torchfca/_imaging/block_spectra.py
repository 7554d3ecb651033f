"""The cosine spectra of 8×8 blocks, from which the noise is measured."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import cosine_basis

#: The side of a block. It is that of JPEG's blocks.
SIDE = 8


def pixel_blocks(images: Tensor) -> Tensor:
    """(..., H, W) -> a view (..., down, across, 8, 8), without the ragged edges."""
    return images.unfold(-2, SIDE, SIDE).unfold(-2, SIDE, SIDE)


def block_spectra(blocks: Tensor) -> Tensor:
    """(..., 8, 8) -> (..., 64): the orthonormal cosine coefficients, the mean first."""
    cosines = cosine_basis(SIDE, blocks)
    return blocks.flatten(-2) @ torch.kron(cosines, cosines).T


def frequencies(device: torch.device) -> Tensor:
    """(64,): the sum of each coefficient's vertical and horizontal frequency, from 0 to 14."""
    index = torch.arange(SIDE, device=device)
    return (index[:, None] + index).flatten()


def sampled_blocks(images: Tensor, wanted: int) -> Tensor:
    """An evenly spread sample (..., n, 8, 8) of the blocks of (..., slices, H, W)."""
    blocks = pixel_blocks(images)
    slices, down, across = blocks.shape[-5:-2]
    total = slices * down * across
    count = min(total, wanted)
    chosen = torch.arange(count, device=images.device) * total // count
    return blocks[..., chosen // (down * across), chosen // across % down, chosen % across, :, :]
