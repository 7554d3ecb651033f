"""Counts the sources of a convolutive mixture.

It fits a cACGMM with 2, 3, … components. With one component too many, a source is split in two, and
those two outputs have the same harmonics at the same times.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._core.stft import spectrogram, waveform, window_of
from .._core.tensors import mix, squared
from .._separation.diagnostics import limits
from .cacgmm import fit_cacgmm
from .checks import MOST_SOURCES
from .convolutive import CLUSTERING_SECONDS
from .demixing import guided_filters, mixing_of
from .frequency_bands import SPARSE_SECONDS, frequency_weights, over_hertz
from .noise import background
from .whitening import WhitenedBins

# The spectral envelope is smoothed over this width, which exceeds the spacing of a voice's
# harmonics.
_ENVELOPE_HERTZ = 400.0
# Two outputs are halves of one source if their similarity exceeds this divided by the number of
# components.
_SPLIT = 0.36
# The halves of a single voice exceed this similarity unless there is noise. So can two voices from
# one direction.
_SURELY_ONE_SOURCE = 0.25
# More principal components than this take longer, and do not improve the count.
_MOST_DIMENSIONS = 4
# To save time, the sound is decimated as long as this fraction of the frequency weights remains.
_KEPT_WEIGHT = 0.7
# A lower rate leaves too few harmonics to compare.
_LEAST_RATE = 5000


def similarity(sources: Tensor, sample_rate: float) -> float:
    """The highest correlation between the spectral fine structures of two `sources` (s, T).

    It is about 0 for unrelated sources. The fine structure is the magnitude spectrogram minus its
    envelope. Instruments that play in time have correlated envelopes, but different harmonics.
    """
    amplitudes = spectrogram(sources, window_of(SPARSE_SECONDS, sample_rate)).abs()
    weights = frequency_weights(amplitudes.square().sum((1, 2)), sample_rate)
    fine = amplitudes - over_hertz(amplitudes, _ENVELOPE_HERTZ, sample_rate)
    units = normalize(fine - fine.mean(2, keepdim=True), dim=2)
    correlations = (weights[:, None, None] * (units @ units.mT)).sum(0)
    return float(correlations.fill_diagonal_(0).max())


class Count(NamedTuple):
    sources: int
    #: False if a count of one may hide several sources that could not be separated.
    is_sure: bool = True


def convolutive_count(sound: Tensor, rank: int, sample_rate: float) -> Count:
    """Counts the sources in sound (p, T) of this rank."""
    sound, sample_rate = _lower_band(sound, sample_rate)
    length = sound.shape[1]
    spectra = spectrogram(sound, window_of(CLUSTERING_SECONDS, sample_rate))
    bins = WhitenedBins.of(spectra, min(rank, _MOST_DIMENSIONS))
    # Points that are louder than the reverberation show the directions best.
    noise = background(sound, sample_rate)
    for parts in range(2, MOST_SOURCES + 1):
        masks = fit_cacgmm(bins, parts, noise, sample_rate).masks
        # The masks are made binary, since soft masks would make any outputs similar.
        is_largest = masks == masks.amax(1, keepdim=True)
        highest_similarity = similarity(waveform(is_largest * spectra[:, :1], length), sample_rate)
        if highest_similarity > _SPLIT / parts:
            return Count(parts - 1, is_sure=parts > 2 or highest_similarity > _SURELY_ONE_SOURCE)
        if parts == rank <= _MOST_DIMENSIONS:
            # A linear filter leaves similar outputs if the mixture is underdetermined.
            filters = guided_filters(bins, masks * spectra[:, :1])
            at_reference = mixing_of(bins, filters)[:, :1].mT
            unmixed = waveform(mix(at_reference * filters, bins.white), length)
            if similarity(unmixed, sample_rate) < limits.SIMILARITY:
                return Count(parts)
    return Count(MOST_SOURCES)


def _lower_band(sound: Tensor, sample_rate: float) -> tuple[Tensor, float]:
    """Decimates the sound by as many factors of 2 as `_KEPT_WEIGHT` allows, and returns the new
    rate.
    """
    power = squared(spectrogram(sound[:1], window_of(SPARSE_SECONDS, sample_rate))).sum((1, 2))
    weights = frequency_weights(power, sample_rate)
    factor = 1
    while sample_rate / (2 * factor) >= _LEAST_RATE:
        if weights[: len(weights) // (2 * factor)].sum() < _KEPT_WEIGHT:
            break
        factor *= 2
    return torch.fft.irfft(torch.fft.rfft(sound), sound.shape[1] // factor), sample_rate / factor
