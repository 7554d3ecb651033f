"""Recognises recordings in which each talker has a microphone of their own.

In such a recording, the channel of whoever speaks is much louder than all the others.
"""

from __future__ import annotations

import math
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
FLOOR_QUANTILE, _LOUD_QUANTILE = 0.05, 0.95
# This fraction of the loudest channel's mean power keeps the level of digital silence finite.
_SILENCE = 1e-9
_GAIN_RIDGE = 1e-6


@dataclass(frozen=True)
class Layout:
    #: The length of a frame in samples.
    frame: int
    #: (p, frames): each channel's variance in each frame. It is 0 where the channel is muted.
    powers: Tensor
    #: (p,): each channel's gain, as far as the talkers' levels reveal it.
    gains: Tensor
    #: (p,): for each channel, the loudest one that records the same talker, as in a stereo pair.
    main_channels: Tensor
    #: (p, frames): where each main channel holds speech and dominates.
    dominates: Tensor
    #: The fraction of the frames with speech that some channel dominates.
    dominated_fraction: float

    @property
    def has_talker(self) -> Tensor:
        return self.dominates.sum(1) >= _MIN_FRAMES

    @property
    def talkers(self) -> list[int]:
        """One channel for each talker who has a microphone of their own."""
        return self.has_talker.nonzero().flatten().tolist()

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
    powers = frame_powers(stream, frame, "measuring levels")
    silence = _SILENCE * powers.mean(1).max() + torch.finfo(powers.dtype).tiny
    levels = 10 * (powers + silence).log10()
    floors, louds = (
        masked_quantile(levels, powers > 0, quantile)
        for quantile in (FLOOR_QUANTILE, _LOUD_QUANTILE)
    )
    is_speech = levels > torch.maximum(floors + _ABOVE_FLOOR, louds - _BELOW_LOUD)
    highest = _highest_differences(levels, (powers > 0) & is_speech.any(0))
    gains, main_channels = _gains(highest), _main_channels(highest, powers.mean(1))
    channels = torch.arange(len(levels), device=levels.device)[:, None]
    is_main = main_channels[:, None] == channels
    loudest = (levels - gains[:, None]).where(is_main, -math.inf).topk(2, 0)
    speaks = (channels == loudest.indices[0]) & is_speech
    dominates = speaks & (loudest.values[0] - loudest.values[1] > _DOMINANCE)
    fraction = float(dominates.sum() / speaks.sum().clamp(min=1))
    return Layout(frame, powers, 10 ** (gains / 20), main_channels, dominates, fraction)


def frame_powers(stream: Stream, frame: int, activity: str, least_block: int = 1) -> Tensor:
    """Each channel's variance in each frame, as (p, frames)."""
    # The result is filled in place, since many small tensors would fragment the heap.
    powers = in_double(stream.read(0, 1)).new_empty(len(stream.lengths), stream.length // frame)
    for start, stop in stream.spans(activity, least_block):
        first, last = start // frame, stop // frame
        if first < last:
            sound = in_double(stream.read(first * frame, last * frame))
            powers[:, first:last] = sound.unflatten(1, (-1, frame)).var(2)
    return powers


def masked_quantile(values: Tensor, is_chosen: Tensor, quantile: float) -> Tensor:
    """The quantile (..., 1) of each row's chosen values. It is infinite if there are none."""
    ordered = values.where(is_chosen, math.inf).sort().values
    return ordered.gather(-1, (quantile * (is_chosen.sum(-1, keepdim=True) - 1)).long())


def _highest_differences(levels: Tensor, is_valid: Tensor) -> Tensor:
    """(p, p): the most by which channel i exceeds channel j in several frames, or −∞ if unknown."""
    differences = (
        (level - levels).where(valid & is_valid, -math.inf)
        for level, valid in zip(levels, is_valid, strict=True)
    )
    rank = min(_MIN_FRAMES, levels.shape[1])
    return torch.stack([each.topk(rank).values[:, -1] for each in differences])


def _is_wide(highest: Tensor) -> Tensor:
    """(p, p): whether two channels' difference varies as it does between two talkers' channels."""
    return highest + highest.T > 2 * _DOMINANCE


def _gains(highest: Tensor) -> Tensor:
    """The channels' gains in decibels, by least squares on the differences of each pair.

    Two channels differ by gᵢ − gⱼ + bleed while one talker speaks, and by gᵢ − gⱼ − bleed while the
    other does. So the middle of the range is the difference of their gains. A pair with a narrow
    range tells nothing, and without any other, the gains are taken to be equal.
    """
    is_wide = _is_wide(highest)
    middles = ((highest - highest.T) / 2).where(is_wide, 0)
    links = is_wide.to(highest.dtype)
    laplacian = links.sum(1).diag() - links + _GAIN_RIDGE * identity(links)
    return torch.linalg.solve(laplacian, middles.sum(1))


def _main_channels(highest: Tensor, mean_powers: Tensor) -> Tensor:
    """Groups channels whose levels move together while both differ widely from a third."""
    is_wide = _is_wide(highest)
    share_a_contrast = (is_wide[:, None] & is_wide).any(2)
    is_pair = highest.isfinite() & ~is_wide & share_a_contrast
    return mean_powers.where(is_pair | identity(is_pair), -1).argmax(1)
