"""The solver of the tiled likelihood, whose equations are in docs/separate.md.

It takes many problems at once, real or complex, and never waits for the device. Tiles have the
shape (problems, s, entries, tiles), and come from channels that are white after the embedding.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import in_double, mix, squared
from .._statistics.tiles import FLOOR, NOISE_CORRECTION, TileMoments, energies, live_tiles
from .geometry import Invertible, off_the_axes
from .quasi_newton import Point, quasi_newton
from .solution import Solution, Stopping

GEOMETRY = Invertible(log_det_weight=1.0)
_SAMPLED_TILES = 128  # for each source


class Stage(NamedTuple):
    #: Added to every tile's energy, as a share of the mean; or one for each (problems, s, tiles).
    floor: float | Tensor
    steps: int
    fits_noise: bool = False
    is_rough: bool = False  # whether a sample of the tiles will do


def annealing(steps: int) -> list[Stage]:
    """A high floor smooths away false minima, and a low one gives a sharp answer."""
    return [
        Stage(1e-1, steps // 3, is_rough=True),
        Stage(1e-2, steps // 4, is_rough=True),
        Stage(FLOOR, 2 * steps // 5, fits_noise=True),
    ]


class Scores(NamedTuple):
    """The likelihood of some sources, and its derivatives by their entries and their energies."""

    entropies: Tensor  # (problems, s)
    value: Tensor  # (problems,), without the volume term
    precision: Tensor  # (problems, s, tiles): each tile's share, over its energy
    energy: Tensor  # (problems, s, tiles), with the floor
    by_energy: Tensor  # (problems, s, tiles): twice the derivative
    by_entry: Tensor  # shaped like the sources; times the number of entries in a tile


@dataclass(frozen=True)
class TiledLikelihood:
    tiles: Tensor
    shares: Tensor  # (problems, 1, tiles): each tile's weight; they sum to 1
    floor: float | Tensor
    fits_noise: bool

    def __call__(self, weights: Tensor) -> Point:
        sources = mix(weights, self.tiles)
        overlaps = weights @ weights.mH
        scores = self.scores(sources, squared(weights).sum(-1, keepdim=True))
        slopes = scores.by_entry.flatten(2) @ sources.flatten(2).mH / sources.shape[2]
        # The floor grows with the length of the weights, so that their scale makes no difference.
        slopes = (
            in_double(slopes) + (self.floor * scores.by_energy).sum(-1, keepdim=True) * overlaps
        )
        return Point(
            weights,
            values=scores.entropies,
            objective=scores.value.double() + GEOMETRY.penalty(weights),
            rounding=16 * torch.finfo(sources.dtype).eps * (1 + scores.entropies.abs()).sum(-1),
            slopes=slopes,
            curvature=(scores.precision @ scores.energy.mT).double(),
        )

    def scores(self, sources: Tensor, squared_lengths: Tensor) -> Scores:
        energy = energies(sources) + self.floor * squared_lengths.to(sources.real.dtype)
        reciprocal = energy.reciprocal()
        precision, logs = self.shares * reciprocal, (self.shares * energy.log()).sum(-1)
        if not self.fits_noise:
            by_entry = sources * precision[:, :, None]
            return Scores(logs / 2, logs.sum(-1) / 2, precision, energy, precision, by_entry)

        quiet = sources * reciprocal[:, :, None]
        weighted = (sources * precision[:, :, None]).flatten(2)
        moments = TileMoments(
            logs,
            (self.shares * energy).sum(-1),
            precision.sum(-1),
            weighted @ quiet.flatten(2).mH / sources.shape[2],
            precision @ reciprocal.mT,
        )
        # The chain rule, through each of these moments.
        noise, steadiness = moments.noise, moments.steadiness
        pull = NOISE_CORRECTION * moments.noise_weights * noise
        strength = (pull.conj() * noise).real
        explained = mix(pull, quiet)
        by_reciprocal = 2 * (explained.conj() * sources).real.mean(2)
        by_reciprocal = by_reciprocal - strength @ reciprocal
        gains = (strength * moments.quiet_weight).sum(-1)
        by_steadiness = 2 * gains * steadiness / (1 - steadiness).clamp(min=1e-12)
        by_reciprocal = by_reciprocal + (by_steadiness / moments.precision)[..., None]
        by_energy = precision * (1 + reciprocal * by_reciprocal)
        by_energy = by_energy - self.shares * (by_steadiness / moments.energy)[..., None]
        by_entry = sources * by_energy[:, :, None] - explained * precision[:, :, None]
        value = logs.sum(-1) / 2 - gains.sum(-1) / 4
        return Scores(logs / 2, value, precision, energy, by_energy, by_entry)


def equal_shares(tiles: Tensor) -> Tensor:
    """(problems, 1, tiles): the same weight for every tile that is not blank."""
    energy = energies(tiles.detach()).mean(1, keepdim=True)
    live = live_tiles(energy, energy.mean(-1, keepdim=True))
    return live / live.sum(-1, keepdim=True)


def solve_tiles(
    tiles: Tensor,
    stages: Iterable[Stage],
    start: Tensor | None = None,
    shares: Tensor | None = None,
    tol: float | None = None,
) -> Solution:
    """The weights (problems, s, s) under which the tiles' covariances are most nearly diagonal.

    With a `tol`, a stage ends once all steps are shorter. Only that waits for the device.
    """
    problems, count = tiles.shape[:2]
    if start is None:
        start = off_the_axes(count, tiles.device).expand(problems, -1, -1)
    shares = equal_shares(tiles) if shares is None else shares
    weights = start.to(torch.promote_types(tiles.dtype, torch.float64))
    iterations = 0
    for floor, steps, fits_noise, is_rough in stages:
        some = sample_tiles(tiles, shares) if is_rough else (tiles, shares)
        likelihood = TiledLikelihood(*some, floor, fits_noise)
        stopping = Stopping(steps, tol or 8 * torch.finfo(tiles.dtype).eps, early=tol is not None)
        solution = quasi_newton(likelihood, GEOMETRY, likelihood(weights), stopping)
        weights, iterations = solution.weights, iterations + solution.iterations
    return solution._replace(iterations=iterations)


def sample_tiles(tiles: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Tiles at even steps of the summed shares, so that none is blank."""
    wanted = _SAMPLED_TILES * (tiles.shape[1] + 2)
    if tiles.shape[-1] <= wanted:
        return tiles, shares
    # In whole numbers, as CUDA has no deterministic running sum of floats.
    running = (shares * 2**40).long().cumsum(-1)
    steps = torch.arange(wanted, dtype=torch.float64, device=tiles.device)
    # An irrational jitter keeps the sample from falling into step with rows or frequencies.
    marks = ((steps + steps * 0.618034 % 1) * (2**40 / wanted)).long().expand(len(tiles), 1, -1)
    chosen = torch.searchsorted(running, marks.contiguous(), right=True).clamp(
        max=tiles.shape[-1] - 1
    )
    sample = tiles.gather(-1, chosen[:, None].expand(*tiles.shape[:-1], -1))
    return sample, torch.full_like(shares[..., :wanted], 1 / wanted)
