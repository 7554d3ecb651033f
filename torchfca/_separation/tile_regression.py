"""The estimating equations of the tiled method, which allow for noise.

In a tile, the covariance of two estimated sources is regressed on their energies:

    covarianceᵢⱼ ≈ Eᵢⱼ·energyⱼ + Eⱼᵢ·energyᵢ + noiseᵢⱼ,   with variance ∝ energyᵢ·energyⱼ.

Without the last term, E = 0 marks the minimum of the `Tiles` contrast. The last term is what sensor
noise and rounding add to every tile alike; fitting it keeps the flat tiles from biasing E.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import identity
from .equations import Equations
from .evidence import Evidence
from .tiling import LEAST_ENERGY, cut_tiles, energies

# Caps the weight of a tile in which one source is exactly flat, where the contrast has a pole.
_LEAST_SHARE = 1e-6
# The noise term is expected within this share of the quietest tiles' energy. Data soon overrule
# that, but without it a source of constant energy would pass for noise.
_NOISE_PRIOR = 0.12
# Where leakage could mimic more of the noise term than this, the data cannot tell them apart.
_MOST_MIMICKED = 0.85
# The mean squared correlation of unrelated sources in a tile, which has about 12 free entries.
_CHANCE_COHERENCE = 1 / 12


class _TileWeights(NamedTuple):
    precision: Tensor  # (parts, s, tiles): the reciprocal of the floored energy
    unbiased: Tensor  # the same, as an estimate of the true reciprocal
    coherence: Tensor  # (parts, 1, tiles)
    quietest: Tensor  # (s,): the energy of the quietest tiles


class TileRegression:
    def __init__(self, evidence: Evidence) -> None:
        self.rounding = evidence.rounding
        self.tiles, self.freedom, self.exposure = cut_tiles(evidence)

    def contrasts(self, weights: Tensor) -> Tensor:
        return energies(self._sources(weights)).add_(1e-6).log_().mean((0, 2))

    def equations(self, weights: Tensor) -> Equations:
        sources = self._sources(weights)
        parts, _, entries, _ = sources.shape
        energy = energies(sources)
        precision, unbiased, coherence, quietest = self._weigh(sources, energy, weights)
        trust = (1 - coherence) ** 3
        weight, exposed = precision * trust, unbiased * trust * self.exposure
        fraction = weight * energy

        # The two equations of each pair's leakage.
        weighted = (sources * weight.unsqueeze(2)).flatten(2)
        residual = (weighted @ sources.flatten(2).mT).double()
        curvature = (weight @ energy.mT).double() * entries
        coupling = fraction.sum(-1, keepdim=True).double() * entries
        noise_effect = exposed.sum(-1, keepdim=True).double() * entries

        # The third, of its noise.
        lit = (weighted.view_as(sources) * self.exposure.unsqueeze(2)).flatten(2)
        noise_residual = (lit @ weighted.mT).double()
        noise_coupling = (weight * self.exposure @ fraction.mT).double() * entries
        prior = (_NOISE_PRIOR * torch.minimum(quietest, quietest[:, None]).double() + 1e-12) ** -2
        noise_curvature = (exposed @ exposed.mT).double() * entries + prior / parts
        mimicry = Equations(noise_effect, curvature, coupling).leakage() * noise_coupling.sum(0)
        shortfall = (mimicry + mimicry.T) / _MOST_MIMICKED - noise_curvature.sum(0)
        noise_curvature += shortfall.clamp(min=0) / parts

        # Eliminating the noise leaves two again.
        noise = noise_residual.sum(0) / noise_curvature.sum(0)
        ratio = noise_effect.sum(0) / noise_curvature.sum(0)
        safe = Equations(
            residual - noise * noise_effect - ratio * (noise_residual - noise * noise_curvature),
            curvature - ratio * noise_coupling,
            coupling - ratio * noise_coupling.mT,
            shared_doubt=ratio * prior.sqrt() * (1 - identity(ratio)),
            misfit=(coherence.mean() - _CHANCE_COHERENCE).clamp(min=0),
        )

        def observed() -> Equations:
            own, shared = _feedback(sources, precision, trust, self.exposure, noise.float())
            return safe._replace(
                curvature=safe.curvature - own + ratio * shared,
                coupling=safe.coupling + ratio * shared.mT,
            )

        return safe._replace(observed=observed)

    def _sources(self, weights: Tensor) -> Tensor:
        return (weights.float() @ self.tiles.flatten(2)).view_as(self.tiles)

    def _weigh(self, sources: Tensor, energy: Tensor, weights: Tensor) -> _TileWeights:
        floor = (weights @ self.rounding).square().sum(-1, keepdim=True).float() + LEAST_ENERGY
        floored = energy + floor + _LEAST_SHARE * energy.mean(1, keepdim=True)
        whole = (self.exposure == 1) / floored
        quietest = whole.sum((0, 2)) / (whole.square().sum((0, 2)) + LEAST_ENERGY)
        # A tile on the rim of a blank stretch has too few live samples to be trusted as quiet.
        precision = floored.addcmul_(1 - self.exposure, 3 * quietest[:, None]).reciprocal_()
        # A tile's energy is itself a noisy estimate, whose reciprocal is too large on average.
        unbiased = (1 - 2 / self.freedom * precision * energy) * precision
        return _TileWeights(precision, unbiased, _coherence(sources, energy, quietest), quietest)


def _coherence(sources: Tensor, energy: Tensor, quietest: Tensor) -> Tensor:
    """(parts, 1, tiles): near 1 where sources move as one, as they do along a shared border.

    Quiet tiles, which noise correlates, and lopsided ones, which leakage does, do not count.
    """
    loud = energy + 0.01 * energy.mean(1, keepdim=True) + (10 * quietest[:, None] + LEAST_ENERGY)
    covariance = (sources[:, 1:] * sources[:, :-1]).mean(2)
    coherence = covariance.square_() / (loud[:, 1:] * loud[:, :-1])
    return coherence.sum(1, keepdim=True) / max(coherence.shape[1], 1)


def _feedback(
    sources: Tensor, precision: Tensor, trust: Tensor, exposure: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    """What the tiles' weights take off both curvatures, by depending on the unmixing themselves."""
    count, entries, tiles = sources.shape[1:]
    own, shared = [], []
    at_once = max((1 << 20) // (tiles * count**2), 1)
    chunks = (x.split(at_once) for x in (sources, precision, trust, exposure))
    for some, weight, trusted, lit in zip(*chunks, strict=True):
        covariance = _covariances(some)
        excess = covariance - noise.unsqueeze(-1) * lit.unsqueeze(1)
        term = covariance.mul_(weight.unsqueeze(2)).mul_(
            excess.mul_((weight * trusted).unsqueeze(2))
        )
        own.append(term.sum(-1))
        shared.append((term * (weight * trusted * lit).unsqueeze(1)).sum(-1))
    return 2 * entries * torch.cat(own).double(), 2 * entries * torch.cat(shared).double()


def _covariances(tiles: Tensor) -> Tensor:
    """(parts, s, entries, tiles) -> (parts, s, s, tiles)."""
    if tiles.shape[1] <= 4:  # matrix products this small are mostly overhead
        return (tiles.unsqueeze(1) * tiles.unsqueeze(2)).mean(3)
    by_tile = tiles.permute(0, 3, 1, 2).contiguous()
    return (by_tile @ by_tile.mT / tiles.shape[2]).permute(0, 2, 3, 1)
