"""Chooses the method of `separate`. An expensive method runs only if a cheap test calls for it."""

from __future__ import annotations

import math
from collections.abc import Callable

from .._core.sampling import look_smooth
from .error_estimate import Fit
from .free_method import FreeMethod
from .joint_method import JointMethod
from .tiles_method import fit_one, has_weak_pair
from .whitened_data import WhitenedData

METHODS: dict[str, Callable[[WhitenedData], Fit]] = {
    "tiles": lambda data: fit_one(data).single(),
    "joint": lambda data: JointMethod(data).fit(),
    "ica": lambda data: JointMethod(data, marginal_only=True).fit(),
    "free": lambda data: FreeMethod(data).fit(),
}
#: With more signals than this, running the tiled method beside the joint one costs too much.
FEW_SIGNALS = 6
#: A smaller error needs neither another method nor a remedy.
PRECISE = 0.01


def best_fit(data: WhitenedData) -> Fit:
    """Runs the methods that suit the data, and returns the fit with the lowest estimated error.

    Independent neighbouring entries: "ica" and "free".
    Many signals, two of which have proportional energies: "joint".
    Anything else: "tiles".
    With a stationary source, or signals and an unreliable fit: also "joint".
    With rough images, or two stationary ones and a fit that is still unreliable: also "free".
    """
    if data.looks_independent:
        return _best_on_entries(data)
    if data.is_signal and len(data.white) > FEW_SIGNALS and has_weak_pair(data.excerpt()):
        return JointMethod(data).fit()

    with data.untracked():
        tiled = fit_one(data)
        fit, stationary_sources = tiled.single(), int(tiled.stationary_sources)
    if stationary_sources or (fit.is_unreliable and data.is_signal):
        fit = _better(fit, JointMethod(data).fit())
    is_rough = fit.error > PRECISE and not look_smooth(data.white.flatten(1))
    if (is_rough or (stationary_sources >= 2 and fit.is_unreliable)) and _can_be_free(data):
        fit = _better(fit, FreeMethod(data).fit())
    return fit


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
