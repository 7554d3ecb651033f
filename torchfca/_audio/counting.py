"""Counts the sources of a convolutive mixture.

With spare microphones, a gap in the eigenvalues of the covariance can limit the count.

It then fits a cACGMM with 2, 3, … components. With one too many, a source is split in two, and
those two outputs have the same harmonics at the same times. Noise, reverberation and the clip's
length all change how similar such halves are. So the two most similar outputs are compared with a
control: the same time-frequency points, split by a pattern that is unrelated to the sound. In a
reverberant room the extra component often takes the echoes, so it is active where the level falls.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._core.stft import spectrogram, waveform, window_of
from .._core.tensors import diagonal, mix, squared
from .._separation.diagnostics import limits
from .cacgmm import fit_cacgmm
from .convolutive import CLUSTERING_SECONDS, kept_dimensions
from .demixing import guided_filters, mixing_of
from .eigenvalue_gap import most_sources
from .frequency_bands import SPARSE_SECONDS, TINY, frequency_weights, smooth_over_frequency
from .noise import background
from .whitening import WhitenedBins

# The spectral envelope is smoothed over this width, which exceeds the spacing of a voice's
# harmonics.
_ENVELOPE_HERTZ = 400.0
# This is added to the control's similarity, which can be near 0 by chance.
_CONTROL_RIDGE = 0.05
# The limit of the split score, and the power of the number of components in it. Both are fitted to
# scenes from three measured rooms and from simulated arrays.
_SPLIT, _POWER_OF_PARTS = 1.64, 0.75
# In the test for a split, all frequencies up to this one count about equally.
_EVEN_HERTZ = 4000.0
# The level's fall is taken over this many frames, with a floor at this fraction of the mean power.
_DECAY_FRAMES, _LEVEL_FLOOR = 2, 1e-3
# A score in this range leaves the decision in doubt.
_MIN_UNCERTAIN_SCORE, _MAX_UNCERTAIN_SCORE = 0.9, 1.15
# To save time, the sound is decimated as long as this fraction of the frequency weights remains.
_KEPT_WEIGHT = 0.7
# A lower rate leaves too few harmonics to compare.
_MIN_SAMPLE_RATE = 5000


class Count(NamedTuple):
    sources: int
    #: Whether one of the sources may be several that could not be told apart.
    may_be_more: bool = False
    #: Whether two of the sources may be halves of one.
    may_be_fewer: bool = False


def convolutive_count(sound: Tensor, rank: int, sample_rate: float) -> Count:
    """Counts the sources in sound (p, T) of this rank."""
    most = most_sources(sound, rank, sample_rate)
    sound, sample_rate = _lower_band(sound, sample_rate)
    length = sound.shape[1]
    spectra = spectrogram(sound, window_of(CLUSTERING_SECONDS, sample_rate))
    # Points that are louder than the reverberation show the directions best.
    noise = background(sound, sample_rate)
    may_be_fewer = False
    for parts in range(2, most + 1):
        bins = WhitenedBins.from_spectra(spectra, kept_dimensions(rank, parts))
        masks = fit_cacgmm(bins, parts, noise, sample_rate).masks
        score = _split_score(masks, spectra[:, :1], length, sample_rate)
        if score > 1:
            return Count(parts - 1, score < _MAX_UNCERTAIN_SCORE, may_be_fewer)
        may_be_fewer = score > _MIN_UNCERTAIN_SCORE
        if parts == rank:
            # A linear filter leaves similar outputs if the mixture is underdetermined.
            filters = guided_filters(bins, masks * spectra[:, :1])
            at_reference = mixing_of(bins, filters)[:, :1].mT
            unmixed = waveform(mix(at_reference * filters, bins.white), length)
            if similarity(unmixed, sample_rate).is_low:
                return Count(parts)
    return Count(most, may_be_fewer=may_be_fewer)


class Similarity(NamedTuple):
    """The highest correlation between the harmonics of two sources. It is about 0 if unrelated."""

    #: With equal weight for each octave.
    by_octave: float
    #: With each frequency weighted by its power, as in the SDR.
    by_power: float

    @property
    def is_low(self) -> bool:
        return self.by_octave <= limits.SIMILARITY_BY_OCTAVE

    @property
    def is_high(self) -> bool:
        """Whether the sources are similar over a wide band, and where their power lies."""
        return not self.is_low and self.by_power > limits.SIMILARITY_BY_POWER


def similarity(sources: Tensor, sample_rate: float) -> Similarity:
    amplitudes = spectrogram(sources, window_of(SPARSE_SECONDS, sample_rate)).abs()
    power = amplitudes.square().sum((1, 2))
    weights = torch.stack([frequency_weights(power, sample_rate), normalize(power, p=1, dim=0)])
    correlations = _harmonic_correlations(amplitudes, weights, sample_rate)
    return Similarity(*correlations.amax((1, 2)).tolist())


def _split_similarities(parts: Tensor, sample_rate: float) -> Tensor:
    """Correlations (s, s) as in `similarity`, where quiet frames and high frequencies count more.

    Loud, low frequencies overlap even between different sources, so they cannot show a split.
    """
    amplitudes = spectrogram(parts, window_of(SPARSE_SECONDS, sample_rate)).abs()
    weights = frequency_weights(amplitudes.square().sum((1, 2)), sample_rate, _EVEN_HERTZ)
    return _harmonic_correlations(amplitudes.sqrt(), weights, sample_rate)


def _harmonic_correlations(amplitudes: Tensor, weights: Tensor, sample_rate: float) -> Tensor:
    """The weighted mean over frequency of the correlations (s, s) of the spectral fine structure.

    The fine structure is the spectrogram minus its envelope. Instruments that play in time have
    correlated envelopes, but different harmonics. The diagonal is set to −1.
    """
    fine = amplitudes - smooth_over_frequency(amplitudes, _ENVELOPE_HERTZ, sample_rate)
    units = normalize(fine - fine.mean(2, keepdim=True), dim=2)
    means = torch.tensordot(weights, units @ units.mT, 1)
    diagonal(means).fill_(-1)
    return means


def _split_score(masks: Tensor, reference: Tensor, length: int, sample_rate: float) -> float:
    """A score that exceeds 1 if two of the masks (frequencies, s, frames) share one source.

    It is similarity / (the control's similarity + ridge) · exp(decay) · s^¾ / limit.
    """
    parts = masks.shape[1]
    # The masks are made binary, since soft masks would make any outputs similar.
    is_largest = masks == masks.amax(1, keepdim=True)
    pairs = _split_similarities(waveform(is_largest * reference, length), sample_rate)
    first, second = divmod(int(pairs.argmax()), parts)
    # The control splits the points of this pair by their own pattern, reversed in time.
    pattern = (masks[:, first] > masks[:, second]).flip(1)
    of_pair = is_largest[:, first] | is_largest[:, second]
    halves = torch.stack([of_pair & pattern, of_pair & ~pattern], 1)
    control = float(_split_similarities(waveform(halves * reference, length), sample_rate).max())
    ratio = float(pairs.max()) / (max(control, 0) + _CONTROL_RIDGE)
    return ratio * math.exp(_decay(masks, reference, sample_rate)) * parts**_POWER_OF_PARTS / _SPLIT


def _decay(masks: Tensor, reference: Tensor, sample_rate: float) -> float:
    """The highest correlation over time between a mask and the fall of the sound's level."""
    power = squared(reference)
    levels = (power / (power.mean(2, keepdim=True) + TINY) + _LEVEL_FLOOR).log()
    falls = normalize(levels.roll(_DECAY_FRAMES, 2) - levels, dim=2)
    activity = normalize(masks - masks.mean(2, keepdim=True), dim=2)
    weights = frequency_weights(power.sum((1, 2)), sample_rate)
    return float((weights @ (activity * falls).sum(2)).max())


def _lower_band(sound: Tensor, sample_rate: float) -> tuple[Tensor, float]:
    """Decimates the sound by powers of 2, as far as `_KEPT_WEIGHT` allows.

    It also returns the new rate.
    """
    power = squared(spectrogram(sound[:1], window_of(SPARSE_SECONDS, sample_rate))).sum((1, 2))
    weights = frequency_weights(power, sample_rate)
    factor = 1
    while sample_rate / (2 * factor) >= _MIN_SAMPLE_RATE:
        if weights[: len(weights) // (2 * factor)].sum() < _KEPT_WEIGHT:
            break
        factor *= 2
    return torch.fft.irfft(torch.fft.rfft(sound), sound.shape[1] // factor), sample_rate / factor
