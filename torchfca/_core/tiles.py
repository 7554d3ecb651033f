"""Tiles: small blocks of an embedding, in each of which a source has an energy of its own."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .linalg import cholesky_whitening
from .tensors import diagonal, off_diagonal, squared

TILE_SIDE = 4
_SHAPE = (TILE_SIDE, TILE_SIDE)
# A tile with less than this share of the mean energy is blank: silence, or a flat border.
_BLANK = 1e-12
#: Added to every tile's energy, as a share of the mean, so that no flat tile can take over.
FLOOR = 1e-4
#: Energies are estimated from 16 entries, which makes the noise's gain come out too low by this.
NOISE_CORRECTION = 1.5


def tile_view(x: Tensor, shape: tuple[int, int] = _SHAPE) -> Tensor:
    """Cuts (..., N, M) into a view (..., down, across, height, width), without the ragged edges.

    A matrix with too few rows gets flatter tiles with as many entries.
    """
    height = min(shape[0], x.shape[-2])
    width = min(shape[0] * shape[1] // height, x.shape[-1])
    down, across = x.shape[-2] // height, x.shape[-1] // width
    if (down * height, across * width) != x.shape[-2:]:
        x = x[..., : down * height, : across * width]
    return x.unflatten(-1, (across, width)).unflatten(-3, (down, height)).transpose(-3, -2)


def real_tile_view(x: Tensor, shape: tuple[int, int] = _SHAPE) -> Tensor:
    """`tile_view` as real numbers: (..., down, across, parts, height, width).

    Complex input has two parts, real and imaginary, and its tiles have half as many rows. So a
    tile holds the same number of real entries either way.
    """
    if not x.is_complex():
        return tile_view(x, shape).unsqueeze(-3)
    tiles = tile_view(x.resolve_conj(), (max(shape[0] // 2, 1), shape[1]))
    return torch.view_as_real(tiles).movedim(-1, -3)


def split_tiles(x: Tensor, shape: tuple[int, int] = _SHAPE) -> Tensor:
    """(..., N, M) -> real (..., entries, tiles), with the tiles in reading order."""
    entries_first = real_tile_view(x, shape).movedim((-5, -4), (-2, -1))
    return entries_first.flatten(-2).flatten(-4, -2)


def real_tiles(x: Tensor, shape: tuple[int, int] = _SHAPE) -> Tensor:
    """(a, b, [planes], N, M) -> (a, b, entries, tiles), one plane after another."""
    tiles = split_tiles(x, shape)
    return tiles if x.ndim == 4 else tiles.transpose(2, 3).flatten(3)


def mean_covariance(tiles: Tensor, tile_weights: Tensor | float) -> Tensor:
    """(p, entries, tiles) -> (p, p), in double precision, for tile weights that sum to 1."""
    products = (tiles * tile_weights).flatten(1) @ tiles.flatten(1).T
    return products.double() / tiles.shape[1]


def tile_whitening(
    covariance: Tensor, ridge: float = 1e-6, least: Tensor | float = 1e-20
) -> tuple[Tensor, Tensor]:
    """The whitening and coloring matrices for the mean covariance (..., p, p) of tiles.

    White channels are no longer white after an embedding. The covariance is raised by `ridge` times
    its mean variance, and by `least`, which keeps it invertible on blank data.
    """
    mean_variance = diagonal(covariance).mean(-1)[..., None, None]
    return cholesky_whitening(covariance, ridge * mean_variance + least)


def energies(tiles: Tensor) -> Tensor:
    """(..., entries, tiles) -> (..., tiles)."""
    entries = tiles.shape[-2]
    return squared(tiles).squeeze(-2) if entries == 1 else squared(tiles).sum(-2) / entries


def condensed(tiles: Tensor) -> Tensor:
    """(..., p, entries, tiles) -> the same covariances, in only p entries if p is small.

    The entries are the columns of each covariance's Cholesky factor.
    """
    count, entries = tiles.shape[-3:-1]
    if 2 * count > entries:
        return tiles.contiguous()
    # Matrix products and factorisations this small would be mostly overhead.
    first, *others = tiles.unsqueeze(-3).unbind(-2)
    sums = first * first.transpose(-3, -2).conj()
    for entry in others:
        sums = sums.addcmul(entry, entry.transpose(-3, -2).conj())
    limits, trace = torch.finfo(tiles.dtype), sums.diagonal(0, -3, -2).real.sum(-1)
    ridge = 4 * limits.eps * trace[..., None, None, :] + limits.tiny**0.5  # covers the rounding
    columns: list[Tensor] = []
    for k, column in enumerate(sums.split(1, -2)):
        for earlier in columns:
            column = column.addcmul(earlier, earlier.narrow(-3, k, 1).conj(), value=-1)
        columns.append(column * (column.narrow(-3, k, 1).real.clamp(min=0) + ridge).rsqrt())
    return torch.cat(columns, -2) * (count / entries) ** 0.5


def pair_sums(first: Tensor, second: Tensor) -> Tensor:
    """(s, entries, tiles) twice -> (pairs, tiles): Σ firstᵢ·secondⱼ for i < j, row by row."""
    return torch.cat([(first[i] * second[i + 1 :]).sum(1) for i in range(len(first) - 1)])


def live_tiles(energy: Tensor, mean_energy: Tensor) -> Tensor:
    """1 for each tile that is not blank. Blank tiles say nothing of the mixing or the noise."""
    return (energy >= _BLANK * mean_energy).to(energy.dtype)


def stationarity(mean_energy: Tensor, mean_precision: Tensor) -> Tensor:
    """1 for a source with the same energy in all tiles, and near 0 if that varies."""
    return (mean_energy * mean_precision).clamp(min=1) ** -2  # the product is 0 with no tiles


def noise_weights(stationarity: Tensor) -> Tensor:
    """(..., s) -> (..., s, s). A steady source's leak looks like noise, so it gets no weight."""
    varying = 1 - stationarity
    return off_diagonal(varying[..., None] * varying[..., None, :])


@dataclass(frozen=True)
class TileMoments:
    """Means over tiles, where e is a source's energy in a tile and c is two sources' covariance."""

    log_energy: Tensor  # (..., s): log eᵢ
    energy: Tensor  # (..., s): eᵢ
    precision: Tensor  # (..., s): 1 / eᵢ
    quiet_covariance: Tensor  # (..., s, s): cᵢⱼ / (eᵢ·eⱼ)
    quiet_weight: Tensor  # (..., s, s): 1 / (eᵢ·eⱼ)

    def negative_log_likelihood(self) -> Tensor:
        """Per entry, without the volume term: the sources' entropies, less what noise explains."""
        weights = NOISE_CORRECTION * noise_weights(stationarity(self.energy, self.precision))
        gains = weights * squared(self.quiet_covariance) / self.quiet_weight
        return self.log_energy.sum(-1) / 2 - gains.sum((-2, -1)) / 4
