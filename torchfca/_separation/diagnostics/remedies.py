"""Tries tone curves and blur on a suspect solution, so that a warning can name what helps."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import can_have_optics
from ..method_selection import PRECISE
from ..problem import Correction
from .consistency import Disagreement
from .trial import Trial


class Remedy(NamedTuple):
    corrections: set[Correction]
    #: (s,): the fraction of each source's amplitude that the corrections change.
    change: Tensor


def find_remedy(plain: Trial, ruled_out: set[Correction]) -> Remedy | None:
    """The first correction that helps, among those that are not `ruled_out`."""
    statistics, problem = plain.statistics, plain.problem
    is_suspect = (statistics.views.largest() > PRECISE).any() or statistics.coherence.any()
    is_out_of_line = statistics.copies.any() or statistics.unchanged.any()
    if (
        plain.separation.data.is_signal
        or is_out_of_line
        or not (is_suspect and can_have_optics(problem.channels))
    ):
        return None
    for corrections in _likeliest_first(statistics.views):
        if corrections & ruled_out:
            continue
        # A remedy is tried as its option would apply it, and curves leave clipped pixels out.
        start = plain.unclipped if "curves" in corrections else plain
        start = replace(start, problem=start.problem.bounded())
        if (trial := start.corrected(corrections)) and _helps(trial, plain):
            return Remedy(corrections, _change(start, trial))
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


def _helps(trial: Trial, plain: Trial) -> bool:
    if trial.has_one_source:
        return False
    # A correction can absorb part of a true dependence, so it is rejected if any remains.
    is_dependent = trial.statistics.shared_edges.any() or trial.statistics.coherence.any()
    return not is_dependent and trial.improves_on(plain)


def _change(before: Trial, after: Trial) -> Tensor:
    """(s,): the fraction of each source's amplitude that differs between two trials."""
    old, new = (each.problem.sampled(each.separation.unmixing) for each in (before, after))
    similarity = torch.cat([old, new]).corrcoef()[: len(old), len(old) :].square().amax(1)
    return (1 - similarity).clamp(min=0).sqrt()
