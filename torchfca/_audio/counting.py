"""How many sources sound in a room.

The points of the spectrogram are clustered by direction into 2, 3, … parts. With one part too many,
a source is cut in two, and those two resemble each other.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._core.stft import spectrogram, waveform, window_of
from .._core.tensors import squared
from .._separation.diagnostics import limits
from .cacgmm import fit_cacgmm
from .convolutive import unmixed_once, windows
from .frequency_bands import SPARSE_SECONDS, frequency_weights, over_hertz
from .noise import background
from .whitening import WhitenedBins

# Wider than the gap between a voice's harmonics.
_ENVELOPE_HERTZ = 400.0
MOST_SOURCES = 8
# Over the number of parts, this is the likeness at which two of them are halves of one source. The
# more parts there are, the fewer points of a source each half holds.
_SPLIT = 0.36
# The halves of a lone voice pass this, unless noise blurs them. So can voices from one direction.
_SURELY_ONE_SOURCE = 0.25
# More principal components take longer, and count no better.
_MOST_DIMENSIONS = 4
# To save time, the top of the spectrum is left out while this share of what is heard remains.
_KEPT_WEIGHT = 0.7
# A lower rate leaves too few harmonics to compare.
_LEAST_RATE = 5000


def similarity(sources: Tensor, sample_rate: float) -> float:
    """The highest correlation in time between two sources' fine structure, as a mean over pitch.

    It is about 0 for unrelated sources (s, T). The fine structure is a spectrogram's amplitude less
    its envelope: players who keep one beat share their envelopes, but not their harmonics.
    """
    amplitudes = spectrogram(sources, window_of(SPARSE_SECONDS, sample_rate)).abs()
    weights = frequency_weights(amplitudes.square().sum((1, 2)), sample_rate)
    fine = amplitudes - over_hertz(amplitudes, _ENVELOPE_HERTZ, sample_rate)
    units = normalize(fine - fine.mean(2, keepdim=True), dim=2)
    correlations = (weights[:, None, None] * (units @ units.mT)).sum(0)
    return float(correlations.fill_diagonal_(0).max())


class Count(NamedTuple):
    sources: int
    #: False if what looks like one source may be several that could not be told apart.
    is_sure: bool = True


def convolutive_count(sound: Tensor, rank: int, sample_rate: float) -> Count:
    """Of sound (p, T) with this rank."""
    sound, sample_rate = _lower_band(sound, sample_rate)
    length = sound.shape[1]
    spectra = spectrogram(sound, windows(length, sample_rate)[0])
    bins = WhitenedBins.of(spectra, min(rank, _MOST_DIMENSIONS))
    # Points that stand out of the echoes show the directions best.
    noise = background(sound, sample_rate)
    for parts in range(2, MOST_SOURCES + 1):
        masks = fit_cacgmm(bins, parts, noise, sample_rate).masks
        # Each point goes to one part alone, as sharing it out would make any parts alike.
        is_largest = masks == masks.amax(1, keepdim=True)
        highest_similarity = similarity(waveform(is_largest * spectra[:, :1], length), sample_rate)
        if highest_similarity > _SPLIT / parts:
            return Count(parts - 1, is_sure=parts > 2 or highest_similarity > _SURELY_ONE_SOURCE)
        if parts == rank <= _MOST_DIMENSIONS:
            # A linear filter leaves its outputs alike if there are more sources than microphones.
            unmixed = waveform(unmixed_once(bins, masks * spectra[:, :1]), length)
            if similarity(unmixed, sample_rate) < limits.SIMILARITY:
                return Count(parts)
    return Count(MOST_SOURCES)


def _lower_band(sound: Tensor, sample_rate: float) -> tuple[Tensor, float]:
    """The sound with its rate halved as often as `_KEPT_WEIGHT` allows, and that rate."""
    power = squared(spectrogram(sound[:1], window_of(SPARSE_SECONDS, sample_rate))).sum((1, 2))
    weights = frequency_weights(power, sample_rate)
    factor = 1
    while sample_rate / (2 * factor) >= _LEAST_RATE:
        if weights[: len(weights) // (2 * factor)].sum() < _KEPT_WEIGHT:
            break
        factor *= 2
    return torch.fft.irfft(torch.fft.rfft(sound), sound.shape[1] // factor), sample_rate / factor
