"""Estimates the start offsets of separate recorders, by GCC-PHAT (Knapp and Carter, 1976)."""

from __future__ import annotations

import torch
from torch import Tensor

from .drift import MAX_DRIFT
from .segments import faded
from .stream import Stream

_SEARCHED_SECONDS, _MAX_OFFSET = 40, 10
# A shorter lag, in seconds, is the sound's travel time, which the demixing filters absorb.
_MIN_OFFSET = 0.01
# For unrelated speech, the correlation peaks at up to about 8 times its RMS.
_CLEAR_PEAK = 14
# The peak stays clear if a drift spreads it over at most this many seconds.
_SHARP_SECONDS = 0.0004
_FADED_FRACTION = 0.02


def find_offsets(stream: Stream, sample_rate: float, reference: int = 0) -> list[int]:
    """For each channel, the index of its sample that is simultaneous with the reference's first."""
    sound = stream.read(0, min(stream.length, round(_SEARCHED_SECONDS * sample_rate)))
    reach = min(round(_MAX_OFFSET * sample_rate), sound.shape[1] // 2)
    offsets = []
    for index, channel in enumerate(sound):
        if index == reference:
            offsets.append(0)
            continue
        strength = _sharpest_correlation(sound[reference], channel, reach, sample_rate)
        lag, near = int(strength.argmax()) - reach, round(_MIN_OFFSET * sample_rate)
        # A distant source or a repeat in music must not shift channels that already match near lag
        # 0.
        at_rest = strength[max(reach - near, 0) : reach + near + 1].max()
        offsets.append(lag if strength.max() > max(_CLEAR_PEAK, 3 * float(at_rest)) else 0)
    return offsets


def _sharpest_correlation(first: Tensor, second: Tensor, reach: int, sample_rate: float) -> Tensor:
    """The `correlation`. If it has no clear peak, it is also tried under several clock drifts."""
    best = correlation(first, second, reach)
    if best.max() > _CLEAR_PEAK:
        return best
    step = _SHARP_SECONDS * sample_rate / len(first)
    times = torch.arange(len(second), dtype=torch.float64, device=second.device)
    for steps in range(1, round(MAX_DRIFT / step) + 1):
        for drift in (steps * step, -steps * step):
            nearest = (times * (1 + drift)).round().long().clamp(max=len(second) - 1)
            best = max(best, correlation(first, second[nearest], reach), key=Tensor.max)
    return best


def share_sound(first: Tensor, second: Tensor) -> bool:
    return bool(correlation(first, second, len(first) // 2).max() > _CLEAR_PEAK)


def correlation(first: Tensor, second: Tensor, reach: int) -> Tensor:
    """The absolute GCC-PHAT at lags up to ±reach, divided by its RMS."""
    size = 1 << (len(first) + reach).bit_length()
    # Only the phases count, so single precision is enough once the peak is 1.
    units = ((x / x.abs().max()).float() for x in (first, second))
    # Without a fade, channels that merely start and end together would peak at lag 0.
    a, b = (torch.fft.rfft(faded(x, _FADED_FRACTION * len(x)), size).sgn() for x in units)
    values = torch.fft.irfft(a.conj() * b, size).roll(reach)[: 2 * reach + 1].abs()
    return (values / values.square().mean().sqrt()).nan_to_num()
