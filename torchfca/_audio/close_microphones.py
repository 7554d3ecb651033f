"""Recognises recordings in which each talker has a microphone of their own.

In such a recording, the channel of whoever speaks is much louder than all the others.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import identity, in_double
from .stream import Stream

#: Sound crosses a room of 17 m in this time.
MAX_TRAVEL_SECONDS = 0.05
_FRAME_SECONDS = 0.2
# All levels are in decibels. A channel dominates a frame if it exceeds all others by this margin.
_DOMINANCE = 6.0
# The layout is recognised if some channel dominates this fraction of the frames with speech.
# That is 0.5 to 0.95 with bleed 15 dB down, and up to 0.37 at the ears of a dummy head.
_DOMINATED_FRACTION = 0.45
# A microphone has a talker if it dominates this many frames.
_MIN_FRAMES = 3
# Speech lies this far above a channel's noise floor, and no further than this below its loud level.
_ABOVE_FLOOR, _BELOW_LOUD = 10.0, 20.0
_FLOOR_QUANTILE, _LOUD_QUANTILE = 0.05, 0.95
# This fraction of the loudest channel's mean power keeps the level of digital silence finite.
_SILENCE = 1e-9
_GAIN_RIDGE = 1e-6


@dataclass(frozen=True)
class Layout:
    #: The length of a frame in samples.
    frame: int
    #: (p,): each channel's gain, as far as the talkers' levels reveal it.
    gains: Tensor
    #: (p, frames): where each channel holds speech and dominates.
    dominates: Tensor
    #: The fraction of the frames with speech that some channel dominates.
    dominated_fraction: float

    @property
    def talkers(self) -> list[int]:
        """The channels that have a talker of their own."""
        return (self.dominates.sum(1) >= _MIN_FRAMES).nonzero().flatten().tolist()

    @property
    def has_clear_talkers(self) -> bool:
        return self.dominated_fraction > _DOMINATED_FRACTION

    @property
    def is_close(self) -> bool:
        """One dominant channel is not enough, since it may only have a higher gain."""
        return self.has_clear_talkers and len(self.talkers) > 1


def find_layout(stream: Stream, sample_rate: float) -> Layout:
    """Analyses the levels of synchronised channels."""
    frame = min(round(_FRAME_SECONDS * sample_rate), stream.length)
    levels = _levels(stream, frame)
    ordered = levels.sort().values
    floors, louds = (
        ordered[:, int(quantile * ordered.shape[1]), None]
        for quantile in (_FLOOR_QUANTILE, _LOUD_QUANTILE)
    )
    is_speech = levels > torch.maximum(floors + _ABOVE_FLOOR, louds - _BELOW_LOUD)
    gains = _gains(levels[:, is_speech.any(0)])
    loudest = (levels - gains[:, None]).topk(2, 0)
    is_loudest = torch.arange(len(levels), device=levels.device)[:, None] == loudest.indices[0]
    speaks = is_loudest & is_speech
    dominates = speaks & (loudest.values[0] - loudest.values[1] > _DOMINANCE)
    fraction = float(dominates.sum() / speaks.sum().clamp(min=1))
    return Layout(frame, 10 ** (gains / 20), dominates, fraction)


def _levels(stream: Stream, frame: int) -> Tensor:
    """Each channel's level in each frame, as (p, frames)."""
    # The result is filled in place, since many small tensors would fragment the heap.
    power = in_double(stream.read(0, 1)).new_empty(len(stream.lengths), stream.length // frame)
    for start, stop in stream.spans("measuring levels"):
        first, last = start // frame, stop // frame
        if first < last:
            sound = in_double(stream.read(first * frame, last * frame))
            power[:, first:last] = sound.unflatten(1, (-1, frame)).var(2)
    silence = _SILENCE * power.mean(1).max() + torch.finfo(power.dtype).tiny
    return 10 * (power + silence).log10()


def _gains(levels: Tensor) -> Tensor:
    """The channels' gains in decibels, by least squares on the differences of each pair.

    Two channels differ by gᵢ − gⱼ + bleed while one talker speaks, and by gᵢ − gⱼ − bleed while the
    other does. So the middle of the range is the difference of their gains. A pair with a narrow
    range tells nothing, and without any other, the gains are taken to be equal.
    """
    if levels.shape[1] < 2 * _MIN_FRAMES:
        return levels.new_zeros(len(levels))
    highest = torch.stack([(level - levels).topk(_MIN_FRAMES).values[:, -1] for level in levels])
    is_wide = (highest + highest.T > 2 * _DOMINANCE).to(levels.dtype)
    middles = (highest - highest.T) / 2
    laplacian = is_wide.sum(1).diag() - is_wide + _GAIN_RIDGE * identity(is_wide)
    return torch.linalg.solve(laplacian, (is_wide * middles).sum(1))
