"""The solver of the tiled likelihood, whose equations are in docs/methods.md.

It takes many problems at once, real or complex, and never waits for the device.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import diagonal, identity, in_double, squared
from .._statistics.tiles import FLOOR, TileMoments, live_tiles
from .geometry import Invertible, off_the_axes
from .quasi_newton import Point, quasi_newton
from .solution import Solution, Stopping

GEOMETRY = Invertible(log_det_weight=1.0)
# Energies are differences of a tile's covariances, so they are only this exact, beside its largest.
_RESOLUTION = 1e-6


class Stage(NamedTuple):
    floor: float  # added to every tile's energy, as a share of the mean
    steps: int
    fits_noise: bool = False


def annealing(steps: int) -> list[Stage]:
    """A high floor smooths away false minima, and a low one gives a sharp answer."""
    return [Stage(1e-1, steps // 3), Stage(1e-2, steps // 5), Stage(FLOOR, steps // 2, True)]


@dataclass(frozen=True)
class TiledLikelihood:
    covariances: Tensor  # (problems, s, s, tiles), of whitened channels, with the floor
    shares: Tensor  # (problems, 1, tiles): each tile's weight; they sum to 1
    fits_noise: bool

    @classmethod
    def of(cls, covariances: Tensor, floor: float, fits_noise: bool) -> TiledLikelihood:
        energy = tile_energies(covariances).mean(1, keepdim=True)
        live = live_tiles(energy, energy.mean(-1, keepdim=True))
        eye = identity(covariances[..., 0])[..., None]
        floored = covariances + eye * (floor + _RESOLUTION * energy[:, None])
        return cls(floored, live / live.sum(-1, keepdim=True), fits_noise)

    def __call__(self, weights: Tensor) -> Point:
        covariances = transformed(weights, self.covariances)
        energy = tile_energies(covariances)
        precision = energy.reciprocal()
        log_energy, weighted = self._mean(energy.log()), precision * self.shares
        if self.fits_noise:
            objective, slopes = self._with_noise(covariances, energy, precision, log_energy)
        else:
            objective, slopes = log_energy.sum(-1) / 2, (covariances * weighted[:, :, None]).sum(-1)
        return Point(
            weights,
            values=log_energy / 2,
            objective=objective.double() + GEOMETRY.penalty(weights),
            rounding=8 * torch.finfo(energy.dtype).eps * (1 + log_energy.abs()).sum(-1),
            slopes=in_double(slopes),
            curvature=(weighted @ energy.mT).double(),
        )

    def _mean(self, values: Tensor) -> Tensor:
        return (values * self.shares).sum(-1)

    def _with_noise(
        self, covariances: Tensor, energy: Tensor, precision: Tensor, log_energy: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The objective of `TileMoments`, and its slopes by the chain rule."""
        weighted = precision * self.shares
        quiet = covariances * precision[:, None]  # cᵢⱼ / eⱼ
        moments = TileMoments(
            log_energy,
            self._mean(energy),
            weighted.sum(-1),
            (quiet * weighted[:, :, None]).sum(-1),
            weighted @ precision.mT,
        )
        noise = moments.noise
        pull = moments.noise_weights * noise
        leaked = (pull.conj()[..., None] * quiet).real.sum(2)
        by_precision = 2 * leaked - (pull.conj() * noise).real @ precision
        gains = (moments.noise_weights * squared(noise) * moments.quiet_weight).sum(-1)
        steadiness = moments.steadiness
        by_steadiness = 2 * gains * steadiness / (1 - steadiness).clamp(min=1e-12)
        by_energy = (
            precision
            + precision.square() * (by_precision + (by_steadiness / moments.precision)[..., None])
            - (by_steadiness / moments.energy)[..., None]
        )
        own = (covariances * (by_energy * self.shares)[:, :, None]).sum(-1)
        others = (pull @ quiet.transpose(1, 2).conj().flatten(2)).view_as(quiet)
        return moments.negative_log_likelihood(), own - (others * weighted[:, :, None]).sum(-1)


def solve_tiles(
    covariances: Tensor, stages: Iterable[Stage], start: Tensor | None = None
) -> Solution:
    """The weights under which tile covariances (problems, s, s, tiles) are most nearly diagonal.

    The channels must be white, so that the mean of the covariances is about the identity.
    """
    problems, count = covariances.shape[:2]
    if start is None:
        start = off_the_axes(count, covariances.device).expand(problems, -1, -1)
    weights = start.to(torch.promote_types(covariances.dtype, torch.float64))
    for stage in stages:
        likelihood = TiledLikelihood.of(covariances, stage.floor, stage.fits_noise)
        stopping = Stopping(stage.steps, 8 * torch.finfo(covariances.dtype).eps, early=False)
        solution = quasi_newton(likelihood, GEOMETRY, likelihood(weights), stopping)
        weights = solution.weights
    return solution


def transformed(weights: Tensor, covariances: Tensor) -> Tensor:
    """W·C·Wᴴ: (problems, s, p), (problems, p, p, tiles) -> (problems, s, s, tiles)."""
    weights = weights.to(covariances.dtype)
    if weights.shape[-1] <= 6:  # for so few channels, one larger product is the quicker
        pairs = weights[:, :, None, :, None] * weights.conj()[:, None, :, None, :]
        both = pairs.flatten(3).flatten(1, 2) @ covariances.flatten(1, 2)
        return both.unflatten(1, pairs.shape[1:3])
    rows = (weights @ covariances.flatten(2)).unflatten(2, covariances.shape[2:])
    return weights.conj()[:, None] @ rows


def tile_energies(covariances: Tensor) -> Tensor:
    """(problems, s, s, tiles) -> (problems, s, tiles)."""
    return diagonal(covariances.movedim(-1, 1)).real.mT.contiguous()
