"""Finds the offsets and the clock drifts of separate recorders.

The channels' onsets propose a few lags from the whole recording. Each is then tested on short
excerpts, and an offset is applied only if several of them confirm it and none confirm another.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from statistics import median_low
from typing import NamedTuple

import torch
from torch import Tensor

from .close_microphones import MAX_TRAVEL_SECONDS
from .drift import MAX_DRIFT, find_drifts
from .lags import MIN_OFFSET, Peak, find_peak, onset_correlation, onset_hop, onsets, whitened
from .stream import Stream

# Over an excerpt of this length, the largest drift blurs the peak by half a millisecond.
_EXCERPT_SECONDS = 4
# A lag is tested on this many excerpts. They are shortened until there are at least that many.
_MAX_EXCERPTS, _MIN_EXCERPTS = 8, 3
_MIN_EXCERPT_SECONDS = 0.25
# The exact lag is sought within this fraction of an excerpt's length from the proposed one.
_REACH = 0.25
# The onsets propose up to this many lags, which score at least this fraction of the best.
_MAX_PROPOSALS, _MIN_SCORE = 3, 0.5
_MIN_CONFIRMATIONS = 2


class _Match(NamedTuple):
    #: The channel is this many samples later than its partner.
    lag: int
    #: The partner's sample at which that was measured.
    time: int
    is_confirmed: bool = True


@dataclass
class Timing:
    #: For each channel, its sample that is simultaneous with the reference's first.
    offsets: list[int]
    #: For each channel, the fraction by which its clock runs faster than the reference's.
    drifts: list[float]
    #: The channels that share no sound with the rest, so that nothing shows their offset.
    unrelated: list[int] = field(default_factory=list)
    #: The possible offsets of each channel whose offset is uncertain. None of them is applied.
    uncertain: dict[int, list[int]] = field(default_factory=dict)


def find_timing(stream: Stream, sample_rate: float, channels: Sequence[int]) -> Timing:
    """Synchronises these channels with the first of them.

    Those that share no sound with it are synchronised with the first among themselves.
    """
    count, search = len(stream.lengths), _Search(stream, sample_rate)
    timing, remaining, groups = Timing([0] * count, [0.0] * count), list(channels), []
    while remaining:
        partner, *others = remaining
        found, certain = search.matches(partner, others), {}
        for channel, matches in found.items():
            if _is_certain(matches):
                certain[channel] = matches[0]
            else:
                timing.uncertain[channel] = [match.lag for match in matches]
        _set_clocks(timing, stream, sample_rate, partner, certain)
        remaining = [channel for channel in others if channel not in found]
        groups.append([partner, *found])
    largest = max(groups, key=len, default=[])
    timing.unrelated = [channel for channel in channels if channel not in largest]
    return timing


def _is_certain(matches: list[_Match]) -> bool:
    return len(matches) == 1 and matches[0].is_confirmed


def _set_clocks(
    timing: Timing, stream: Stream, sample_rate: float, partner: int, matches: dict[int, _Match]
) -> None:
    """Measures the drifts, and takes each lag back to the partner's first sample."""
    for time in {match.time for match in matches.values()}:
        lags = {channel: match.lag for channel, match in matches.items() if match.time == time}
        chosen = stream.channels([partner, *lags])
        drifts = find_drifts(chosen, [0, *lags.values()], sample_rate, time)[1:]
        for (channel, lag), drift in zip(lags.items(), drifts, strict=True):
            offset = round(lag - drift * time)
            timing.offsets[channel] = offset if abs(offset) > MIN_OFFSET * sample_rate else 0
            timing.drifts[channel] = drift


class _Search:
    def __init__(self, stream: Stream, sample_rate: float) -> None:
        self.stream = stream
        self.sample_rate = sample_rate
        self.hop = onset_hop(sample_rate)

    @cached_property
    def onsets(self) -> Tensor:
        return onsets(self.stream, self.sample_rate)

    def matches(self, partner: int, channels: list[int]) -> dict[int, list[_Match]]:
        """The possible matches of those channels that have any."""
        in_step = self._in_step(partner, channels)
        found = {
            channel: [in_step[channel]] if channel in in_step else self._search(partner, channel)
            for channel in channels
        }
        doubtful = [channel for channel, matches in found.items() if not _is_certain(matches)]
        found |= {channel: [_Match(0, 0)] for channel in self._drifting(partner, doubtful)}
        return {channel: matches for channel, matches in found.items() if matches}

    def _drifting(self, partner: int, channels: list[int]) -> list[int]:
        """The channels that match at lag 0 once a drift is undone, which blurs a faint peak."""
        if not channels:
            return []
        chosen = self.stream.channels([partner, *channels])
        drifts = find_drifts(chosen, [0] * len(chosen.lengths), self.sample_rate)[1:]
        return [channel for channel, drift in zip(channels, drifts, strict=True) if drift]

    def _in_step(self, partner: int, channels: list[int]) -> dict[int, _Match]:
        """The channels that match at lag 0. This spares most recordings a pass over the whole."""
        length, found = self.stream.lengths[partner], dict[int, _Match]()
        size = self._excerpt_size(length)
        count = min(length // size, _MAX_EXCERPTS)
        for start in (index * length // count for index in range(count)):
            if not (pending := [channel for channel in channels if channel not in found]):
                break
            peaks = self._peaks(self.stream.read(start, start + size)[[partner, *pending]])
            for channel, peak in zip(pending, peaks, strict=True):
                if peak.is_in_step:
                    found[channel] = _Match(0, start + size // 2)
        return found

    def _search(self, partner: int, channel: int) -> list[_Match]:
        """The confirmed matches, or if there are none, those for which there is some sign."""
        proposals = self._proposals(partner, channel)
        # Onsets that single out one lag are a confirmation of their own.
        needed = _MIN_CONFIRMATIONS - (len(proposals) == 1)
        found = []
        for proposal in proposals:
            rough = _Match(proposal * self.hop, 0, is_confirmed=False)
            if agreeing := self._most_agreeing(self._measure(partner, channel, proposal)):
                typical = median_low(agreeing)  # A single excerpt can peak at an echo.
                found.append(typical._replace(is_confirmed=len(agreeing) >= needed))
            elif len(proposals) == 1 or self._starts_together(rough):
                found.append(rough)
        # Recorders do not start together by chance. If that is confirmed, any other lag comes from
        # a repeat, and even a sign of it makes the others uncertain.
        together = [match for match in found if self._starts_together(match)]
        if _is_certain(together):
            return together
        confirmed = [match for match in found if match.is_confirmed]
        return confirmed + together if confirmed else found

    def _starts_together(self, match: _Match) -> bool:
        return self._agree(_Match(0, 0), match)

    def _agree(self, match: _Match, later: _Match) -> bool:
        """Whether two matches differ only by travel times and drift."""
        travel = 2 * MAX_TRAVEL_SECONDS * self.sample_rate
        return abs(later.lag - match.lag) <= travel + MAX_DRIFT * (later.time - match.time)

    def _proposals(self, partner: int, channel: int) -> list[int]:
        """The lags, in frames, at which the onsets agree best."""
        scores = onset_correlation(self.onsets[partner], self.onsets[channel])
        least, zero_lag = _MIN_SCORE * max(float(scores.max()), 0), len(scores) // 2
        reach = _REACH * self._excerpt_size(self.stream.lengths[partner])
        width, proposals = round(2 * reach / self.hop), list[int]()
        while len(proposals) < _MAX_PROPOSALS and scores.max() > least:
            place = int(scores.argmax())
            proposals.append(place - zero_lag)
            scores[max(place - width, 0) : place + width + 1] = 0
        return proposals

    def _measure(self, partner: int, channel: int, proposal: int) -> list[_Match]:
        """The clear peaks near a proposed lag, in the excerpts whose onsets agree best."""
        ends = [self.stream.lengths[each] // self.hop for each in (partner, channel)]
        first, last = max(-proposal, 0), min(ends[0], ends[1] - proposal)
        frames = self._excerpt_size((last - first) * self.hop) // self.hop
        if last - first < frames:
            return []
        shifted = self.onsets[channel, :, first + proposal : last + proposal]
        agreement = (self.onsets[partner, :, first:last] * shifted).sum(0)
        ranking = agreement.unfold(0, frames, frames).sum(1).argsort(descending=True, stable=True)
        size, lag, found = frames * self.hop, proposal * self.hop, []
        for index in sorted(ranking[:_MAX_EXCERPTS].tolist()):
            start = first * self.hop + index * size
            own = self.stream.read(start, start + size)[partner]
            other = self.stream.read(start + lag, start + lag + size)[channel]
            (peak,) = self._peaks(torch.stack([own, other]))
            if peak.is_clear:
                found.append(_Match(lag + peak.lag, start + size // 2))
        return found

    def _most_agreeing(self, matches: list[_Match]) -> list[_Match]:
        """The most matches that agree with an earlier one."""
        agreeing = (
            [later for later in matches[index:] if self._agree(match, later)]
            for index, match in enumerate(matches)
        )
        return max(agreeing, key=len, default=[])

    def _peaks(self, excerpt: Tensor) -> list[Peak]:
        """The peak of each further channel of an excerpt against its first."""
        first, *others = whitened(excerpt, self.sample_rate)
        reach = round(_REACH * len(first))
        return [find_peak(first, other, reach, self.sample_rate) for other in others]

    def _excerpt_size(self, length: int) -> int:
        seconds = min(length / self.sample_rate / _MIN_EXCERPTS, _EXCERPT_SECONDS)
        return int(max(seconds, _MIN_EXCERPT_SECONDS) * self.sample_rate)
