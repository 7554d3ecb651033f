"""The joint Wiener filter on the patch matrices of all the sources.

In a block, output i has the patch matrix Yᵢ = Xᵢ + Eᵢ, less its row means. The noise E is white in
space, has the covariance Ψ between the outputs, and is free of every source. With Gᵢ = XᵢXᵢᵀ/M,

    X̂ = Y − (Ψ ⊗ I)·(diag(G₁, …, Gₛ) + Ψ ⊗ I)⁻¹·Y.

The first pass takes Gᵢ from the part of Yᵢ's spectrum that lies above the Marchenko-Pastur law of
the noise. The second takes it from the result of the first.

The patches are grouped in cells of 3×3 positions, and a block is 2×2 cells. Blocks overlap, so each
cell gets the mean of four filters.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._core.tensors import diagonal, gram, identity

_PATCH, CELL = 3, 3
_ROWS, _COLUMNS = _PATCH**2, (2 * CELL) ** 2
#: The side of the pixels under one block.
BLOCK_SIDE = 2 * CELL + _PATCH - 1
# One pass loses this many pixels on each side, where fewer than four blocks overlap.
_LOST = CELL + _PATCH - 1
#: `filtered` needs this many pixels around those that it returns.
MARGIN = 4 * CELL

# An eigenvalue counts as signal from 1.2 times the upper edge (1 + √(N/M))² of the noise's law.
_THRESHOLD = 1.2 * (1 + (_ROWS / _COLUMNS) ** 0.5) ** 2
_PURIFICATIONS = 3
# A matrix is raised by this many machine epsilons of its trace, so that it can be factorised.
_RIDGE = 8


class _Blocks(NamedTuple):
    """The patches of each cell, and the statistics of each block, on grids (down, across)."""

    patches: Tensor  # (cells down, cells across, s, 9, 9): a column for each position
    means: Tensor  # (down, across, s, 9, 1)
    grams: Tensor  # (down, across, s, 9, 9), of the patches less those means


def filtered(outputs: Tensor, unmixing: Tensor, variances: Tensor) -> Tensor:
    """Denoises outputs (s, h, w), and drops their `MARGIN`. Each side must be 2 modulo `CELL`.

    `variances` (p, h, w) are those of the channels' noise, which `unmixing` (s, p) has mixed.
    """
    blocks, noise = _blocks(outputs), _noise_covariances(unmixing, variances)
    pilot = _wiener(blocks, _signal_grams(blocks.grams, diagonal(noise)), noise)

    # The second grid is shifted against the first, which hides the pattern of either.
    height, width = (side - 4 * CELL for side in outputs.shape[-2:])
    inner = (..., slice(_LOST, _LOST + height), slice(_LOST, _LOST + width))
    noise = _noise_covariances(unmixing, variances[inner])
    pilot_grams = _blocks(pilot[:, :height, :width]).grams
    surplus = MARGIN - 2 * _LOST
    return _wiener(_blocks(outputs[inner]), pilot_grams, noise)[:, surplus:, surplus:]


def _blocks(images: Tensor) -> _Blocks:
    side = CELL + _PATCH - 1
    windows = images.unfold(1, side, CELL).unfold(2, side, CELL).permute(1, 2, 0, 3, 4)
    patches = (windows.flatten(-2) @ _patch_selection(images)).unflatten(-1, (_ROWS, -1))
    # Each cell is centred first, since rounding would hide the noise on bright pixels.
    cell_means = patches.mean(-1, keepdim=True)
    within_cells = _mean_of_four(gram(patches - cell_means)) / CELL**2
    corners = torch.cat(_corners(cell_means), -1)
    means = corners.mean(-1, keepdim=True)
    return _Blocks(patches, means, within_cells + gram(corners - means) / corners.shape[-1])


def _patch_selection(like: Tensor) -> Tensor:
    """The matrix (25, 81) of 0 and 1 that takes the pixels under a cell to its patch matrix."""
    side = CELL + _PATCH - 1
    pixels = torch.eye(side**2, dtype=like.dtype, device=like.device).view(-1, side, side)
    return pixels.unfold(1, CELL, 1).unfold(2, CELL, 1).flatten(1)


def _corners(grid: Tensor) -> list[Tensor]:
    return [grid[:-1, :-1], grid[:-1, 1:], grid[1:, :-1], grid[1:, 1:]]


def _mean_of_four(grid: Tensor) -> Tensor:
    """The means of 2×2 neighbours on the first two axes."""
    rows = grid[:-1].lerp(grid[1:], 0.5)
    return rows[:, :-1].lerp(rows[:, 1:], 0.5)


def _noise_covariances(unmixing: Tensor, variances: Tensor) -> Tensor:
    """Ψ = W·diag(v)·Wᵀ for each block, as (down, across, s, s)."""
    of_blocks = avg_pool2d(variances, BLOCK_SIDE, CELL).permute(1, 2, 0)
    return (unmixing * of_blocks[:, :, None]) @ unmixing.T


def _signal_grams(grams: Tensor, noise_variances: Tensor) -> Tensor:
    """Keeps the eigenvalues λ above τ = threshold·σ², and lets the others fade to 0.

    λ/(λ + τ) is above ½ just for those. McWeeny's iteration P ← 3P² − 2P³ takes it to the projector
    P on them, and the result is P·G·P. `eigh` would be slower, and its gradient is infinite where
    eigenvalues repeat, as in a flat block.
    """
    threshold = _THRESHOLD * noise_variances[..., None, None]
    eye = identity(grams)
    projector = eye - threshold * _inverse(grams + threshold * eye)
    for _ in range(_PURIFICATIONS):
        projector = projector @ projector @ (3 * eye - 2 * projector)
    return projector @ grams @ projector.mT


def _wiener(blocks: _Blocks, signal_grams: Tensor, noise: Tensor) -> Tensor:
    """The filtered images, less `_LOST` pixels on each side."""
    grid, count = noise.shape[:2], noise.shape[-1]
    covariance = noise.new_zeros(*grid, count, _ROWS, count, _ROWS)
    covariance.diagonal(0, 2, 4).copy_(signal_grams.movedim(2, -1))
    covariance.diagonal(0, 3, 5).add_(noise[..., None])
    precision = _inverse(covariance.view(*grid, count * _ROWS, -1))
    # These filters estimate the noise in the patches of all the outputs.
    filters = (noise @ precision.reshape(*grid, count, -1)).view(precision.shape)
    offsets = _mean_of_four(filters @ blocks.means.flatten(2, 3))
    patches = blocks.patches[1:-1, 1:-1].flatten(2, 3)
    clean = patches - (_mean_of_four(filters) @ patches - offsets)
    return _averaged_overlaps(clean.unflatten(2, (count, _ROWS)))


def _inverse(matrices: Tensor) -> Tensor:
    """The inverse of positive semidefinite matrices, which are raised so that it is finite."""
    limits = torch.finfo(matrices.dtype)
    entries = diagonal(matrices)
    ridge = _RIDGE * limits.eps * (entries.sum(-1, keepdim=True) + limits.eps)
    root = torch.linalg.cholesky_ex(matrices.diagonal_scatter(entries + ridge, 0, -2, -1)).L
    return torch.cholesky_inverse(root).mT


def _averaged_overlaps(patches: Tensor) -> Tensor:
    """(down, across, s, 9, 9) -> (s, h, w): the mean of the 9 patches at each inner pixel."""
    down, across, count = patches.shape[:3]
    side = CELL + _PATCH - 1
    windows = patches.flatten(-2) @ (_patch_selection(patches).T / _ROWS)
    size = (CELL * down + _PATCH - 1, CELL * across + _PATCH - 1)
    images = torch.nn.functional.fold(windows.view(down * across, -1).T, size, side, stride=CELL)
    edge = _PATCH - 1
    return images.view(count, *size)[:, edge:-edge, edge:-edge]
