"""Tiles: small blocks of embedded data, within which each source has a constant variance.

A source's energy in a tile is the mean square of its entries there.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .tensors import squared

TILE_SIDE = 4
TILE_SHAPE = (TILE_SIDE, TILE_SIDE)


def tile_view(x: Tensor, shape: tuple[int, int] = TILE_SHAPE) -> Tensor:
    """Cuts (..., N, M) into a view (..., down, across, height, width), without the ragged edges.

    A matrix with too few rows gets flatter tiles with as many entries.
    """
    height = min(shape[0], x.shape[-2])
    width = min(shape[0] * shape[1] // height, x.shape[-1])
    down, across = x.shape[-2] // height, x.shape[-1] // width
    if (down * height, across * width) != x.shape[-2:]:
        x = x[..., : down * height, : across * width]
    return x.unflatten(-1, (across, width)).unflatten(-3, (down, height)).transpose(-3, -2)


def real_tile_view(x: Tensor, shape: tuple[int, int] = TILE_SHAPE) -> Tensor:
    """`tile_view` as real numbers: (..., down, across, parts, height, width).

    Complex input has two parts, real and imaginary, and its tiles have half as many rows. So a
    tile holds the same number of real entries either way.
    """
    if not x.is_complex():
        return tile_view(x, shape).unsqueeze(-3)
    tiles = tile_view(x.resolve_conj(), (max(shape[0] // 2, 1), shape[1]))
    return torch.view_as_real(tiles).movedim(-1, -3)


def split_tiles(x: Tensor, shape: tuple[int, int] = TILE_SHAPE) -> Tensor:
    """(..., N, M) -> real (..., entries, tiles), with the tiles in reading order."""
    entries_first = real_tile_view(x, shape).movedim((-5, -4), (-2, -1))
    return entries_first.flatten(-2).flatten(-4, -2)


def real_tiles(x: Tensor, shape: tuple[int, int] = TILE_SHAPE) -> Tensor:
    """(a, b, [planes], N, M) -> (a, b, entries, tiles), one plane after another."""
    tiles = split_tiles(x, shape)
    return tiles if x.ndim == 4 else tiles.transpose(2, 3).flatten(3)


def energies(tiles: Tensor) -> Tensor:
    """The mean square of each tile: (..., entries, tiles) -> (..., tiles)."""
    entries = tiles.shape[-2]
    return squared(tiles).squeeze(-2) if entries == 1 else squared(tiles).sum(-2) / entries


def pair_sums(first: Tensor, second: Tensor) -> Tensor:
    """Σ firstᵢ·secondⱼ in each tile, for i < j: (B, s, entries, tiles) -> (B, pairs, tiles)."""
    members = range(1, first.shape[1])
    return torch.cat([(first[:, i - 1 : i] * second[:, i:]).sum(2) for i in members], 1)
