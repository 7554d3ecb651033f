"""Means over neighbouring frequencies, in bands that do not depend on the sample rate."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

#: Speech and music are sparsest in STFT frames of about this length.
SPARSE_SECONDS = 0.064
# A frequency with less than this fraction of the mean power is empty, or holds only codec noise.
_EMPTY = 1e-3
# Bands are evenly spaced in hertz below this frequency, and in octaves above it.
_KNEE = 500.0
#: This prevents a division by zero in silence.
TINY = 1e-30


def band_sizes(bins: int, width: float, sample_rate: float) -> list[int]:
    """The number of frequencies in each band of `width` octaves, from the lowest up."""
    bins_to_knee = _KNEE * 2 * (bins - 1) / sample_rate
    count = int(_highest_octave(sample_rate) / width) + 1
    edges = {math.ceil(bins_to_knee * (2 ** (band * width) - 1)) for band in range(count)}
    return [stop - start for start, stop in pairwise(sorted(edges | {bins}))]


def _highest_octave(sample_rate: float) -> float:
    return math.log2(1 + sample_rate / 2 / _KNEE)


def smooth_over_octaves(values: Tensor, width: float, sample_rate: float) -> Tensor:
    """Smooths (..., frequencies, s, frames) with triangular bands, `width` octaves apart."""
    like: dict[str, Any] = {"dtype": values.dtype, "device": values.device}
    hertz = torch.linspace(0, sample_rate / 2, values.shape[-3], **like)
    octaves = (1 + hertz / _KNEE).log2()
    centres = width * torch.arange(int(_highest_octave(sample_rate) / width) + 2, **like)
    bands = (1 - (octaves[:, None] - centres).abs() / width).clamp(min=0)
    bands = bands.expand(*values.shape[:-3], -1, -1)
    means = bands.mT @ values.flatten(-2) / bands.sum(-2)[..., None].clamp(min=1e-9)
    return (bands @ means).view_as(values)


def smooth_over_frequency(values: Tensor, width: float, sample_rate: float) -> Tensor:
    """Smooths (..., frequencies, s, frames) with a moving average that is `width` hertz wide."""
    bins, rows, frames = values.shape[-3:]
    reach = max(round(width * bins / sample_rate), 1)
    # In the channels-last layout, the pooling reads contiguous memory.
    # It must not pad, since most releases of torch would then get its gradient wrong on CUDA.
    padded = pad(values.reshape(-1, bins, 1, rows * frames), (0, 0, 0, 0, reach, reach))
    size = 2 * reach + 1
    means = avg_pool2d(padded.permute(0, 3, 1, 2), (size, 1), 1).permute(0, 2, 3, 1)
    below = torch.arange(bins, dtype=values.dtype, device=values.device).clamp(max=reach)
    inside = below + 1 + below.flip(0)
    return means.reshape(values.shape) * (size / inside)[:, None, None]


def frequency_weights(power: Tensor, sample_rate: float, even_up_to: float = _KNEE) -> Tensor:
    """Weights over frequency that are equal for each higher octave, and 0 for empty bands."""
    hertz = torch.linspace(0, sample_rate / 2, len(power), dtype=power.dtype, device=power.device)
    weights = power / (power + _EMPTY * power.mean() + TINY) / (hertz + even_up_to)
    return weights / weights.sum()


def at_window(covariances: Tensor, window: int) -> Tensor:
    """Resamples complex values (frequencies, ...) to another power-of-two window.

    A bin of a shorter window covers a wider band, so neighbouring bins are averaged.
    """
    wanted = window // 2 + 1
    while len(covariances) > wanted:
        # The spectrum of real sound is mirrored at both ends.
        mirrored = torch.cat([covariances[1:2].conj(), covariances, covariances[-2:-1].conj()])
        covariances = (mirrored[:-2:2] + 2 * mirrored[1:-1:2] + mirrored[2::2]) / 4
    if len(covariances) == wanted:
        return covariances
    parts = torch.view_as_real(covariances.resolve_conj())
    stretched = interpolate(parts.flatten(1).T[None], wanted, mode="linear", align_corners=True)
    return torch.view_as_complex(stretched[0].T.contiguous().view(wanted, *parts.shape[1:]))
