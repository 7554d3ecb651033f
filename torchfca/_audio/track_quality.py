"""Judges cleaned tracks over the whole recording, without knowing the true voices.

While only another talker speaks, a track x is all bleed, so its output y is all error. While only
its owner speaks, x is right, so y − x is the error. Each error, as a fraction of the power of x, is
measured far from the changes of talker. With the energies B and V of all such frames,

    gain = B / (remaining fraction · B + distorted fraction · V)
"""

from __future__ import annotations

import math
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .bleed import BleedFilter
from .close_microphones import FLOOR_QUANTILE, Layout, frame_powers, masked_quantile
from .stream import Stream

# Talkers overlap near a change of turn, which would be taken for an error. So the errors are
# measured on the frames with the fewest of the other kind within this reach: at least half of them.
_REACH_IN_FRAMES = 5
# Above this quantile of a silent channel's share of the power, its owner may be interjecting.
_USUAL_SHARE = 0.9
# A smaller gain, in decibels, cannot be told from a loss.
_MIN_GAIN = 1.0
# A frame's bleed is audible if its power is this many times the noise floor's.
_AUDIBLE = 10.0
# A track holds no bleed if its power is mostly below this multiple of the floor while others speak.
_MIN_BLEED = 2.0
# A frame has failed if its bleed is still audible, and fell by less than this many decibels.
_MIN_REDUCTION = 8.0
# A stretch has failed if most of this many successive frames of the other talkers have.
_FRAMES_IN_VOTE = 15
_WINDOWS_IN_BLOCK = 16


class TrackQuality(NamedTuple):
    #: For each track, the estimated gain in decibels, or 0 if the filter does not help it.
    gains: tuple[float, ...]
    #: For each track, the start and the end in seconds of each stretch in which bleed remains.
    failures: list[list[tuple[float, float]]]


def judge_tracks(bleed: BleedFilter, stream: Stream, layout: Layout) -> TrackQuality:
    """Judges what the filter makes of these synchronised channels."""

    def read(start: int, stop: int) -> Tensor:
        recorded, tracks = bleed.before_and_after(stream, start, stop)
        return torch.cat([tracks, tracks - recorded])

    both = Stream(read, [*stream.lengths] * 2, stream.shows_progress)
    least_block = _WINDOWS_IN_BLOCK * bleed.window
    after, changed = frame_powers(both, layout.frame, "checking", least_block).chunk(2)
    before = layout.powers
    floors = masked_quantile(after, before > 0, FLOOR_QUANTILE)
    levelled = before / layout.gains[:, None].square()
    shares = (levelled / levelled.sum(0)).nan_to_num()

    gains, failures = [], []
    for track, main in enumerate(layout.main_channels.tolist()):
        is_own = layout.dominates[main]
        others_speak = layout.dominates.any(0) & ~is_own
        is_bleed = others_speak & (before[track] > 0)
        only_bleed = _without_overlap(is_bleed, is_own, shares[track])
        only_own = _without_overlap(is_own, others_speak, 1 - shares[track])
        remaining = _fraction(after[track], before[track], only_bleed)
        distorted = _fraction(changed[track], before[track], only_own)
        bleed_energy, own_energy = (float(before[track, x].sum()) for x in (is_bleed, is_own))
        error = remaining * bleed_energy + distorted * own_energy
        upper_quartile = masked_quantile(before[track], is_bleed, 0.75)
        has_bleed = upper_quartile > _MIN_BLEED * floors[track]
        gains.append(_gain(bleed_energy, error) if has_bleed else 0.0)

        audible = _AUDIBLE * floors[track]
        limit = (before[track] * 10 ** (-_MIN_REDUCTION / 10)).maximum(audible)
        frames = others_speak.nonzero().flatten()
        has_failed = (after if gains[-1] else before)[track] > limit
        failures.append(_failed_spans(frames, has_failed[frames], layout.frame / bleed.sample_rate))
    return TrackQuality(tuple(gains), failures)


def _without_overlap(is_chosen: Tensor, is_other: Tensor, share_of_other: Tensor) -> Tensor:
    """Those of the chosen frames in which the other side is least likely to speak."""
    nearness = _local_mean(is_other, 2 * _REACH_IN_FRAMES + 1)
    is_far = is_chosen & (nearness <= masked_quantile(nearness, is_chosen, 0.5))
    return is_far & (share_of_other <= masked_quantile(share_of_other, is_far, _USUAL_SHARE))


def _fraction(errors: Tensor, powers: Tensor, is_chosen: Tensor) -> float:
    return float((errors[is_chosen].sum() / powers[is_chosen].sum()).nan_to_num(0, 1))


def _local_mean(flags: Tensor, width: int) -> Tensor:
    return avg_pool1d(flags.float()[None], width, 1, width // 2)[0]


def _gain(bleed: float, error: float) -> float:
    if not bleed:
        return 0.0
    rounding = torch.finfo(torch.float32).eps ** 2 * bleed
    gain = 10 * math.log10(bleed / (error + rounding))
    return round(gain, 1) if gain >= _MIN_GAIN else 0.0


def _failed_spans(frames: Tensor, has_failed: Tensor, seconds: float) -> list[tuple[float, float]]:
    """The spans in which most of the `frames` have failed. Each frame lasts these `seconds`."""
    if len(frames) < _FRAMES_IN_VOTE:
        return []
    reach = _FRAMES_IN_VOTE // 2
    votes = _local_mean(has_failed, _FRAMES_IN_VOTE) > 0.5
    spans = []
    pairs = zip(votes.tolist(), frames.tolist(), strict=True)
    for is_failure, group in groupby(pairs, key=lambda pair: pair[0]):
        if is_failure and len(run := [frame for _, frame in group]) > reach:
            spans.append((run[0] * seconds, (run[-1] + 1) * seconds))
    return spans
