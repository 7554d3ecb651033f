"""Estimates the stationary noise of a recording from its quietest time-frequency points."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .._core.linalg import eigh
from .._core.stft import OVERLAP, spectrogram, window_of
from .._core.tensors import diagonal, identity, in_double, squared
from .frequency_bands import SPARSE_SECONDS, at_window, frequency_weights, smooth_over_frequency

# A point is judged by the energy around it, since its own would select chance minima.
_TILE_HERTZ = 300.0
_TILE_FRAMES = 5
_QUIET_FRACTION = 0.03
# In stationary noise, the quietest points have this fraction of the energy of the next quietest. In
# decaying reverberation, they have about 0.1.
_STATIONARY_RATIO = 0.8
# So few frames are quiet that the estimate must also be averaged over frequency.
_SMOOTHING_HERTZ = 100.0
# For white noise, the smallest eigenvalue at the quietest points is this fraction of the true
# variance.
_LOW_BY_CHANCE = 0.62
# The mean square of the STFT's taper.
_HANN_POWER = 3 / 8


def background(sound: Tensor, sample_rate: float) -> Tensor:
    """The mean of xxᴴ over the quietest points at each frequency: noise, or late reverberation.

    (p, T) -> (frequencies, p, p), at the window of `SPARSE_SECONDS`, and divided by its length.
    """
    return _smooth_covariance(_quietest(sound, sample_rate)[0], sample_rate)


def stationary_noise(sound: Tensor, sample_rate: float) -> Tensor:
    """The stationary, spatially white part of the `background`.

    A fan in a fixed place counts as a source, so only the smallest eigenvalue is kept.
    """
    covariance, stationarity = _quietest(sound, sample_rate)
    floor = _smooth_covariance(stationarity * covariance, sample_rate)
    least = eigh(floor)[0][:, :1, None].clamp(min=0)
    return least / _LOW_BY_CHANCE * identity(floor)


def _quietest(sound: Tensor, sample_rate: float) -> tuple[Tensor, Tensor]:
    """The covariance of the quietest points, and their stationarity from 0 to 1."""
    window = window_of(SPARSE_SECONDS, sample_rate)
    padded_frames = OVERLAP // 2
    spectra = spectrogram(sound, window)[..., padded_frames:-padded_frames]
    energy = smooth_over_frequency(squared(spectra).sum(1, keepdim=True), _TILE_HERTZ, sample_rate)
    energy = avg_pool1d(energy, _TILE_FRAMES, 1, _TILE_FRAMES // 2, count_include_pad=False)

    count = max(round(_QUIET_FRACTION * energy.shape[2]), 1)
    lowest = energy.topk(4 * count, largest=False)
    quiet = in_double(spectra.take_along_dim(lowest.indices[..., :count], 2))
    covariance = quiet @ quiet.mH / (count * window)

    quietest = lowest.values[..., :count].mean(2, keepdim=True)
    next_quietest = lowest.values[..., 2 * count :].mean(2, keepdim=True)
    ratio = (quietest / next_quietest).nan_to_num(0)
    stationarity = (ratio / _STATIONARY_RATIO).clamp(max=1) ** 3
    # A noise floor that shows at some frequencies is assumed to lie under the louder ones too.
    overall = frequency_weights(energy.sum((1, 2)), sample_rate) @ stationarity.flatten()
    return covariance, stationarity.maximum(overall)


def _smooth_covariance(covariance: Tensor, sample_rate: float) -> Tensor:
    parts = (
        smooth_over_frequency(x, _SMOOTHING_HERTZ, sample_rate)
        for x in (covariance.real, covariance.imag)
    )
    return torch.complex(*parts)


def noise_in_frames(noise: Tensor, window: int) -> Tensor:
    """The covariance (frequencies, p, p) that `stationary_noise` has in frames of this length."""
    return window * at_window(noise, window)


def mean_power(noise: Tensor) -> Tensor:
    """The variance of `stationary_noise` in time, as a mean over the channels."""
    return diagonal(noise).real.mean() / _HANN_POWER
