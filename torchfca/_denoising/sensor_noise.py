"""Estimates the variance of each channel's noise, as a linear function of its brightness.

Where an output is quiet, its highest frequencies hold only noise, and so does their covariance with
every other output. With Ψ = W·diag(v)·Wᵀ, each such measurement is a linear equation in the
channels' variances v. A source's own texture raises a variance but no covariance. So a variance is
lowered, and counts less, as far as its spectrum is not white or its distribution not Gaussian.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import identity, mix
from .._imaging.block_spectra import block_spectra, frequencies

# The blocks are split into this many groups by brightness, each of at least this many blocks.
_GROUPS, _MIN_GROUP = 4, 40
_QUIET_SHARE = 0.2
# The noise is measured from this frequency on, and the texture in the band below it.
_HIGH, _MIDDLE = 10, 6
# About this share of the texture's energy in the middle band reaches the high one.
_TEXTURE_LEAK = 0.5
# Noise is taken to hold (high energy / middle energy) to this power of the high band's energy.
_WHITENESS_POWER = 2
# A covariance may also hold this share of the busier source, which JPEG or the mixing has leaked.
_LEAKAGE = 0.2
# A ratio of the moments of n Gaussian values has about this standard deviation times 1/√n.
_CHANCE = 1.7
# The prior has this weight, as a number of equations that each have an error of 100%.
_PRIOR = 0.5
# A block with this many pixels at a channel's darkest or brightest value is taken to be clipped.
_CLIPPED_PIXELS = 4
# Squared amplitudes below this, in units of the channel's range, count as 0.
_TINY = 1e-20


class _Equations(NamedTuple):
    """Weighted normal equations for each channel's variance in the dark, and then in the light."""

    normal: Tensor  # (2p, 2p)
    right: Tensor  # (2p,)
    largest: Tensor  # (): the largest variance that was measured

    def joined_with(self, other: _Equations) -> _Equations:
        largest = torch.maximum(self.largest, other.largest)
        return _Equations(self.normal + other.normal, self.right + other.right, largest)


def sensor_variances(blocks: Tensor, brightness: Tensor, unmixing: Tensor) -> Tensor:
    """Each channel's noise variance (p, 2), at its darkest and at its brightest.

    Args:
        blocks: (p, n, 8, 8), in units of each channel's range.
        brightness: of the same pixels, from 0 to 1.
        unmixing: (p, p). Its rows may also be directions that hold no source.
    """
    is_extreme = (brightness <= 0) | (brightness >= 1)
    is_usable = (is_extreme.sum((-2, -1)) < _CLIPPED_PIXELS) | is_extreme.flatten(1).all(1)[:, None]
    kept = is_usable.all(0).nonzero()[:, 0]
    if not len(kept):
        return blocks.new_zeros(len(blocks), 2)
    rows = torch.nn.functional.normalize(unmixing.double(), dim=1, eps=_TINY)
    spectra = mix(rows, block_spectra(blocks[:, kept].double()))
    light = brightness[:, kept].double().mean((-2, -1))
    parts = (
        _equations(spectra[:, quiet], light[:, quiet], rows, output)
        for output in range(len(rows))
        for quiet in _quiet_blocks(spectra[output].detach(), rows[output].square() @ light)
    )
    return _solve(reduce(_Equations.joined_with, parts)).view(2, -1).T.to(blocks.dtype)


def _quiet_blocks(spectra: Tensor, light: Tensor) -> list[Tensor]:
    """The quietest blocks at each level of brightness.

    They are chosen by their lower frequencies, whose noise is independent of that in the high ones.
    """
    frequency = frequencies(spectra.device)
    activity = spectra[:, (frequency > 0) & (frequency < _MIDDLE)].square().sum(1)
    groups = light.argsort(stable=True).tensor_split(min(len(light) // _MIN_GROUP + 1, _GROUPS))
    return [
        group[activity[group].argsort(stable=True)[: max(int(_QUIET_SHARE * len(group)), 1)]]
        for group in groups
    ]


def _equations(spectra: Tensor, light: Tensor, rows: Tensor, output: int) -> _Equations:
    """The covariances of one output with all of them, in blocks (p, n, 64) where it is quiet."""
    frequency = frequencies(spectra.device)
    high = spectra[..., frequency >= _HIGH].flatten(1)
    middle = spectra[output][:, (frequency >= _MIDDLE) & (frequency < _HIGH)]
    energies = high.square().mean(1)
    is_variance = torch.arange(len(rows), device=rows.device) == output
    own_energy, middle_energy = energies[output], middle.square().mean()
    # Both ratios vary by about this much by chance, which must not lower the level of true noise.
    tolerance = 1 + _CHANCE / high.shape[1] ** 0.5
    whiteness = (tolerance * own_energy / (middle_energy + _TINY)).clamp(_TINY, 1)
    fourth_moment = high[output].pow(4).mean() + _TINY**2
    gaussianity = (tolerance * 3 * own_energy**2 / fourth_moment).clamp(max=1)
    noise_share = whiteness**_WHITENESS_POWER * gaussianity
    texture = _TEXTURE_LEAK * (middle_energy - own_energy).clamp(min=0)
    leakage = _LEAKAGE * (energies - own_energy).abs()
    by_chance = (1 + is_variance) * energies * own_energy / high.shape[1]
    covariances = high @ high[output] / high.shape[1]
    weights, mean_light = rows * rows[output], light.mean(1)
    design = torch.cat([weights * (1 - mean_light), weights * mean_light], 1)
    measured = (noise_share * covariances).where(is_variance, covariances)
    errors = by_chance + texture.where(is_variance, leakage) ** 2 + _TINY**2
    return _Equations(
        design.T @ (design / errors[:, None]), design.T @ (measured / errors), measured[output]
    )


def _solve(equations: _Equations) -> Tensor:
    """Weighted least squares with no negative variance, and a weak prior that they are equal."""
    normal, right, largest = equations
    eye = identity(normal)
    normal = normal + _PRIOR * (eye - 1 / len(eye)) / (largest + _TINY) ** 2

    is_free = torch.ones_like(right, dtype=torch.bool)
    for _ in range(len(eye)):
        reduced = normal.where(is_free & is_free[:, None], eye * normal)
        variances = torch.linalg.solve_ex(reduced, right * is_free).result
        if (variances >= 0).all():
            break
        is_free = is_free & (variances >= 0)
    return variances.clamp(min=0)
