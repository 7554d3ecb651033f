"""Time-frequency masks from a complex angular central Gaussian mixture model (cACGMM).

Each source has a full-rank spatial covariance Rₖ at each frequency (Duong, Vincent and Gribonval,
2010). The direction of a time-frequency point x with d channels has the likelihood (xᴴRₖ⁻¹x)⁻ᵈ /
det Rₖ, and EM fits this mixture (Ito, Araki and Nakatani, 2016).

The fit is differentiable, takes leading axes for a batch, and never waits for the device.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import cholesky_whitening
from .._core.stft import window_at
from .._core.tensors import diagonal, identity
from .frequency_bands import smooth_over_octaves
from .noise import noise_in_frames
from .permutation_alignment import align_permutations, reordered
from .whitening import WhitenedBins, conditioned, working_channels


class _Stage(NamedTuple):
    #: The prior is the mean mask over a band of this many octaves. None fits each frequency alone.
    band: float | None
    steps: int


_STAGES = (_Stage(None, 6), _Stage(0.3, 3), _Stage(0.1, 3))
# This is added to the prior, so that a source can be active where it is silent at neighbouring
# frequencies.
_MIN_PRIOR = 0.02
# A point with this multiple of the noise's energy has the reliability ½.
_HALF_WEIGHT_ENERGY = 7.0
# This ridge, as a fraction of the mean energy, keeps the noise covariance invertible.
_MIN_NOISE = 1e-6
# The inverse temperature of the initial masks.
_START_SHARPNESS = 6.0
# Smaller likelihoods would lead to subnormal numbers, which are slow.
_UNDERFLOW = -25.0


class MixtureModel(NamedTuple):
    masks: Tensor  # (frequencies, s, frames), which sum to 1 over the sources
    # (frequencies, s, d, d): the spatial covariances of the white channels, with trace 1
    covariances: Tensor


def fit_cacgmm(
    bins: WhitenedBins,
    count: int,
    noise: Tensor | None,
    sample_rate: float,
    orders: dict[int, Tensor] | None = None,
) -> MixtureModel:
    """Fits `count` sources by EM, with permutation alignment between the stages.

    `noise` is a covariance from `stationary_noise`, or None. The permutation of each stage is kept
    in `orders`, so that a repeat of the same fit, as in a checkpoint, need not find it again.
    """
    orders = {} if orders is None else orders
    reliability = _reliability(bins, noise)
    weights = reliability.square()
    masks = _initial_masks(bins, weights, count)
    distances = bins.energy()
    for stage, (band, steps) in enumerate(_STAGES):
        if band is not None:
            if stage not in orders:
                orders[stage] = align_permutations(masks, bins.frame_weights, sample_rate)
            masks = reordered(masks, orders[stage])
            distances = reordered(distances, orders[stage])
        for _ in range(steps):
            covariances = conditioned(bins.covariances(weights * masks / distances))
            distances, likelihoods = _compare(bins, covariances, reliability)
            masks = _posterior(likelihoods, masks, band, sample_rate)
    return MixtureModel(masks, covariances)


def cacgmm_masks(
    spectra: Tensor, covariances: Tensor, noise: Tensor | None, sample_rate: float
) -> Tensor:
    """The masks of any spectrogram, given fitted spatial covariances (frequencies, s, p, p)."""
    bins = WhitenedBins.by_covariance(spectra, working_channels(covariances), covariances.sum(1))
    reliability = _reliability(bins, noise)
    likelihoods = _compare(bins, conditioned(bins.whitened(covariances)), reliability)[1]
    masks = likelihoods / likelihoods.sum(1, keepdim=True)
    for band, _ in _STAGES[1:]:
        masks = _posterior(likelihoods, masks, band, sample_rate)
    return masks


def _reliability(bins: WhitenedBins, noise: Tensor | None) -> Tensor:
    """Each point's reliability r / (r + `_HALF_WEIGHT_ENERGY`), for the SNR r = xᴴN⁻¹x / d."""
    if noise is None:
        return torch.ones_like(bins.products[..., :1, :])
    white_noise = bins.whitened(noise_in_frames(noise, window_at(bins.white))[:, None])
    precision = torch.linalg.inv(white_noise + _MIN_NOISE * identity(white_noise))
    over_noise = bins.quadratic(precision) / bins.white.shape[1]
    return over_noise / (over_noise + _HALF_WEIGHT_ENERGY)


def _initial_masks(bins: WhitenedBins, weights: Tensor, count: int) -> Tensor:
    """Initial masks around the directions of loud points, chosen by farthest-point sampling."""
    energy = bins.energy()
    directions = bins.products / energy
    loudness = weights * energy
    nearest = torch.zeros_like(loudness)
    cosines = []
    for _ in range(count):
        frame = (loudness * (1 - nearest).square()).argmax(-1, keepdim=True)
        cosines.append(directions.take_along_dim(frame, -1).mT @ directions)
        nearest = torch.maximum(nearest, cosines[-1].detach())
    return (_START_SHARPNESS * torch.cat(cosines, -2)).softmax(-2)


def _compare(bins: WhitenedBins, covariances: Tensor, reliability: Tensor) -> tuple[Tensor, Tensor]:
    """The E-step: returns xᴴR⁻¹x, and the likelihood of x's direction up to a common factor.

    The likelihood is raised to the power `reliability`, so a point that is mostly noise follows its
    prior.
    """
    inverse_root, root = cholesky_whitening(covariances, 0)
    distances = bins.quadratic(inverse_root.mH @ inverse_root)
    log_volumes = 2 * diagonal(root).real.log().sum(-1, keepdim=True).to(distances.dtype)
    costs = distances.log().mul_(root.shape[-1]).add_(log_volumes)
    log_likelihoods = (costs.amin(-2, keepdim=True) - costs).mul_(reliability)
    return distances, log_likelihoods.clamp_(min=_UNDERFLOW).exp_()


def _posterior(
    likelihoods: Tensor, masks: Tensor, band: float | None, sample_rate: float
) -> Tensor:
    if band is not None:
        likelihoods = likelihoods * smooth_over_octaves(masks, band, sample_rate).add_(_MIN_PRIOR)
    return likelihoods / likelihoods.sum(-2, keepdim=True)
