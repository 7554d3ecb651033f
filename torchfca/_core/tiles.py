"""Tiles: small blocks of embedded data, within which each source has a constant variance.

A source's energy in a tile is the mean square of its entries there.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .linalg import cholesky_whitening
from .tensors import diagonal, off_diagonal, squared

TILE_SIDE = 4
_SHAPE = (TILE_SIDE, TILE_SIDE)
# A tile with less than this fraction of the mean energy is blank, as in silence or a flat border.
_BLANK = 1e-12
#: This fraction of the mean energy is added to every tile's, so that flat tiles cannot dominate.
FLOOR = 1e-4
#: With energies estimated from only 16 entries, the noise term comes out too small by this factor.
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
    """The mean square of each tile: (..., entries, tiles) -> (..., tiles)."""
    entries = tiles.shape[-2]
    return squared(tiles).squeeze(-2) if entries == 1 else squared(tiles).sum(-2) / entries


def condensed(tiles: Tensor) -> Tensor:
    """Compresses tiles (..., p, entries, tiles) to p entries with the same covariances.

    It does so only for small p.

    The new entries are the columns of the Cholesky factor of each tile's covariance.
    """
    count, entries = tiles.shape[-3:-1]
    if 2 * count > entries:
        return tiles.contiguous()
    # The factorisation is written out, since library calls on such small matrices are mostly
    # overhead.
    first, *others = tiles.unsqueeze(-3).unbind(-2)
    sums = first * first.transpose(-3, -2).conj()
    for entry in others:
        sums = sums.addcmul(entry, entry.transpose(-3, -2).conj())
    limits, trace = torch.finfo(tiles.dtype), sums.diagonal(0, -3, -2).real.sum(-1)
    # It covers the rounding error.
    ridge = 4 * limits.eps * trace[..., None, None, :] + limits.tiny**0.5
    columns: list[Tensor] = []
    for k, column in enumerate(sums.split(1, -2)):
        for earlier in columns:
            column = column.addcmul(earlier, earlier.narrow(-3, k, 1).conj(), value=-1)
        columns.append(column * (column.narrow(-3, k, 1).real.clamp(min=0) + ridge).rsqrt())
    return torch.cat(columns, -2) * (count / entries) ** 0.5


def pair_sums(first: Tensor, second: Tensor) -> Tensor:
    """Σ firstᵢ·secondⱼ in each tile, for i < j: (s, entries, tiles) -> (pairs, tiles)."""
    return torch.cat([(first[i] * second[i + 1 :]).sum(1) for i in range(len(first) - 1)])


def live_tiles(energy: Tensor, mean_energy: Tensor) -> Tensor:
    """1 for each tile that is not blank. Blank tiles say nothing of the mixing or the noise."""
    return (energy >= _BLANK * mean_energy).to(energy.dtype)


def stationarity(mean_energy: Tensor, mean_precision: Tensor) -> Tensor:
    """(⟨e⟩·⟨1/e⟩)⁻²: 1 if the energy e is the same in all tiles, and near 0 if it varies."""
    # The product is 0 if there are no tiles.
    return (mean_energy * mean_precision).clamp(min=1) ** -2


def noise_weights(stationarity: Tensor) -> Tensor:
    """The weight (1 − stationarityᵢ)·(1 − stationarityⱼ) of the noise term for each pair i ≠ j.

    The leakage of a stationary source cannot be told from noise, so no noise is estimated for it.
    """
    varying = 1 - stationarity
    return off_diagonal(varying[..., None] * varying[..., None, :])


class NoiseTerm(NamedTuple):
    noise: Tensor  # (..., s, s): the covariance of two outputs' noise, ⟨cᵢⱼ/(eᵢ·eⱼ)⟩ / ⟨1/(eᵢ·eⱼ)⟩
    weights: Tensor  # (..., s, s): kᵢⱼ = weight·(1 − stationarityᵢ)·(1 − stationarityⱼ)
    gains: Tensor  # (..., s): Σⱼ kᵢⱼ·|noiseᵢⱼ|²·⟨1/(eᵢ·eⱼ)⟩
    value: Tensor  # (...): what the term takes off the negative log-likelihood


def noise_term(
    stationarity: Tensor, quiet_covariance: Tensor, quiet_weight: Tensor, weight: float
) -> NoiseTerm:
    """The noise term from the means of `TileMoments`."""
    noise = quiet_covariance / quiet_weight
    weights = weight * noise_weights(stationarity)
    gains = (weights * squared(noise) * quiet_weight).sum(-1)
    # Each pair has half its gain in the term, and is counted twice in this sum.
    return NoiseTerm(noise, weights, gains, gains.sum(-1) / 4)


class TileMoments(NamedTuple):
    """Means over tiles, where e is a source's energy in a tile and c is two sources' covariance."""

    log_energy: Tensor  # (..., s): log eᵢ
    energy: Tensor  # (..., s): eᵢ
    precision: Tensor  # (..., s): 1 / eᵢ
    quiet_covariance: Tensor  # (..., s, s): cᵢⱼ / (eᵢ·eⱼ)
    quiet_weight: Tensor  # (..., s, s): 1 / (eᵢ·eⱼ)

    def negative_log_likelihood(self, noise_weight: float) -> Tensor:
        """½·Σᵢ ⟨log eᵢ⟩ minus the noise term, per entry and without the log-determinant."""
        stationary = stationarity(self.energy, self.precision)
        term = noise_term(stationary, self.quiet_covariance, self.quiet_weight, noise_weight)
        return self.log_energy.sum(-1) / 2 - term.value
