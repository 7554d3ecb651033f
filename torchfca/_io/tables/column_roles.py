"""Recognises numeric columns that are not channels: times, counters and event markers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

CLOCK = "a clock"
_TIME_NAME = re.compile(
    r"(time(stamp)?s?|date(time)?|zeit|datum|elapsed|x_value)([\W_].*)?|.*[\W_]time(stamp)?", re.I
)
# These name a counter only if the column hardly ever falls: t may be a temperature.
_COUNTER_NAME = re.compile(r"(t|seconds?|index|id|samples?|frame|counter|packet)([\W_].*)?", re.I)
_MARKER_NAME = re.compile(
    r"(markers?|events?|trig(ger)?|stim(ulus)?|label|class|status)([\W_\d].*)?", re.I
)
# In fewer rows, a channel may rise throughout by chance.
_MIN_ROWS = 20
# Each tail of a sorted column is this fraction of its rows, and at least this many steps.
_TAIL_FRACTION, _MIN_TAIL_STEPS = 0.02, 10
# A tail is sparse if its mean step is this many times that of the column's middle half.
_SPARSE = 2


class _Activity(NamedTuple):
    moves: float  # The fraction of rows that differ from the one before.
    levels: int  # how many distinct values a sample of the rows has

    @classmethod
    def from_column(cls, column: np.ndarray) -> _Activity:
        sample = column[:: len(column) // 5000 | 1]
        return cls(float(np.mean(column[1:] != column[:-1])), len(np.unique(sample)))


def names_time(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


def roles(names: Sequence[str], columns: Sequence[np.ndarray]) -> list[str | None]:
    """What each column is, or None for a channel. NaN stands for a cell that is no number."""
    columns = [
        column[np.isfinite(column)] if np.isnan(column.sum()) else column for column in columns
    ]
    found = [
        _alone(name, column, index == 0)
        for index, (name, column) in enumerate(zip(names, columns, strict=True))
    ]
    rest = [i for i, role in enumerate(found) if role is None and len(columns[i]) > _MIN_ROWS]
    activity = {index: _Activity.from_column(columns[index]) for index in rest}
    # Square waves also take few values, so a column counts as a marker only beside channels that
    # take many.
    lively = sum(moves > 0.6 and levels > 16 for moves, levels in activity.values())
    has_lively_channels = lively >= min(2, len(rest) - 1) > 0
    for index, (moves, levels) in activity.items():
        column, is_still = columns[index], moves < 0.2
        is_code = levels <= 8 and not (column % 1).any()
        is_named = _MARKER_NAME.fullmatch(names[index]) and (is_still or levels <= 32)
        if is_named or (has_lively_channels and is_code):
            found[index] = "a marker"
        elif has_lively_channels and (is_still or np.mean(column == 0) > 0.75):
            found[index] = "seldom changes"
    return found


def _alone(name: str, column: np.ndarray, is_first: bool) -> str | None:
    if names_time(name):
        return CLOCK
    if len(column) < 2:
        return None
    steps = np.diff(column)
    if not steps.any():
        return "a marker" if _MARKER_NAME.fullmatch(name) else "constant"
    if _COUNTER_NAME.fullmatch(name) and np.mean(steps >= 0) > 0.9:
        return CLOCK
    if len(column) < _MIN_ROWS:
        is_even = np.abs(steps - steps.mean()).max() < 0.5 * abs(steps.mean())
        return CLOCK if is_first and is_even else None
    if (steps >= 0).all() or (is_first and (steps < 0).all()):
        if np.count_nonzero(steps) <= 8:
            return "a marker"
        return None if _has_sparse_tails(np.abs(steps)) else CLOCK
    if np.mean(steps == 1) > 0.8 and not (column % 1).any():
        return "a counter"
    # The first column may be a time that is occasionally reset.
    return CLOCK if is_first and not name and np.mean(steps > 0) > 0.998 else None


def _has_sparse_tails(steps: np.ndarray) -> bool:
    """Whether a monotonic column takes larger steps at both ends than in its middle.

    A channel that the rows were sorted by does, because its extreme values are rare. A clock does
    not, even with jitter, pauses or logarithmic spacing.
    """
    tail = max(round(_TAIL_FRACTION * len(steps)), _MIN_TAIL_STEPS)
    quarter = len(steps) // 4
    if tail > quarter:
        return False
    middle = steps[quarter:-quarter].mean()
    return bool(min(steps[:tail].mean(), steps[-tail:].mean()) > _SPARSE * middle)
