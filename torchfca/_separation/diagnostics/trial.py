"""A solution with its diagnostics, and the trials of masks and corrections that may replace it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from ..._imaging.optics import Optics
from ..error_estimate import Fit
from ..problem import Correction, Problem, Separation
from ..stored_channels import StoredChannels
from . import limits
from .statistics import DiagnosticStatistics, is_mostly_noise, views_of


@dataclass(frozen=True)
class Trial:
    problem: Problem
    separation: Separation
    stored: StoredChannels
    optics: Optics = Optics()  # noqa: RUF009, as it is immutable

    @classmethod
    def solve(cls, problem: Problem, stored: StoredChannels) -> Trial:
        return cls(problem, problem.solve(), stored)

    @cached_property
    def statistics(self) -> DiagnosticStatistics:
        with self.separation.data.untracked():
            return DiagnosticStatistics.measure(self.problem, self.separation)

    @property
    def has_one_source(self) -> bool:
        return len(self.separation.unmixing) < 2

    @cached_property
    def fit(self) -> Fit:
        """The fit, with the diagnostics added to its errors."""
        fit = self.separation.fit
        return fit if self.has_one_source else self.statistics.added_to(fit)

    @property
    def is_suspect(self) -> bool:
        return self.fit.is_unreliable

    def improves_on(self, other: Trial) -> bool:
        return self.fit.error < limits.REMEDY_LEAVES * other.fit.error

    @property
    def unclipped(self) -> Trial:
        """The trial without any clipped samples, if enough others remain."""
        helps = 0 < self.stored.clipped_fraction <= limits.NEARLY_ALL_CLIPPED
        return self._without_clipping if helps else self

    @cached_property
    def _without_clipping(self) -> Trial:
        mask = self.stored.fitted_mask(without_clipping=True)
        return Trial.solve(replace(self.problem, mask=mask), self.stored)

    def corrected(self, wanted: set[Correction]) -> Trial | None:
        """The trial with these corrections fitted and applied, or None if it needs none."""
        if not wanted or (found := self.problem.corrected(self.separation, wanted)) is None:
            return None
        problem, optics = found
        return Trial(problem, problem.solve(), self.stored, optics)


class Damage(NamedTuple):
    """What storage has done to images whose first solution is suspect."""

    #: Whether clipped pixels had spoiled the fit. They are now left out, if enough others remain.
    is_overexposed: bool = False
    #: JPEG's error in the noisiest source, as a fraction of that source.
    jpeg_noise: float = 0.0
    #: Whether that error is large enough to explain what looks like a blurred leak.
    is_compressed: bool = False
    #: Whether the finest detail is mostly noise, which the diagnostics can take for anything.
    is_noisy: bool = False


def assess_damage(plain: Trial) -> tuple[Trial, Damage]:
    """Also returns the trial to go on with, which leaves out the clipped pixels if that helps."""
    # Independent discrete values pile up at the ends of their range without any clipping.
    if (
        plain.has_one_source
        or not plain.stored.are_images
        or plain.separation.data.looks_independent
    ):
        return plain, Damage()
    trial, is_overexposed = _without_harmful_clipping(plain)
    apparent_blur = float(trial.statistics.views.across_scales.max())
    if not (trial.is_suspect or apparent_blur):
        return trial, Damage(is_overexposed)
    noise = trial.stored.jpeg_noise(trial.separation.unmixing)
    explains_blur = 0 < apparent_blur < limits.BLUR_FROM_JPEG * noise
    is_compressed = explains_blur or noise > limits.HEAVY_COMPRESSION
    return trial, Damage(is_overexposed, noise, is_compressed, is_mostly_noise(trial.separation))


def _without_harmful_clipping(plain: Trial) -> tuple[Trial, bool]:
    """The trial to go on with, and whether clipping has spoiled the images."""
    if plain.stored.clipped_fraction > limits.NEARLY_ALL_CLIPPED:
        return plain, True
    if not (plain.is_suspect or plain.stored.shows_clipping()):
        return plain, False
    trial = plain.unclipped
    keeps_sources = len(trial.separation.unmixing) == len(plain.separation.unmixing)
    if not keeps_sources or (trial.is_suspect and trial.fit.error > plain.fit.error):
        trial = plain
    # Clipping can make a channel seem to hold one source, so both mixings are asked.
    is_shown = any(plain.stored.shows_clipping(each.separation.mixing) for each in (plain, trial))
    if is_shown or trial.improves_on(plain):
        return trial, True
    return plain, False


def with_corrections(plain: Trial, wanted: set[Correction]) -> Trial:
    """The trial with the corrections that the user asked for, unless they do harm."""
    start = plain.unclipped if "curves" in wanted else plain
    if "blur" in wanted:
        wanted = views_of(start.separation).worth_fitting(wanted)
    if (trial := start.corrected(wanted)) is None:
        return start
    # The diagnostics are too rough to rank two nearly equal results, so only a clear loss counts.
    has_failed = trial.fit.error > limits.FAILED_CORRECTION and not trial.improves_on(plain)
    if has_failed or (trial.is_suspect and not plain.is_suspect and not trial.has_one_source):
        return plain
    fit = trial.separation.fit
    errors = (fit.errors**2 + trial.optics.error() ** 2).sqrt()
    return replace(trial, separation=trial.separation._replace(fit=fit.with_errors(errors)))
