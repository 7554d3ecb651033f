"""Which method suits the evidence. A costly one runs only where a cheap test says it can win."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from .error_estimate import WEAK_CONTRAST, Fit
from .free_method import Free
from .joint_method import Joint
from .tiles_method import Tiled
from .whitened_data import Evidence

METHODS: dict[str, Callable[[Evidence], Fit]] = {
    "tiles": lambda evidence: Tiled(evidence).fit(),
    "joint": lambda evidence: Joint(evidence).fit(),
    "ica": lambda evidence: Joint(evidence, tails_only=True).fit(),
    "free": lambda evidence: Free(evidence).fit(),
}
# Tiles see next to nothing in a source that is steadier than this.
_STEADY = 0.5
# With more signals than this, running the tiled method beside the joint one costs too much.
_FEW = 6


class _Glance(NamedTuple):
    """What a rough answer of the tiled method shows."""

    #: Whether the energies of some two sources vary alike.
    has_weak_pair: bool
    steady_sources: int


def best_fit(evidence: Evidence) -> Fit:
    """Of the methods that run, the answer with the lowest estimated error.

    =========================================  ==================
    The evidence has                           Then these run
    =========================================  ==================
    unrelated neighbouring entries             ica, free
    many signals, and a weak pair among them   joint
    anything else                              tiles
      and a steady source, or a doubt            and joint
      and two steady images                      and free
    =========================================  ==================
    """
    if evidence.looks_independent:
        return _best_on_entries(evidence)
    has_many_signals = evidence.is_signal and len(evidence.white) > _FEW
    if has_many_signals and _glance(Tiled(evidence.excerpt())).has_weak_pair:
        return Joint(evidence).fit()

    tiled = Tiled(evidence)
    steady_sources = _glance(tiled).steady_sources
    fit = tiled.fit()
    if steady_sources or fit.is_doubtful:
        fit = _better(fit, Joint(evidence).fit())
    if steady_sources >= 2 and fit.is_doubtful and _can_be_free(evidence):
        fit = _better(fit, Free(evidence).fit())
    return fit


def _glance(tiled: Tiled) -> _Glance:
    contrasts, steadiness = tiled.fine.rough_answer.contrasts()
    least_contrast, *each = torch.cat([contrasts.min()[None], steadiness]).tolist()
    return _Glance(least_contrast < WEAK_CONTRAST, sum(x > _STEADY for x in each))


def _best_on_entries(evidence: Evidence) -> Fit:
    """The likelier of ica and free runs first, and may make the other needless."""
    if not _can_be_free(evidence):
        return METHODS["ica"](evidence)
    if evidence.gaussian_sources < 2:
        fit = METHODS["ica"](evidence)
        return _better(fit, Free(evidence).fit()) if fit.is_doubtful else fit
    fit = Free(evidence).fit()
    return fit if fit.error <= _by_chance(evidence) else _better(METHODS["ica"](evidence), fit)


def _can_be_free(evidence: Evidence) -> bool:
    """Whole matrices can differ in their singular values. A signal's are just its spectrum."""
    return not evidence.is_signal and evidence.valid is None


def _by_chance(evidence: Evidence) -> float:
    """√(s(s − 1)/n): the error that the sources' chance correlations give whitening alone."""
    count = len(evidence.white)
    return math.sqrt(count * (count - 1) / evidence.white[0].numel())


def _better(first: Fit, second: Fit) -> Fit:
    return second if second.error < first.error else first
