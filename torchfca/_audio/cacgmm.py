"""Shares out each point of a spectrogram among any number of sources, by its direction.

Each source has a full covariance Rₖ at each frequency (Duong, Vincent and Gribonval, 2010). The
direction of a point x of d channels then has the likelihood (xᴴRₖ⁻¹x)⁻ᵈ / det Rₖ, and EM fits this
mixture (Ito, Araki and Nakatani, 2016).
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.stft import window_at
from .._core.tensors import diagonal, identity
from .frequency_bands import over_octaves
from .noise import noise_in_frames
from .permutation_alignment import align_permutations, reordered
from .whitening import WhitenedBins, conditioned, working_channels


class _Stage(NamedTuple):
    #: The width, in octaves, of the band whose shares are the prior; None fits frequencies alone.
    band: float | None
    steps: int


_STAGES = (_Stage(None, 6), _Stage(0.3, 3), _Stage(0.1, 3))
# Lets a source claim a point although it is silent at the neighbouring frequencies.
_LEAST_PRIOR = 0.02
# A point with this many times the energy of the noise has half the say of a clean one.
_HALF_WEIGHT_ENERGY = 7.0
# Of the mean energy. It keeps the noise invertible.
_LEAST_NOISE = 1e-6
# How firmly the first shares follow the nearest starting direction.
_START_SHARPNESS = 6.0
# Smaller likelihoods would lead to subnormal numbers, which are slow.
_UNDERFLOW = -25.0


class MixtureModel(NamedTuple):
    masks: Tensor  # (frequencies, s, frames), which sum to 1 over the sources
    covariances: Tensor  # (frequencies, s, d, d), of the white channels, with trace 1


def fit_cacgmm(
    bins: WhitenedBins, count: int, noise: Tensor | None, sample_rate: float
) -> MixtureModel:
    """`noise` is from `stationary_noise`."""
    reliability = _reliability(bins, noise)
    weights = reliability.square()
    masks = _initial_masks(bins, weights, count)
    distances = bins.energy.expand(-1, count, -1)
    for band, steps in _STAGES:
        if band is not None:
            order = align_permutations(masks, sample_rate)
            masks = reordered(masks, order)
            distances = reordered(distances, order)
        for _ in range(steps):
            covariances = conditioned(bins.covariances(weights * masks / distances))
            distances, likelihoods = _compare(bins, covariances, reliability)
            masks = _posterior(likelihoods, masks, band, sample_rate)
    return MixtureModel(masks, covariances)


def cacgmm_masks(
    spectra: Tensor, covariances: Tensor, noise: Tensor | None, sample_rate: float
) -> Tensor:
    """The shares of any spectra, given the channels' covariances (frequencies, s, p, p)."""
    bins = WhitenedBins.of(spectra, working_channels(covariances), covariances.sum(1))
    reliability = _reliability(bins, noise)
    likelihoods = _compare(bins, conditioned(bins.whitened(covariances)), reliability)[1]
    masks = likelihoods / likelihoods.sum(1, keepdim=True)
    for band, _ in _STAGES[1:]:
        masks = _posterior(likelihoods, masks, band, sample_rate)
    return masks


def _reliability(bins: WhitenedBins, noise: Tensor | None) -> Tensor:
    """(frequencies, 1, frames): r / (r + `_HALF_WEIGHT_ENERGY`), for r = xᴴN⁻¹x / d and the noise N."""
    if noise is None:
        return torch.ones_like(bins.energy)
    white_noise = bins.whitened(noise_in_frames(noise, window_at(bins.white))[:, None])
    precision = torch.linalg.inv(white_noise + _LEAST_NOISE * identity(white_noise))
    over_noise = bins.quadratic(precision) / bins.white.shape[1]
    return over_noise / (over_noise + _HALF_WEIGHT_ENERGY)


def _initial_masks(bins: WhitenedBins, weights: Tensor, count: int) -> Tensor:
    """Shares around loud points, each as unlike the earlier ones as can be."""
    directions = bins.products / bins.energy
    loudness = weights * bins.energy
    nearest = torch.zeros_like(loudness)
    cosines = []
    for _ in range(count):
        frame = (loudness * (1 - nearest).square()).argmax(2, keepdim=True)
        cosines.append(directions.take_along_dim(frame, 2).mT @ directions)
        nearest = torch.maximum(nearest, cosines[-1])
    return (_START_SHARPNESS * torch.cat(cosines, 1)).softmax(1)


def _compare(bins: WhitenedBins, covariances: Tensor, reliability: Tensor) -> tuple[Tensor, Tensor]:
    """xᴴR⁻¹x, and the likelihood of x's direction, up to a factor that all sources share.

    The likelihood is raised to the power `reliability`, so a point that is mostly noise follows its
    prior.
    """
    root = torch.linalg.cholesky_ex(covariances).L
    distances = bins.quadratic(torch.cholesky_inverse(root))
    log_volumes = 2 * diagonal(root).real.log().sum(-1, keepdim=True).float()
    costs = distances.log().mul_(root.shape[-1]).add_(log_volumes)
    log_likelihoods = torch.sub(costs.amin(1, keepdim=True), costs, out=costs).mul_(reliability)
    return distances, log_likelihoods.clamp_(min=_UNDERFLOW).exp_()


def _posterior(
    likelihoods: Tensor, masks: Tensor, band: float | None, sample_rate: float
) -> Tensor:
    if band is not None:
        likelihoods = likelihoods * over_octaves(masks, band, sample_rate).add_(_LEAST_PRIOR)
    return likelihoods / likelihoods.sum(1, keepdim=True)
