"""Which method suits the evidence. A costly one runs only where a cheap test says it can win."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from .evidence import Evidence
from .free import Free
from .joint import Joint
from .method import WEAK_CONTRAST, Fit
from .tiled import Tiled

METHODS: dict[str, Callable[[Evidence], Fit]] = {
    "tiles": lambda evidence: Tiled(evidence).fit(),
    "joint": lambda evidence: Joint(evidence).fit(),
    "ica": lambda evidence: Joint(evidence, tails_only=True).fit(),
    "free": lambda evidence: Free(evidence).fit(),
}
# Tiles see next to nothing in a source that is steadier than this.
_STEADY = 0.5
# With more sources than this, running the tiled method beside the joint one costs too much.
_FEW = 6


def best_fit(evidence: Evidence) -> Fit:
    if evidence.looks_independent:  # then there is no spectrum or changing energy to weigh
        fit = _tails_or_free(evidence)
        return _better(fit, Joint(evidence).fit()) if fit.is_doubtful else fit

    excerpt = evidence.excerpt()
    tiled = Tiled(excerpt)
    contrasts, steadiness = tiled.fine.rough_answer.contrasts()
    least_contrast, *each = torch.cat([contrasts.min()[None], steadiness]).tolist()
    is_weak, steady_sources = least_contrast < WEAK_CONTRAST, sum(x > _STEADY for x in each)
    if is_weak and evidence.is_signal and len(evidence.white) > _FEW:
        del tiled, excerpt  # to free their memory
        return Joint(evidence).fit()
    fit = (tiled if excerpt is evidence else Tiled(evidence)).fit()
    if is_weak or steady_sources or fit.is_doubtful:
        fit = _better(fit, Joint(evidence).fit())
    return _or_free(fit, evidence) if steady_sources >= 2 else fit


def _tails_or_free(evidence: Evidence) -> Fit:
    """The likelier one runs first, and may make the other needless."""
    if not (_can_be_free(evidence) and evidence.gaussian_sources >= 2):
        return _or_free(METHODS["ica"](evidence), evidence)
    fit = Free(evidence).fit()
    return fit if fit.error <= _by_chance(evidence) else _better(METHODS["ica"](evidence), fit)


def _can_be_free(evidence: Evidence) -> bool:
    """Whole matrices can differ in their singular values. A signal's are just its spectrum."""
    return not evidence.is_signal and evidence.valid is None


def _by_chance(evidence: Evidence) -> float:
    """The error that the sources' chance correlations give whitening alone."""
    count = len(evidence.white)
    return math.sqrt(count * (count - 1) / evidence.white[0].numel())


def _or_free(fit: Fit, evidence: Evidence) -> Fit:
    if not _can_be_free(evidence) or fit.error <= _by_chance(evidence):
        return fit
    free = Free(evidence)
    if fit.is_doubtful:
        return _better(fit, free.fit())
    # At a trusted answer, one evaluation tells whether the free method would improve on it.
    can_win = free.errors_at(fit.weights).norm() < fit.error
    return _better(fit, free.fit(fit.weights)) if can_win else fit


def _better(first: Fit, second: Fit) -> Fit:
    return second if second.error < first.error else first
