"""Tries curves and blur on a doubtful answer, so that a warning names what helps."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..inputs import can_have_optics
from ..problem import Answer, Correction, Problem
from . import limits
from .consistency import Disagreement
from .statistics import Findings


class Remedy(NamedTuple):
    corrections: set[Correction]
    #: (s,): the share of each source's amplitude that they change.
    change: Tensor


def find_remedy(
    problem: Problem, answer: Answer, findings: Findings, tried: set[Correction]
) -> Remedy | None:
    """The first correction that helps, among those that the user has not `tried`."""
    is_suspect = findings.views.largest().any() or findings.coherence.any()
    is_out_of_line = findings.copies.any() or findings.unchanged.any()
    if (
        answer.evidence.is_signal
        or is_out_of_line
        or not (is_suspect and can_have_optics(problem.channels))
    ):
        return None
    problem = problem.bounded()
    for corrections in _likeliest_first(findings.views):
        change = None if corrections & tried else _help_of(corrections, problem, answer, findings)
        if change is not None:
            return Remedy(corrections, change)
    return None


def _likeliest_first(views: Disagreement) -> list[set[Correction]]:
    """Blur always sets the scales apart. Curves set the tones apart, and more than the scales."""
    across_scales, across_tones = (float(each.max()) for each in views)
    if not across_scales:
        return [{"curves"}]
    if across_tones > 2 * across_scales:
        return [{"curves"}, {"blur"}, {"curves", "blur"}]
    return [{"blur"}, {"curves"}, {"curves", "blur"}]


def _help_of(
    corrections: set[Correction], problem: Problem, answer: Answer, before: Findings
) -> Tensor | None:
    """(s,): what the corrections change, if they help."""
    corrected = problem.corrected(answer, corrections)
    if corrected is None:
        return None
    trial = corrected[0].solve()
    if len(trial.unmixing) < 2:
        return None
    after = Findings.of(problem, trial)
    # Either model can bend far enough to hide some true dependence, but not all of it.
    if after.shared_edges.any() or after.coherence.any():
        return None
    if after.added_to(trial.fit).error >= limits.REMEDY_LEAVES * before.added_to(answer.fit).error:
        return None
    both = torch.cat([problem.sampled(answer.unmixing), corrected[0].sampled(trial.unmixing)])
    count = len(answer.unmixing)
    likeness = both.corrcoef()[:count, count:].square().amax(1)
    return (1 - likeness).clamp(min=0).sqrt()
