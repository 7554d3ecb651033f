"""Chooses the method of `separate`. An expensive method runs only if a cheap test calls for it."""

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
# The tiled method can hardly separate a source whose stationarity is above this.
_STATIONARY = 0.5
# With more signals than this, running the tiled method beside the joint one costs too much.
_FEW = 6


class _Screening(NamedTuple):
    """The properties of the sources that a rough solution of the tiled method shows."""

    #: Whether the tile energies of some two sources are nearly proportional.
    has_weak_pair: bool
    stationary_sources: int


def best_fit(data: WhitenedData) -> Fit:
    """Runs the methods that suit the data, and returns the fit with the lowest estimated error.

    Independent neighbouring entries: "ica" and "free".
    Many signals, two of which have proportional energies: "joint".
    Anything else: "tiles".
    With a stationary source or an unreliable fit: also "joint".
    With two stationary images and a fit that is still unreliable: also "free".
    """
    if data.looks_independent:
        return _best_on_entries(data)
    has_many_signals = data.is_signal and len(data.white) > _FEW
    if has_many_signals and _screen(TilesMethod(data.excerpt())).has_weak_pair:
        return JointMethod(data).fit()

    with data.untracked():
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
    """Runs the more promising of "ica" and "free", and then the other if needed.

    These are the methods for independent entries.
    """
    if not _can_be_free(data):
        return METHODS["ica"](data)
    if data.gaussian_sources < 2:
        fit = METHODS["ica"](data)
        return _better(fit, FreeMethod(data).fit()) if fit.is_unreliable else fit
    fit = FreeMethod(data).fit()
    return fit if fit.error <= _by_chance(data) else _better(METHODS["ica"](data), fit)


def _can_be_free(data: WhitenedData) -> bool:
    """Whether the "free" method applies. For a signal it would only repeat the spectral term."""
    return not data.is_signal and data.valid is None


def _by_chance(data: WhitenedData) -> float:
    """√(s(s − 1)/n): the error that the sources' chance correlations cause in whitening."""
    count = len(data.white)
    return math.sqrt(count * (count - 1) / data.white[0].numel())


def _better(first: Fit, second: Fit) -> Fit:
    return second if second.error < first.error else first
