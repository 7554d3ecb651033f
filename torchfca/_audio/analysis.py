"""What kind of recording this is: which channels work, when each began, and if there are delays."""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from .._core.linalg import eigh
from .._core.rounding import rounding_steps
from .._core.stft import spectrogram, window_of
from .._core.tensors import at_least_single, in_double
from .._fca.whitening import whiten
from .._result import Result
from .._separation.diagnostics.diagnosis import Diagnosis
from .._separation.separate import unmix
from ..errors import RankWarning
from .counting import Count, convolutive_count
from .frequency_bands import SPARSE_SECONDS, TINY, frequency_weights
from .noise import mean_power, stationary_noise
from .panning import Panning, fit_panning
from .segments import choose_segments
from .stream import Stream
from .synchronisation import find_offsets, share_sound

# A microphone with less than this share of the loudest one's amplitude may hold only its own hiss.
_FAINT = 0.3
# The level of hiss varies by less than this share, among pieces of this many samples.
_LEVEL_VARIATION, _PIECE = 0.3, 1024
# Ten seconds with no delays measure below 0.001, and rooms above 0.01 even in strong noise.
_LEAST_DELAY = 0.005
# A floor with less than this share of the power may well be the sources' own, as breath is.
_LEAST_NOISE = 1e-3

#: A number of sources; "auto" to count them; or None, to count but keep a row a channel.
Wanted = int | Literal["auto"] | None
_SECONDS = 8
# Runs of this many frames go to the two halves in turn, so that the halves hardly overlap.
_RUN = 8
# As shares of the mean variance, and of a frequency's largest. They keep rounding from counting.
_RIDGE, _OWN_RIDGE = 1e-6, 1e-4


class RecordingAnalysis:
    """Each finding is made when it is first asked for."""

    def __init__(self, stream: Stream, sample_rate: float, n_sources: Wanted) -> None:
        self.stream, self.sample_rate, self.n_sources = stream, sample_rate, n_sources
        self.device = stream.read(0, 1).device

    @cached_property
    def live(self) -> list[int]:
        """The channels that are not dead."""
        sound = self.excerpt
        levels = sound.std(1).where(sound.amax(1) > sound.amin(1), 0).tolist()
        loudest = levels.index(max(levels))
        return [
            channel
            for channel, level in enumerate(levels)
            if level > _FAINT * levels[loudest]
            or (level > 0 and not _is_hiss(sound[channel], sound[loudest]))
        ]

    @cached_property
    def offsets(self) -> list[int]:
        if len(self.live) < 2:
            return [0] * len(self.stream.lengths)
        return find_offsets(self.stream, self.sample_rate, self.live[0])

    @cached_property
    def rank(self) -> int:
        if len(self.live) < 2:
            return len(self.live)
        sound = at_least_single(self._lined_up)
        steps = rounding_steps(sound, self._lined_up.dtype)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RankWarning)
            return whiten(sound[None, :, None, None], None, steps=steps).data.shape[1]

    @property
    def given_count(self) -> int | None:
        return None if self.n_sources is None or self.n_sources == "auto" else int(self.n_sources)

    @cached_property
    def shows_delays(self) -> bool:
        return delay(self._lined_up, self.sample_rate) > _LEAST_DELAY

    @cached_property
    def instantaneous_result(self) -> tuple[Result, Diagnosis | None]:
        """The answer of `separate`, for the live channels."""
        return unmix(self._lined_up, min(self.given_count or self.rank, self.rank))

    @cached_property
    def panning(self) -> Panning:
        return fit_panning(self.segments, self.sample_rate)

    @cached_property
    def instantaneous_count(self) -> int:
        """The sources, if there are no delays. One too many leaves `separate` in doubt."""
        diagnosis = self.instantaneous_result[1]
        if diagnosis is None or diagnosis.kind == "copy":  # delays scatter the directions
            return self.rank
        return max(self.rank, self.panning.sources)

    @cached_property
    def convolutive_count(self) -> Count:
        return convolutive_count(self.segments, self.rank, self.sample_rate)

    @property
    def noise(self) -> Tensor | None:
        """The `stationary_noise` of the `segments`, unless it is too faint to matter."""
        return self._floor if self.noise_share > _LEAST_NOISE else None

    @cached_property
    def noise_share(self) -> float:
        """Of the channels' power."""
        return float(mean_power(self._floor) / self.segments.square().mean())

    @cached_property
    def _floor(self) -> Tensor:
        return stationary_noise(self.segments, self.sample_rate)

    @cached_property
    def levels(self) -> Tensor:
        return in_double(self._lined_up).std(1)

    @property
    def relative_levels(self) -> Tensor:
        return self.levels / self.levels.max()

    @cached_property
    def gains(self) -> Tensor:
        """The multiple of the first live channel that comes nearest to each."""
        covariance = in_double(self._lined_up).cov().reshape(len(self.live), -1)
        return covariance[0] / covariance[0, 0]

    @cached_property
    def segments(self) -> Tensor:
        """The live channels, lined up and over their `levels`: all of a clip, or a fair part."""
        stream = self.stream.shared(self.offsets)

        def read(start: int, stop: int) -> Tensor:
            sound = in_double(stream.read(start, min(stop, stream.length))[self.live])
            return ((sound - sound.mean(1, keepdim=True)) / self.levels[:, None]).float()

        return choose_segments(read, stream.length, self.sample_rate)

    def segments_as_recorded(self) -> Tensor:
        """The `segments` at their own levels, with silence for the dead channels."""
        sound = self.segments.new_zeros(len(self.offsets), self.segments.shape[1])
        sound[self.live] = self.segments * self.levels.float()[:, None]
        return sound

    @cached_property
    def excerpt(self) -> Tensor:
        """Of all channels, as they are."""
        return self.stream.excerpt()

    @cached_property
    def _lined_up(self) -> Tensor:
        """An excerpt of the live channels."""
        is_offset = any(self.offsets)
        sound = self.stream.shared(self.offsets).excerpt() if is_offset else self.excerpt
        return sound if len(sound) == len(self.live) else sound[self.live]


def _is_hiss(channel: Tensor, loudest: Tensor) -> bool:
    levels = in_double(channel).unfold(0, min(len(channel), _PIECE), _PIECE).std(1)
    is_stationary = bool(levels.std(correction=0) < _LEVEL_VARIATION * levels.mean())
    return is_stationary and not share_sound(channel, loudest)


def delay(sound: Tensor, sample_rate: float) -> float:
    """The mean squared imaginary part of the coherence of (p, T), beyond chance.

    It is the product of that part in two halves of the frames, as chance does not recur.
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
