"""Chooses a bounded, evenly spread set of segments without pauses, for a convolutive fit."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from .._core.tensors import in_double
from .bleed import centred
from .close_microphones import Layout
from .stream import Stream

# The length of a segment, and the least and the most segments taken from a long recording.
_SECONDS, _MIN_SEGMENTS, _MAX_SEGMENTS = 4, 4, 16
_MAX_SAMPLES = 3_200_000  # over all channels
# Close microphones need a minute with every talker in it, as far as this many samples allow.
_MAX_SAMPLES_OF_TALKERS = 8_000_000
# Pauses are detected in steps of this length. This many steps around any sound are kept for its
# reverberation.
_STEP_SECONDS, _STEPS_OF_ECHO = 0.1, 3
# The noise floor is this quantile of the steps' power.
_FLOOR_QUANTILE = 0.05
# A step is always a pause below the first fraction of the mean power, and never above the second.
_SILENT, _SURELY_ACTIVE = 1e-4, 0.3


def choose_segments(read: Callable[[int, int], Tensor], length: int, sample_rate: float) -> Tensor:
    size, step = round(_SECONDS * sample_rate), round(_STEP_SECONDS * sample_rate)
    most = min(max(_MAX_SAMPLES // (size * len(read(0, 1))), _MIN_SEGMENTS), _MAX_SEGMENTS)
    if length <= most * size:
        return _without_pauses(read(0, length), step)
    starts = range(0, length, size)
    powers = [float(read(start, start + size).square().mean()) for start in starts]
    active = _is_active(torch.tensor(powers, device="cpu")).nonzero().flatten().tolist()
    middles = ((2 * k + 1) * len(active) // (2 * most) for k in range(most))
    picks = sorted({starts[active[middle]] for middle in middles})
    pieces = [faded(read(start, start + size), step // 2) for start in picks]
    return _without_pauses(torch.cat(pieces, 1), step)


def segments_of_each_talker(stream: Stream, layout: Layout, sample_rate: float) -> Tensor:
    """Chooses equally many segments for each talker: those in which most of their bleed shows."""
    frames = round(_SECONDS * sample_rate / layout.frame)
    size, talkers = frames * layout.frame, layout.talkers
    most = max(
        min(_MAX_SAMPLES_OF_TALKERS // (size * len(stream.lengths)), _MAX_SEGMENTS), len(talkers)
    )

    def read(start: int, stop: int) -> Tensor:
        sound = in_double(stream.read(start, min(stop, stream.length)))
        return centred(sound)

    if stream.length <= most * size or not talkers:
        return read(0, most * size)
    # A talker's speech shows a path of the bleed only to the microphones that are recording.
    paths = layout.dominates[talkers] * ((layout.powers > 0).sum(0) - 1)
    spoken = torch.stack([part.sum(1) for part in paths.split(frames, 1)], 1)
    rankings = spoken.argsort(descending=True, stable=True).tolist()
    picks = sorted({index for ranking in rankings for index in ranking[: most // len(talkers)]})
    return torch.cat([faded(read(k * size, (k + 1) * size), layout.frame // 4) for k in picks], 1)


def _without_pauses(sound: Tensor, step: int) -> Tensor:
    """Removes long pauses, whose noise would be taken for one of the sources."""
    steps = sound.unfold(1, min(step, sound.shape[1]), step)
    is_active = _is_active(steps.var(2).sum(0)).float()[None]
    is_kept = max_pool1d(is_active, 2 * _STEPS_OF_ECHO + 1, 1, _STEPS_OF_ECHO)[0].bool()
    return sound if is_kept.all() else steps[:, is_kept].flatten(1)


def _is_active(powers: Tensor) -> Tensor:
    """A voice activity test.

    It is False where the power is near the floor and well below the mean.
    """
    floor = powers.sort().values[int(_FLOOR_QUANTILE * len(powers))]
    near_the_floor = 2 * floor + _SILENT * powers.mean()
    return powers >= torch.minimum(near_the_floor, _SURELY_ACTIVE * powers.mean())


def faded(sound: Tensor, samples: float) -> Tensor:
    """Fades sound (..., T) in and out linearly, over this many samples."""
    ramp = torch.arange(sound.shape[-1], device=sound.device) / samples
    return sound * torch.minimum(ramp, ramp.flip(0)).clamp(max=1)
