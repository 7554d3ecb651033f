"""Analyses a recording: its working channels, clocks, levels, rank, delays and noise."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor

from .._core.linalg import eigenvalues, eigh
from .._core.stft import spectrogram, window_of
from .._core.tensors import in_double
from .._fca.whitening import signal_rank
from .._result import Result
from .._separation.diagnostics.diagnosis import Diagnosis
from .._separation.separate import Options, unmix
from .checks import MAX_SOURCES
from .close_microphones import MAX_TRAVEL_SECONDS, Layout, find_layout
from .counting import Count, convolutive_count
from .frequency_bands import SPARSE_SECONDS, TINY, frequency_weights
from .lags import share_sound
from .noise import mean_power, stationary_noise
from .panning import Panning, fit_panning
from .segments import choose_segments
from .stream import Stream
from .synchronisation import Timing, find_timing

# A channel below this fraction of the loudest one's amplitude is tested for holding only hiss.
_FAINT = 0.3
# The level of hiss varies by less than this fraction between pieces of this many samples.
_LEVEL_VARIATION, _PIECE = 0.3, 1024
# The delay statistic is below 0.001 for an instantaneous mixture of 10 s, and above 0.01 in a room.
_MIN_DELAY = 0.005
# Noise below this fraction of the power is ignored, since it may belong to the sources, as breath
# does.
_MIN_NOISE = 1e-3

#: A number of sources; "auto" to count them; or None to count them but return one row for each
#: channel.
Wanted = int | Literal["auto"] | None
_SECONDS = 8
# Runs of this many frames go alternately to two halves, so that the halves hardly overlap.
_RUN = 8
# Ridges against rounding noise, as fractions of the mean variance and of each frequency's largest.
_RIDGE, _OWN_RIDGE = 1e-6, 1e-4


class RecordingAnalysis:
    """The properties of a recording. Each is computed when it is first needed."""

    def __init__(self, stream: Stream, sample_rate: float, n_sources: Wanted) -> None:
        self.stream = stream
        self.sample_rate = sample_rate
        self.n_sources = n_sources
        self.device = stream.read(0, 1).device

    @cached_property
    def live(self) -> list[int]:
        """The indices of the channels that are not constant and hold more than hiss."""
        sound = self.excerpt
        levels = sound.std(1).where(sound.amax(1) > sound.amin(1), 0).tolist()
        loudest = levels.index(max(levels))
        return [
            channel
            for channel, level in enumerate(levels)
            if level > _FAINT * levels[loudest]
            or (level > 0 and not _is_hiss(sound[channel], sound[loudest], self.sample_rate))
        ]

    @cached_property
    def clocks(self) -> Timing:
        timing = find_timing(self.stream, self.sample_rate, self.live)
        # Close microphones can be metres apart, so a short lag between them is the sound's own.
        longest = MAX_TRAVEL_SECONDS * self.sample_rate
        long_ones = [offset if abs(offset) > longest else 0 for offset in timing.offsets]
        if long_ones == timing.offsets:
            return timing
        is_close = find_layout(self.stream.synchronised(long_ones), self.sample_rate).is_close
        return replace(timing, offsets=long_ones) if is_close else timing

    @property
    def offsets(self) -> list[int]:
        return self.clocks.offsets

    @property
    def drifts(self) -> list[float]:
        return self.clocks.drifts

    @property
    def has_separate_recorders(self) -> bool:
        return any(self.offsets) or any(self.drifts)

    def timing(self) -> dict[str, Any]:
        """The fields of a `SoundFilter` that describe the channels' time axes."""
        return {
            "sample_rate": self.sample_rate,
            "offsets": tuple(self.offsets),
            "drifts": tuple(self.drifts),
            "reference": min(self.live, default=0),
        }

    @cached_property
    def synchronised(self) -> Stream:
        """The part of the recording that all channels cover, on the reference's clock."""
        return self.stream.shared(self.offsets, self.drifts)

    @cached_property
    def lined_up(self) -> Stream:
        """The whole recording on the reference's clock. A recorder that does not run is silent."""
        return self.stream.synchronised(self.offsets, self.drifts)

    @cached_property
    def layout(self) -> Layout:
        return find_layout(self.lined_up, self.sample_rate)

    @cached_property
    def rank(self) -> int:
        return signal_rank(self._working_excerpt) if self.live else 0

    @cached_property
    def difference_fraction(self) -> float:
        """The fraction of the standardised channels' power outside their first principal axis."""
        correlation = in_double(self._working_excerpt).corrcoef()
        return 1 - float(eigenvalues(correlation)[-1]) / len(correlation)

    @property
    def given_count(self) -> int | None:
        return None if self.n_sources is None or self.n_sources == "auto" else int(self.n_sources)

    @cached_property
    def shows_delays(self) -> bool:
        return has_delays(self._working_excerpt, self.sample_rate)

    @cached_property
    def instantaneous_result(self) -> tuple[Result, Diagnosis | None]:
        """The result of `separate` on the working channels, and its diagnosis."""
        return unmix(self._working_excerpt, Options(min(self.given_count or self.rank, self.rank)))

    @cached_property
    def panning(self) -> Panning:
        return fit_panning(self.segments, self.sample_rate)

    @cached_property
    def instantaneous_count(self) -> int:
        """The number of sources if the mixture is instantaneous.

        It exceeds the rank only after a warning.
        """
        diagnosis = self.instantaneous_result[1]
        if diagnosis is None or diagnosis.kind == "copy":  # Delays scatter the panning directions.
            return self.rank
        return max(self.rank, self.panning.sources)

    @cached_property
    def convolutive_count(self) -> Count:
        if self.layout.is_close:
            return Count(min(len(self.layout.talkers), MAX_SOURCES))
        return convolutive_count(self.segments, self.rank, self.sample_rate)

    @property
    def noise(self) -> Tensor | None:
        """The `stationary_noise` of the `segments`, unless it is too faint to matter."""
        return self._floor if self.noise_fraction > _MIN_NOISE else None

    @cached_property
    def noise_fraction(self) -> float:
        """The noise's fraction of the channels' power."""
        return float(mean_power(self._floor) / self.segments.square().mean())

    @cached_property
    def _floor(self) -> Tensor:
        return stationary_noise(self.segments, self.sample_rate)

    @cached_property
    def levels(self) -> Tensor:
        return in_double(self._working_excerpt).std(1)

    @property
    def relative_levels(self) -> Tensor:
        return self.levels / self.levels.max()

    @cached_property
    def gains(self) -> Tensor:
        """The least-squares gain from the first working channel to each working channel."""
        covariance = in_double(self._working_excerpt).cov().reshape(len(self.live), -1)
        return covariance[0] / covariance[0, 0]

    @cached_property
    def segments(self) -> Tensor:
        """The segments to fit: the working channels, synchronised and divided by their `levels`."""
        stream = self.synchronised

        def read(start: int, stop: int) -> Tensor:
            sound = in_double(stream.read(start, min(stop, stream.length))[self.live])
            return ((sound - sound.mean(1, keepdim=True)) / self.levels[:, None]).float()

        return choose_segments(read, stream.length, self.sample_rate)

    def segments_as_recorded(self) -> Tensor:
        """The `segments` at their original levels, with zeros for the dead channels."""
        sound = self.segments.new_zeros(len(self.offsets), self.segments.shape[1])
        sound[self.live] = self.segments * self.levels.float()[:, None]
        return sound

    @cached_property
    def excerpt(self) -> Tensor:
        """A bounded excerpt of all the channels, before synchronisation."""
        return self.stream.excerpt()

    @cached_property
    def _working_excerpt(self) -> Tensor:
        """A bounded excerpt of the working channels, after synchronisation."""
        sound = self.synchronised.excerpt() if self.has_separate_recorders else self.excerpt
        return sound if len(sound) == len(self.live) else sound[self.live]


def _is_hiss(channel: Tensor, loudest: Tensor, sample_rate: float) -> bool:
    levels = in_double(channel).unfold(0, min(len(channel), _PIECE), _PIECE).std(1)
    is_stationary = bool(levels.std(correction=0) < _LEVEL_VARIATION * levels.mean())
    return is_stationary and not share_sound(channel, loudest, sample_rate)


def has_delays(sound: Tensor, sample_rate: float) -> bool:
    return delay(sound, sample_rate) > _MIN_DELAY


def delay(sound: Tensor, sample_rate: float) -> float:
    """The mean squared imaginary part of the coherence of (p, T), which is 0 without delays.

    It multiplies the imaginary parts from two halves of the frames, so that chance adds no bias.
    """
    seconds = sound.split(round(sample_rate), 1)
    sample = in_double(torch.cat(seconds[:: math.ceil(len(seconds) / _SECONDS)], 1))
    sample = sample - sample.mean(1, keepdim=True)
    sample = sample / sample.std(1, keepdim=True).clamp(min=TINY)
    spectra = spectrogram(sample, window_of(SPARSE_SECONDS, sample_rate))

    variances, axes = eigh((spectra @ spectra.mH).real)
    ridge = _RIDGE * variances.mean() + _OWN_RIDGE * variances[:, -1:]
    spreads = (variances.clamp(min=0) + ridge).sqrt()
    white = (axes / spreads[:, None]).mT.to(spectra.dtype) @ spectra

    half_of_each = torch.arange(white.shape[2], device=white.device) // _RUN % 2
    first, second = ((white * (half_of_each == half)) @ white.mH for half in (0, 1))
    agreement = 2 * (first.imag * second.imag).sum((1, 2))
    return float(frequency_weights(variances.sum(1), sample_rate) @ agreement)
