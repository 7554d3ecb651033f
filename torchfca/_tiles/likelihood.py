"""The block-Gaussian likelihood of tiles (Pham and Cardoso, 2001), and its solver.

With eᵢ the energy of source i in a tile, and ⟨·⟩ the weighted mean over tiles, it minimises

    ½·Σᵢ ⟨log eᵢ⟩ − log|det W| − a term for sensor noise

It solves many problems at once, real or complex, and never waits for the device. Tiles have the
shape (problems, s, entries, tiles), and come from channels that are white after the embedding.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.geometry import Invertible, perturbed_identity
from .._core.quasi_newton import MEMORY, Point, Solution, Stopping, quasi_newton
from .._core.sampling import GOLDEN
from .._core.tensors import diagonal, mix
from .._core.tiles import FLOOR, NOISE_CORRECTION, energies, live_tiles, noise_term, stationarity

GEOMETRY = Invertible(log_det_weight=1.0)
_SAMPLED_TILES = 128  # for each source
_MIN_VARIATION = 1e-12
# Tile weights are accumulated as integers of this scale, since CUDA's cumsum of floats is not
# deterministic.
_WHOLE = 2**40


class Stage(NamedTuple):
    #: It is added to every tile's energy. It is a fraction of the mean, or a tensor (problems, s,
    #: tiles).
    floor: float | Tensor
    steps: int
    fits_noise: bool = False
    uses_sample: bool = False  # Whether to fit only a sample of the tiles.
    remembered: int = MEMORY


def annealing(steps: int) -> list[Stage]:
    """Stages with a falling floor. A high one removes local minima, and a low one is accurate."""
    return [
        Stage(1e-1, steps // 3, uses_sample=True),
        Stage(1e-2, steps // 4, uses_sample=True),
        Stage(FLOOR, 2 * steps // 5, fits_noise=True),
    ]


class Scores(NamedTuple):
    """The likelihood of some sources, and its derivatives by their entries and their energies."""

    value: Tensor  # (problems,), without the log-determinant
    by_energy: Tensor  # (problems, s, tiles): twice the derivative
    # shaped like the sources: the derivative times the number of entries in a tile
    by_entry: Tensor


@dataclass(frozen=True)
class TiledLikelihood:
    tiles: Tensor
    tile_weights: Tensor  # (problems, 1, tiles): each tile's weight; they sum to 1
    floor: float | Tensor
    fits_noise: bool

    def __call__(self, weights: Tensor) -> Point:
        sources, overlaps = mix(weights, self.tiles), weights @ weights.mH
        # The floor scales with the squared norm of each row, which keeps the objective
        # scale-invariant.
        floor = self.floor * diagonal(overlaps).real.to(sources.real.dtype)[..., None]
        energy = energies(sources) + floor
        precision, entropies = (
            self.tile_weights / energy,
            (self.tile_weights * energy.log()).sum(-1) / 2,
        )
        if self.fits_noise:
            value, by_energy, by_entry = self._with_noise(sources, energy, precision, entropies)
        else:
            value, by_energy = entropies.sum(-1), precision
            by_entry = sources * precision[:, :, None]
        derivatives = by_entry.flatten(2) @ sources.flatten(2).mH / sources.shape[2]
        return Point(
            weights,
            values=entropies,
            objective=value + GEOMETRY.penalty(weights),
            rounding=16 * torch.finfo(sources.dtype).eps * (1 + entropies.abs()).sum(-1),
            derivatives=derivatives + (self.floor * by_energy).sum(-1, keepdim=True) * overlaps,
            curvature=(precision @ energy.mT).double(),
        )

    def _with_noise(
        self, sources: Tensor, energy: Tensor, precision: Tensor, entropies: Tensor
    ) -> Scores:
        """The value of `TileMoments.negative_log_likelihood`, with its derivatives.

        With rᵢ = 1/eᵢ, and ⟨·⟩ the tiles' mean, the value is Σᵢ (½⟨log eᵢ⟩ − ¼·gainᵢ), where

            gainᵢ = Σⱼ kᵢⱼ·|noiseᵢⱼ|²·⟨rᵢrⱼ⟩        noiseᵢⱼ = ⟨cᵢⱼ·rᵢrⱼ⟩ / ⟨rᵢrⱼ⟩
            kᵢⱼ = 1.5·(1 − σᵢ)·(1 − σⱼ)           σᵢ = (⟨eᵢ⟩·⟨rᵢ⟩)⁻², the stationarity

        Write strengthᵢⱼ = kᵢⱼ·|noiseᵢⱼ|², and explainedᵢ = Σⱼ kᵢⱼ·noiseᵢⱼ·rⱼ·yⱼ.
        In a tile of n entries y, and for each unit of its weight, twice the value changes

            with rᵢ, through the noise's moments, by  Σⱼ strengthᵢⱼ·rⱼ − 2·(explainedᵢ·yᵢ)/n
            with rᵢ, through σᵢ, by                   −uᵢ/⟨rᵢ⟩, where uᵢ = 2·gainᵢ·σᵢ/(1 − σᵢ)
            with eᵢ, through σᵢ and the log, by       rᵢ − uᵢ/⟨eᵢ⟩
            with yᵢ, through cᵢⱼ, by                  −2·rᵢ·explainedᵢ/n

        The chain ends with drᵢ/deᵢ = −rᵢ² and deᵢ/dyᵢ = 2yᵢ/n.
        """
        reciprocal, entries = energy.reciprocal(), sources.shape[2]
        mean_energy = (self.tile_weights * energy).sum(-1, keepdim=True)
        mean_precision = precision.sum(-1, keepdim=True)
        stationary = stationarity(mean_energy, mean_precision)

        quiet = sources * reciprocal[:, :, None]
        weighted = sources * precision[:, :, None]
        quiet_weight = precision @ reciprocal.mT
        quiet_covariance = weighted.flatten(2) @ quiet.flatten(2).mH / entries
        term = noise_term(stationary[..., 0], quiet_covariance, quiet_weight, NOISE_CORRECTION)
        weighted_noise = term.weights * term.noise
        strength = (weighted_noise.conj() * term.noise).real
        gains = term.gains[..., None]
        value = entropies.sum(-1) - term.value

        explained = mix(weighted_noise, quiet)
        overlap = (explained.conj() * sources).real.sum(2)
        through_moments = strength @ reciprocal - (2 / entries) * overlap
        through_stationarity = 2 * gains * stationary / (1 - stationary).clamp(min=_MIN_VARIATION)
        by_reciprocal = through_moments - through_stationarity / mean_precision
        by_energy = precision - precision * reciprocal * by_reciprocal
        by_energy = by_energy - self.tile_weights * (through_stationarity / mean_energy)
        by_entry = sources * by_energy[:, :, None]
        by_entry = by_entry.addcmul(explained, precision[:, :, None], value=-1)
        return Scores(value, by_energy, by_entry)


def uniform_tile_weights(tiles: Tensor) -> Tensor:
    """(problems, 1, tiles): the same weight for every tile that is not blank."""
    energy = energies(tiles.detach()).mean(1, keepdim=True)
    live = live_tiles(energy, energy.mean(-1, keepdim=True))
    return live / live.sum(-1, keepdim=True)


def solve_tiles(
    tiles: Tensor,
    stages: Iterable[Stage],
    start: Tensor | None = None,
    tile_weights: Tensor | None = None,
    tol: float | None = None,
) -> Solution:
    """The weights (problems, s, s) that jointly diagonalise the tiles' covariances.

    With a `tol`, a stage ends once all steps are shorter than it. Only that test waits for the
    device.
    """
    problems, count = tiles.shape[:2]
    if start is None:
        start = perturbed_identity(count, tiles.device).expand(problems, -1, -1)
    tile_weights = uniform_tile_weights(tiles) if tile_weights is None else tile_weights
    weights = start.to(torch.promote_types(tiles.dtype, torch.float64))
    iterations = 0
    for floor, steps, fits_noise, uses_sample, remembered in stages:
        some = sample_tiles(tiles, tile_weights) if uses_sample else (tiles, tile_weights)
        likelihood = TiledLikelihood(*some, floor, fits_noise)
        stopping = Stopping(steps, tol or 8 * torch.finfo(tiles.dtype).eps, early=tol is not None)
        point = likelihood(weights)
        solution = quasi_newton(likelihood, GEOMETRY, point, stopping, remembered=remembered)
        weights, iterations = solution.weights, iterations + solution.iterations
    return solution._replace(iterations=iterations)


def sample_tiles(tiles: Tensor, tile_weights: Tensor) -> tuple[Tensor, Tensor]:
    """A systematic sample of the tiles in proportion to their weights, so that none is blank."""
    wanted = _SAMPLED_TILES * (tiles.shape[1] + 2)
    if tiles.shape[-1] <= wanted:
        return tiles, tile_weights
    running = (tile_weights * _WHOLE).long().cumsum(-1)
    steps = torch.arange(wanted, dtype=torch.float64, device=tiles.device)
    # An irrational jitter keeps the sample from sharing a period with rows or frequencies.
    jitter = steps * GOLDEN % 1
    markers = ((steps + jitter) * (_WHOLE / wanted)).long().expand(len(tiles), 1, -1)
    chosen = torch.searchsorted(running, markers.contiguous(), right=True)
    chosen = chosen.clamp(max=tiles.shape[-1] - 1)
    sample = tiles.gather(-1, chosen[:, None].expand(*tiles.shape[:-1], -1))
    return sample, torch.full_like(tile_weights[..., :wanted], 1 / wanted)
