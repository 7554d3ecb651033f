"""Measures the lag between two channels: coarsely from their onsets, and exactly by GCC-PHAT."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.stft import spectrogram, waveform, window_of
from .._core.tensors import at_least_single, squared
from .frequency_bands import SPARSE_SECONDS, TINY
from .stream import Stream

# Speech has little above this frequency, and a drift would blur the peak there.
_MAX_HERTZ = 4000
_ONSET_SECONDS, _BANDS = 0.032, 16
# A larger change of a band's log power is cut to this, so that an edit counts as one onset.
_MAX_ONSET = 2.0
# Lags this close to a peak may be its echoes, or those of another talker.
_ECHO_SECONDS = 0.1
# A clear peak exceeds all distant lags by this factor.
_CLEAR_PEAK = 1.5
#: A shorter lag, in seconds, is the sound's travel time, which the demixing filters absorb.
MIN_OFFSET = 0.01
# Channels are in step if they match near lag 0 with this fraction of the peak.
_IN_STEP_FRACTION = 1 / 3


class Peak(NamedTuple):
    #: The second channel is this many samples later.
    lag: int
    is_clear: bool
    #: Whether the channels also match clearly at lag 0, though a distant source may be stronger.
    is_in_step: bool


def onset_hop(sample_rate: float) -> int:
    return window_of(_ONSET_SECONDS, sample_rate)


def onsets(stream: Stream, sample_rate: float) -> Tensor:
    """The change of the log power from each frame to the next, as (p, bands, frames).

    Unlike the power itself, it is much the same for a talker and for that talker's faint bleed.
    """
    hop = onset_hop(sample_rate)
    bins_in_band = max(int(hop * min(_MAX_HERTZ / sample_rate, 0.5)) // _BANDS, 1)
    like = at_least_single(stream.read(0, 1))
    taper = torch.hann_window(2 * hop, dtype=like.dtype, device=like.device)
    # The result is filled in place, since many small tensors would fragment the heap.
    changes = like.float().new_zeros(len(like), _BANDS, stream.length // hop + 1)
    for start, stop in stream.spans("synchronising", hop):
        frames = at_least_single(stream.read(start - 2 * hop, stop + hop)).unfold(1, 2 * hop, hop)
        frames = frames - frames.mean(2, keepdim=True)
        power = squared(torch.fft.rfft(frames * taper)[..., : 2 * bins_in_band * _BANDS])
        levels = power.unflatten(2, (_BANDS, -1)).sum(3).log().mT
        change = levels.diff().nan_to_num(0, 0, 0).clamp(-_MAX_ONSET, _MAX_ONSET)
        changes[..., start // hop : start // hop + change.shape[2]] = change
    return changes


def onset_correlation(first: Tensor, second: Tensor) -> Tensor:
    """Σ first(t)·second(t + lag) / √(Σ first(t)²·second(t + lag)²), for onsets (bands, n).

    The lags run from 1 − n to n − 1. By chance it has about the same spread at all of them.
    """
    count = first.shape[1]
    size = 1 << (2 * count).bit_length()

    def summed_products(a: Tensor, b: Tensor) -> Tensor:
        spectrum = sum(
            torch.fft.rfft(x, size).conj() * torch.fft.rfft(y, size)
            for x, y in zip(a, b, strict=True)
        )
        return torch.fft.irfft(spectrum, size).roll(count - 1)[: 2 * count - 1]

    variances = summed_products(first.square(), second.square())
    # The ridge covers the rounding of the FFT where the channels hardly overlap.
    ridge = 1e-4 * variances.max() + TINY
    return summed_products(first, second) / (variances + ridge).sqrt()


def whitened(sound: Tensor, sample_rate: float) -> Tensor:
    """The phase transform in short frames: every point of the spectrogram gets the size 1.

    A click, or a loud talker, then weighs no more than faint bleed of the same duration.
    """
    window = window_of(SPARSE_SECONDS, sample_rate)
    sound = at_least_single(sound)
    # A constant has no phase, but its rounding errors would be given one.
    is_constant = sound.diff(prepend=sound[:, :1]) == 0
    centred = (sound - sound.mean(1, keepdim=True)).masked_fill(is_constant, 0)
    units = (centred / centred.abs().amax(1, keepdim=True).clamp(min=TINY)).float()
    phases = spectrogram(units, window).sgn()
    phases[round(window * _MAX_HERTZ / sample_rate) + 1 :] = 0
    return waveform(phases, sound.shape[1])


def find_peak(first: Tensor, second: Tensor, reach: int, sample_rate: float) -> Peak:
    """The peak within ±reach of the cross-correlation of two `whitened` signals."""
    size = 1 << (len(first) + reach).bit_length()
    cross = torch.fft.rfft(first, size).conj() * torch.fft.rfft(second, size)
    values = torch.fft.irfft(cross, size).roll(reach)[: 2 * reach + 1].abs()
    place, near = int(values.argmax()), round(MIN_OFFSET * sample_rate)
    echo = min(round(_ECHO_SECONDS * sample_rate), reach // 2)
    # A repeat in music, or a hum, has several equal peaks, so none of them is clear.
    distant = torch.cat([values[: max(place - echo, 0)], values[place + echo + 1 :]])
    peak, chance = float(values[place]), _CLEAR_PEAK * float(distant.max())
    at_zero = float(values[max(reach - near, 0) : reach + near + 1].max())
    return Peak(place - reach, peak > chance, at_zero > max(chance, _IN_STEP_FRACTION * peak))


def share_sound(first: Tensor, second: Tensor, sample_rate: float) -> bool:
    first, second = whitened(torch.stack([first, second]), sample_rate)
    return find_peak(first, second, len(first) // 2, sample_rate).is_clear
