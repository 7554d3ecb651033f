"""Tiles: small blocks of an embedding, in each of which a source has an energy of its own."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import identity, squared

# A tile with less than this share of the mean energy is blank: silence, or a flat border.
_BLANK = 1e-12
#: Added to every tile's energy, as a share of the mean. With less, tiles that rounding has made
#: exactly flat take over in 8-bit images.
FLOOR = 1e-4
#: Energies are estimated from 16 entries, which makes the noise's gain come out too low by this.
NOISE_CORRECTION = 1.5


def split_tiles(x: Tensor, shape: tuple[int, int] = (4, 4)) -> Tensor:
    """(..., N, M) -> (..., entries, tiles), row by row. Ragged edges are left out."""
    height = min(shape[0], x.shape[-2])
    width = min(shape[0] * shape[1] // height, x.shape[-1])
    down, across = x.shape[-2] // height, x.shape[-1] // width
    whole = x[..., : down * height, : across * width]
    grid = whole.unflatten(-1, (across, width)).unflatten(-3, (down, height))
    return grid.movedim((-3, -1), (-4, -3)).flatten(-2).flatten(-3, -2)


def real_tiles(x: Tensor, shape: tuple[int, int] = (4, 4)) -> Tensor:
    """(a, b, [planes], N, M) -> (a, b, entries, tiles). A complex tile has half as many rows."""
    if x.is_complex():
        parts = split_tiles(torch.view_as_real(x).movedim(-1, 0), (max(shape[0] // 2, 1), shape[1]))
        tiles = torch.cat(parts.unbind(), -2)
    else:
        tiles = split_tiles(x, shape)
    return tiles if x.ndim == 4 else tiles.transpose(2, 3).flatten(3)


def energies(tiles: Tensor) -> Tensor:
    """(..., entries, tiles) -> (..., tiles)."""
    return squared(tiles).squeeze(-2) if tiles.shape[-2] == 1 else squared(tiles).mean(-2)


def condensed(tiles: Tensor) -> Tensor:
    """(..., p, entries, tiles) -> the same covariances, in only p entries if p is small.

    The entries are the columns of each covariance's Cholesky factor.
    """
    count, entries = tiles.shape[-3:-1]
    if 2 * count > entries:
        return tiles.contiguous()
    # Matrix products and factorisations this small would be mostly overhead.
    first, *others = tiles.unsqueeze(-3).unbind(-2)
    rest = first * first.transpose(-3, -2).conj()
    for entry in others:
        rest = rest.addcmul(entry, entry.transpose(-3, -2).conj())
    limits = torch.finfo(tiles.dtype)
    trace = torch.stack([rest[..., k, k, :].real for k in range(count)]).sum(0)
    ridge = 4 * limits.eps * trace + limits.tiny**0.5  # covers the rounding of the covariance
    columns = []
    for k in range(count):
        pivot = rest[..., k, k, :].real.clamp(min=0) + ridge
        columns.append(rest[..., k : k + 1, :] * pivot.rsqrt()[..., None, None, :])
        rest = rest - columns[-1] * columns[-1].transpose(-3, -2).conj()
    return torch.cat(columns, -2) * (count / entries) ** 0.5


def live_tiles(energy: Tensor, mean_energy: Tensor) -> Tensor:
    """1 for each tile that is not blank. Blank tiles say nothing of the mixing or the noise."""
    return (energy >= _BLANK * mean_energy).to(energy.dtype)


@dataclass(frozen=True)
class TileMoments:
    """Means over tiles, where e is a source's energy in a tile and c is two sources' covariance."""

    log_energy: Tensor  # (..., s): log eᵢ
    energy: Tensor  # (..., s): eᵢ
    precision: Tensor  # (..., s): 1 / eᵢ
    quiet_covariance: Tensor  # (..., s, s): cᵢⱼ / (eᵢ·eⱼ)
    quiet_weight: Tensor  # (..., s, s): 1 / (eᵢ·eⱼ)

    @property
    def noise(self) -> Tensor:
        """(..., s, s): the covariance that all tiles have in common, as sensor noise gives."""
        return self.quiet_covariance / self.quiet_weight

    @property
    def steadiness(self) -> Tensor:
        """(..., s): 1 for a source with the same energy in all tiles, and near 0 if that varies."""
        return (self.energy * self.precision) ** -2

    @property
    def noise_weights(self) -> Tensor:
        """(..., s, s). A leak of a steady source looks like noise, so its pairs get no weight."""
        varying = 1 - self.steadiness
        pairs = varying[..., None] * varying[..., None, :]
        return pairs * (1 - identity(pairs))

    def negative_log_likelihood(self) -> Tensor:
        """Per entry, without the volume term: the sources' entropies, less what noise explains."""
        gains = (
            NOISE_CORRECTION
            * self.noise_weights
            * squared(self.quiet_covariance)
            / self.quiet_weight
        )
        return self.log_energy.sum(-1) / 2 - gains.sum((-2, -1)) / 4
