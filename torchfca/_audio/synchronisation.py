"""Estimates the start offsets of separate recorders, by GCC-PHAT (Knapp and Carter, 1976)."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import at_least_single
from .stream import Stream

_SEARCHED_SECONDS, _LONGEST_OFFSET = 40, 10
# A shorter lag, in seconds, is the sound's travel time, which the demixing filters absorb.
_SHORTEST_OFFSET = 0.01
# For unrelated speech, the correlation peaks at up to about 8 times its RMS.
_CLEAR_PEAK = 14


def find_offsets(stream: Stream, sample_rate: float, reference: int = 0) -> list[int]:
    """For each channel, the index of its sample that is simultaneous with the reference's first."""
    sound = stream.read(0, min(stream.length, round(_SEARCHED_SECONDS * sample_rate)))
    reach = min(round(_LONGEST_OFFSET * sample_rate), sound.shape[1] // 2)
    offsets = []
    for index, channel in enumerate(sound):
        if index == reference:
            offsets.append(0)
            continue
        strength = correlation(sound[reference], channel, reach)
        lag, near = int(strength.argmax()) - reach, round(_SHORTEST_OFFSET * sample_rate)
        # A distant source or a repeat in music must not shift channels that already match near lag
        # 0.
        at_rest = strength[max(reach - near, 0) : reach + near + 1].max()
        offsets.append(lag if strength.max() > max(_CLEAR_PEAK, 3 * float(at_rest)) else 0)
    return offsets


def share_sound(first: Tensor, second: Tensor) -> bool:
    return bool(correlation(first, second, len(first) // 2).max() > _CLEAR_PEAK)


def correlation(first: Tensor, second: Tensor, reach: int) -> Tensor:
    """The absolute GCC-PHAT at lags up to ±reach, divided by its RMS."""
    size = 1 << (len(first) + reach).bit_length()
    # Without a taper, channels that merely start and end together would peak at lag 0.
    edge = torch.arange(len(first), device=first.device) / (0.02 * len(first))
    taper = torch.minimum(edge, edge.flip(0)).clamp(max=1)
    a, b = (torch.fft.rfft(at_least_single(x) * taper, size).sgn() for x in (first, second))
    values = torch.fft.irfft(a.conj() * b, size).roll(reach)[: 2 * reach + 1].abs()
    return (values / values.square().mean().sqrt()).nan_to_num()
