"""Tries tone curves and blur on a suspect solution, so that a warning can name what helps."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import can_have_optics
from ..problem import Correction, Problem, Separation
from . import limits
from .consistency import Disagreement
from .statistics import DiagnosticStatistics


class Remedy(NamedTuple):
    corrections: set[Correction]
    #: (s,): the fraction of each source's amplitude that the corrections change.
    change: Tensor


def find_remedy(
    problem: Problem,
    separation: Separation,
    statistics: DiagnosticStatistics,
    tried: set[Correction],
) -> Remedy | None:
    """The first correction that helps, among those that the user has not `tried`."""
    is_suspect = statistics.views.largest().any() or statistics.coherence.any()
    is_out_of_line = statistics.copies.any() or statistics.unchanged.any()
    if (
        separation.data.is_signal
        or is_out_of_line
        or not (is_suspect and can_have_optics(problem.channels))
    ):
        return None
    problem = problem.bounded()
    for corrections in _likeliest_first(statistics.views):
        change = (
            None
            if corrections & tried
            else _improvement(corrections, problem, separation, statistics)
        )
        if change is not None:
            return Remedy(corrections, change)
    return None


def _likeliest_first(views: Disagreement) -> list[set[Correction]]:
    """Orders the corrections.

    Blur makes the scales disagree, and curves mostly make the tones disagree.
    """
    across_scales, across_tones = (float(each.max()) for each in views)
    if not across_scales:
        return [{"curves"}]
    if across_tones > 2 * across_scales:
        return [{"curves"}, {"blur"}, {"curves", "blur"}]
    return [{"blur"}, {"curves"}, {"curves", "blur"}]


def _improvement(
    corrections: set[Correction],
    problem: Problem,
    separation: Separation,
    before: DiagnosticStatistics,
) -> Tensor | None:
    """The change (s,) that the corrections make to each source, or None if they do not help."""
    corrected = problem.corrected(separation, corrections)
    if corrected is None:
        return None
    trial = corrected[0].solve()
    if len(trial.unmixing) < 2:
        return None
    after = DiagnosticStatistics.measure(problem, trial)
    # A correction can absorb part of a true dependence, so it is rejected if any dependence
    # remains.
    if after.shared_edges.any() or after.coherence.any():
        return None
    if (
        after.added_to(trial.fit).error
        >= limits.REMEDY_LEAVES * before.added_to(separation.fit).error
    ):
        return None
    both = torch.cat([problem.sampled(separation.unmixing), corrected[0].sampled(trial.unmixing)])
    count = len(separation.unmixing)
    similarity = both.corrcoef()[:count, count:].square().amax(1)
    return (1 - similarity).clamp(min=0).sqrt()
