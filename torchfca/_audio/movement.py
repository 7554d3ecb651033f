"""Detects sources that move during a recording."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .._core.stft import spectrogram, window_of
from .._core.tensors import identity, squared
from .convolutive import wiener_masks
from .frequency_bands import SPARSE_SECONDS, frequency_weights
from .whitening import WhitenedBins

_MAX_DIMENSIONS = 3
# A point with this fraction of the mean energy has the weight ½. Pauses have a direction of their
# own.
_HALF_WEIGHT_ENERGY = 0.1
# A step lasts about a quarter of a second. Steps that are 2 to 5 apart are near, but share no
# frame.
_FRAMES_IN_STEP = 8
_NEAREST, _NEAR = 2, 5
# Movement shows best at high frequencies, so all frequencies up to this one have equal weight.
_EVEN_HERTZ = 8000
_RIDGE = 1e-3


def movement(sources: Tensor, sound: Tensor, sample_rate: float) -> float:
    """The autocorrelation of the direction residuals at short lags, minus that at long lags.

    It is 0 for `sources` (s, T) that keep still in the `sound` (p, T), and at most about 1.
    """
    residuals = _direction_residuals(sources, sound, sample_rate)
    steps = avg_pool1d(residuals, _FRAMES_IN_STEP)
    similarity = steps.T @ steps
    times = torch.arange(len(similarity), device=similarity.device)
    lags = (times[:, None] - times).abs()
    near = similarity[(lags >= _NEAREST) & (lags <= _NEAR)].mean()
    far = similarity[lags > max(len(times) // 3, _NEAR)].mean()
    return float(((near - far) / residuals.square().sum(0).mean()).nan_to_num())


def _direction_residuals(sources: Tensor, sound: Tensor, sample_rate: float) -> Tensor:
    """Each point's direction xxᴴ/xᴴx minus its regression on the masks, as (features, frames)."""
    window = window_of(2 * SPARSE_SECONDS, sample_rate)
    power = squared(spectrogram(sources, window))
    bins = WhitenedBins.from_spectra(spectrogram(sound, window), min(len(sound), _MAX_DIMENSIONS))
    energy = bins.energy()
    point_weights = (energy / (energy + _HALF_WEIGHT_ENERGY)).sqrt()
    directions = point_weights * bins.products / energy
    masks = point_weights * wiener_masks(power)

    overlaps = masks @ masks.mT
    usual = torch.linalg.solve(overlaps + _RIDGE * identity(overlaps), masks @ directions.mT)
    weights = frequency_weights(power.sum((1, 2)), sample_rate, _EVEN_HERTZ).sqrt()[:, None, None]
    return (weights * (directions - usual.mT @ masks)).flatten(0, 1)
