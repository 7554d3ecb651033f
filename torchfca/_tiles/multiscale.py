"""Estimates the leakage between sources at each scale, and combines the scales by precision.

If source i holds `leakage`ᵢⱼ of source j, their covariance in a tile is on average

    cᵢⱼ = leakageᵢⱼ·eⱼ + leakageⱼᵢ·eᵢ + noiseᵢⱼ

where e is a source's energy in the tile, and all tiles of a scale share the noise. Sums of this
with the weight uᵢ give the leakage, and sums with the weight vᵢ / eⱼ give the noise. The likelihood
takes uᵢ = vᵢ = 1 / eᵢ.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.newton import leave_one_out, pair_systems, remove_leakage
from .._core.tensors import diagonal, off_diagonal
from .._core.tiles import noise_weights, stationarity

# A tile has about 10 degrees of freedom, so 1/energy is on average too large by 10/(10 − 2).
_RECIPROCAL_BIAS = 1.25
# Estimating the noise may remove at most this fraction of the curvature, so that steps stay finite.
_MAX_LOST_TO_NOISE = 0.9
# Neighbouring entries are correlated, so a tile counts as this many independent ones.
_ENTRIES_OF_A_TILE = 7.0
# The step is damped for a pair whose determinant is below this, such as two stationary sources.
_MIN_REDUCED_CURVATURE = 0.1
# A squared difference between two scales counts as bias beyond this multiple of its variance.
_CHANCE = 2.0
# These multiples of that excess are the squared biases of the finer and of the coarser scale.
_OWN_BIAS, _INHERITED_BIAS = 4.0, 0.03
# The squared bias from noise and compression falls at least by this factor at each coarser scale.
_FADING = 0.1
# Noise and compression also raise the variance, so the bias is at most this many standard errors.
_MAX_BIAS = 100.0
# A coarser scale is correlated with the one before, so its variance is multiplied by this.
_REPETITION = 2.0
_TINY = 1e-12


class TileCorrections(NamedTuple):
    """A source model's corrections for each source in each tile, all of shape (B, s, tiles)."""

    weight: Tensor  # a factor on uᵢ, the tile's weight in the estimate of the leakage
    noise_weight: Tensor  # a factor on vᵢ, its weight in the estimate of the noise
    correlation: Tensor  # the predicted correlation of the true source with the others


class TileSums(NamedTuple):
    """Sums over groups of tiles. All are (..., s, s), or (..., s, 1) where they have no j."""

    covariance: Tensor  # Σ uᵢ·cᵢⱼ
    energy: Tensor  # Σ uᵢ·eⱼ
    weight: Tensor  # Σ uᵢ
    quiet_covariance: Tensor  # Σ vᵢ·cᵢⱼ / eⱼ
    quiet_energy: Tensor  # Σ vᵢ
    quiet_weight: Tensor  # Σ vᵢ / eⱼ
    own_energy: Tensor  # Σ eᵢ
    precision: Tensor  # Σ 1 / eᵢ
    tiles: Tensor  # Σ 1

    @classmethod
    def from_covariances(
        cls,
        covariance: Tensor,
        energy: Tensor,
        total: Callable[[Tensor], Tensor],
        corrections: TileCorrections | None = None,
    ) -> TileSums:
        """From c (B, s, s, tiles) and e (B, s, tiles). `total` sums the last axis by group."""
        precision = weight = quiet = energy.reciprocal()
        if corrections is not None:
            weight, quiet = precision * corrections.weight, precision * corrections.noise_weight
            amplitude = energy.sqrt()
            covariance = covariance - _pairs(corrections.correlation * amplitude, amplitude)
        quiet_weight = _pairs(quiet, precision)
        each_source = torch.stack([weight, quiet, energy, precision, torch.ones_like(energy)], 2)
        total_weight, total_quiet, *unweighted = total(each_source).split(1, -1)
        return cls(
            total(weight[:, :, None] * covariance),
            total(_pairs(weight, energy)),
            total_weight,
            total(quiet_weight * covariance),
            total_quiet,
            total(quiet_weight),
            *unweighted,
        )

    def contrast(self) -> Tensor:
        """⟨eᵢ/eⱼ⟩·⟨eⱼ/eᵢ⟩ for each pair. It is low if their energies are nearly proportional."""
        return self.energy * self.energy.mT / self.tiles**2

    def left_out(self) -> tuple[TileSums, TileSums]:
        """For jackknife parts on the first axis: the total sums, and the leave-one-out sums."""
        totals, left_out = zip(*map(leave_one_out, self), strict=True)
        return TileSums(*totals), TileSums(*left_out)

    def less_noise(
        self, noise_gain: Tensor | float = 1.0, reciprocal_bias: float = _RECIPROCAL_BIAS
    ) -> tuple[Tensor, Tensor]:
        """The residual Σ uᵢ·(cᵢⱼ − noiseᵢⱼ), and its derivative by leakageᵢⱼ, the curvature.

        Here noiseᵢⱼ = quiet_covariance / quiet_weight. It is scaled by `noise_gain`, from 0 to 1,
        and by `noise_weights`, which is low for a stationary source.
        """
        count = self.tiles.detach() + _TINY
        stationary = stationarity(self.own_energy / count, self.precision / count)[..., 0]
        exposure = (
            noise_gain * noise_weights(stationary) * self.weight / (self.quiet_weight + _TINY)
        )
        residual = self.covariance.addcmul(exposure, self.quiet_covariance, value=-reciprocal_bias)
        lost = torch.minimum(exposure * self.quiet_energy, _MAX_LOST_TO_NOISE * self.energy)
        return residual, self.energy - lost

    def estimate(
        self, noise_gain: Tensor | float = 1.0, reciprocal_bias: float = _RECIPROCAL_BIAS
    ) -> Estimate:
        """Solves residualᵢⱼ = curvatureᵢⱼ·leakageᵢⱼ + couplingᵢ·leakageⱼᵢ.

        The coupling is Σ uᵢ·eᵢ.
        """
        residual, curvature = self.less_noise(noise_gain, reciprocal_bias)
        coupling = diagonal(self.energy)[..., None]
        numerator, reduced_curvature = pair_systems(residual, curvature + _TINY, coupling)
        reduced_curvature = reduced_curvature.clamp(min=_TINY**0.5)
        damped_inverse = reduced_curvature / (
            reduced_curvature * reduced_curvature + _MIN_REDUCED_CURVATURE**2
        )
        leakage = numerator * damped_inverse
        return Estimate(leakage, leakage_variance(curvature * reduced_curvature))


class Estimate(NamedTuple):
    leakage: Tensor  # (..., s, s)
    variance: Tensor  # (..., s, s): the expected square of its error

    def with_bias(self) -> Estimate:
        """Adds each scale's squared bias to its variance (..., scales, s, s), finest first.

        The bias from noise and compression falls with each scale. So if two neighbouring scales
        differ significantly, most of the difference is the bias of the finer one.
        """
        count = self.leakage.shape[-3]
        if count == 1:
            return self
        finer, coarser = self.variance[..., :-1, :, :], self.variance[..., 1:, :, :]
        excess = _beyond_chance(self.leakage.diff(dim=-3), finer + coarser)
        first, *others = excess.minimum(_MAX_BIAS**2 * finer).unbind(-3)
        faded = [first]
        for next_pair, variance_before in zip(others, finer.unbind(-3)[:-1], strict=True):
            # The scale before may hide a bias as large as its own standard error.
            faded.append(next_pair.minimum(_FADING * (faded[-1] + variance_before)))
        disagreement = torch.stack(faded, -3)

        variance = self.discounted_variance()
        variance = variance.add(pad(disagreement, (0, 0, 0, 0, 0, 1)), alpha=_OWN_BIAS)
        variance = variance.add(pad(disagreement, (0, 0, 0, 0, 1, 0)), alpha=_INHERITED_BIAS)
        return Estimate(self.leakage, variance)

    def discounted_variance(self) -> Tensor:
        """The variances (..., scales, s, s), raised for each one's correlation with the last."""
        variance = self.variance
        scales = torch.arange(variance.shape[-3], dtype=variance.dtype, device=variance.device)
        return variance * (_REPETITION**scales)[:, None, None]

    def joined_with(self, suspects: Estimate) -> Estimate:
        """The mean of this estimate (..., s, s) and those of scales that may be damaged.

        The `suspects` (..., scales, s, s) are finest first. Whatever they differ from this estimate
        beyond chance counts as their bias, and a finer scale has at least that of a coarser one.
        """
        own = Estimate(self.leakage.unsqueeze(-3), self.variance.unsqueeze(-3))
        excess = _beyond_chance(suspects.leakage - own.leakage, suspects.variance + own.variance)
        bias = excess.flip(-3).cummax(-3).values.flip(-3)
        variance = (_REPETITION * suspects.discounted_variance()).add(bias, alpha=_OWN_BIAS)
        leakages = torch.cat([own.leakage, suspects.leakage], -3)
        return Estimate(leakages, torch.cat([own.variance, variance], -3)).mean()

    def mean(self) -> Estimate:
        """(..., scales, s, s) -> (..., s, s), with the weights 1 / variance."""
        precision = self.variance.reciprocal()
        variance = precision.sum(-3).reciprocal()
        return Estimate(off_diagonal((precision * self.leakage).sum(-3) * variance), variance)


def _beyond_chance(difference: Tensor, variance: Tensor) -> Tensor:
    """The excess of difference² over `_CHANCE`·variance, for two estimates of the leakage."""
    excess = (difference * difference).sub(variance, alpha=_CHANCE)
    return ((excess + excess.mT) / 2).relu()  # Such bias affects both leakages of a pair.


def leakage_variance(curvature: Tensor) -> Tensor:
    """The inverse Fisher information of a leakage, from a curvature that is summed over tiles."""
    return (_ENTRIES_OF_A_TILE * curvature + _TINY).reciprocal()


def _pairs(first: Tensor, second: Tensor) -> Tensor:
    """(B, s, tiles) twice -> (B, s, s, tiles): firstᵢ·secondⱼ."""
    return first[:, :, None] * second[:, None]


@dataclass(frozen=True)
class Refinement:
    covariances: Tensor  # (B, p, p, tiles)
    membership: Tensor  # (B, tiles, scales): 1 for the scale of each tile that is not blank
    floor: Tensor  # (B, 1 or s, 1), added to every energy
    noise_gain: Tensor | float = 1.0  # (B, 1, 1, 1): a factor from 0 to 1 on the estimated noise
    #: Whether `membership` lists the scales twice: for the luma, and then for the chroma.
    has_chroma: bool = False

    def sources(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The sources' covariances (B, s, s, tiles) and energies (B, s, tiles)."""
        covariance = transformed(weights, self.covariances)
        return covariance, covariance.diagonal(0, 1, 2).mT.relu() + self.floor

    def sums(self, weights: Tensor, corrections: TileCorrections | None = None) -> TileSums:
        """The `TileSums` of these weights' sources, with the leading axes (B, scales)."""
        return TileSums.from_covariances(*self.sources(weights), self._by_scale, corrections)

    def step(self, weights: Tensor, corrections: TileCorrections | None = None) -> Tensor:
        """One Newton step on the weights (B, s, s), with the leakage combined over all scales."""
        scales = self.sums(weights, corrections).estimate(self.noise_gain)
        if self.has_chroma:
            leakages, variances = (each.chunk(2, 1) for each in scales)
            luma, chroma = map(Estimate, leakages, variances)
            leakage = luma.with_bias().mean().joined_with(chroma).leakage
        else:
            leakage = scales.with_bias().mean().leakage
        return remove_leakage(weights, leakage)

    def _by_scale(self, x: Tensor) -> Tensor:
        """(B, a, b, tiles) -> (B, scales, a, b): the sum over each scale's tiles."""
        sums = x.flatten(1, 2).bmm(self.membership)
        return sums.unflatten(1, x.shape[1:3]).movedim(-1, 1)


def transformed(matrix: Tensor, covariances: Tensor) -> Tensor:
    """(B, s, p) and (B, p, p, tiles) -> (B, s, s, tiles): M·C·Mᵀ for each symmetric C."""
    half = matrix.bmm(covariances.flatten(2)).unflatten(2, covariances.shape[2:])
    whole = matrix.bmm(half.transpose(1, 2).flatten(2))
    return whole.unflatten(2, (matrix.shape[1], -1))
