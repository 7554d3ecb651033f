"""Which method suits the evidence. A costly one runs only where a cheap test says it can win."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from .error_estimate import WEAK_CONTRAST, Fit
from .free_method import FreeMethod
from .joint_method import JointMethod
from .tiles_method import TilesMethod
from .whitened_data import WhitenedData

METHODS: dict[str, Callable[[WhitenedData], Fit]] = {
    "tiles": lambda data: TilesMethod(data).fit(),
    "joint": lambda data: JointMethod(data).fit(),
    "ica": lambda data: JointMethod(data, marginal_only=True).fit(),
    "free": lambda data: FreeMethod(data).fit(),
}
# Tiles see next to nothing in a source that is steadier than this.
_STATIONARY = 0.5
# With more signals than this, running the tiled method beside the joint one costs too much.
_FEW = 6


class _Screening(NamedTuple):
    """What a rough answer of the tiled method shows."""

    #: Whether the energies of some two sources vary alike.
    has_weak_pair: bool
    stationary_sources: int


def best_fit(data: WhitenedData) -> Fit:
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
    if data.looks_independent:
        return _best_on_entries(data)
    has_many_signals = data.is_signal and len(data.white) > _FEW
    if has_many_signals and _screen(TilesMethod(data.excerpt())).has_weak_pair:
        return JointMethod(data).fit()

    tiled = TilesMethod(data)
    stationary_sources = _screen(tiled).stationary_sources
    fit = tiled.fit()
    if stationary_sources or fit.is_unreliable:
        fit = _better(fit, JointMethod(data).fit())
    if stationary_sources >= 2 and fit.is_unreliable and _can_be_free(data):
        fit = _better(fit, FreeMethod(data).fit())
    return fit


def _screen(tiled: TilesMethod) -> _Screening:
    contrasts, stationarity = tiled.fine.rough_solution.contrasts()
    least_contrast, *each = torch.cat([contrasts.min()[None], stationarity]).tolist()
    return _Screening(least_contrast < WEAK_CONTRAST, sum(x > _STATIONARY for x in each))


def _best_on_entries(data: WhitenedData) -> Fit:
    """The likelier of ica and free runs first, and may make the other needless."""
    if not _can_be_free(data):
        return METHODS["ica"](data)
    if data.gaussian_sources < 2:
        fit = METHODS["ica"](data)
        return _better(fit, FreeMethod(data).fit()) if fit.is_unreliable else fit
    fit = FreeMethod(data).fit()
    return fit if fit.error <= _by_chance(data) else _better(METHODS["ica"](data), fit)


def _can_be_free(data: WhitenedData) -> bool:
    """Whole matrices can differ in their singular values. A signal's are just its spectrum."""
    return not data.is_signal and data.valid is None


def _by_chance(data: WhitenedData) -> float:
    """√(s(s − 1)/n): the error that the sources' chance correlations give whitening alone."""
    count = len(data.white)
    return math.sqrt(count * (count - 1) / data.white[0].numel())


def _better(first: Fit, second: Fit) -> Fit:
    return second if second.error < first.error else first
