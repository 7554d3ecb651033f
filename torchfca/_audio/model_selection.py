"""From a survey of the recording to its filter: which model, and how many sources."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.precision import solving
from .._separation.diagnostics import limits
from .._separation.diagnostics.diagnosis import PYTHON, Caller
from ..errors import FCAWarning
from . import diagnostics as doubts
from . import models
from .analysis import Survey
from .counting import likeness
from .result import SoundFilter

# For each matrix of a filter, the axis of its sources.
_SOURCE_AXES = {"mixing": 2, "unmixing": 1, "covariances": 1}


@dataclass(frozen=True)
class _Candidate:
    survey: Survey
    filter: SoundFilter

    @cached_property
    def sources(self) -> Tensor:
        """(s, T), of the survey's stretches."""
        # Beside a linear filter, sharing out makes even good outputs alike, so it is left out.
        judged = (
            self.filter if self.filter.mixing is None else replace(self.filter, covariances=None)
        )
        return judged.sources_of(self.survey.stretches_as_recorded())

    @cached_property
    def likeness(self) -> float:
        return likeness(self.sources / self.sources.std(), self.survey.sample_rate)

    @property
    def is_from_separate(self) -> bool:
        return self.filter.window is None

    def order(self) -> Tensor:
        """Of the sources, the loudest first."""
        if self.is_from_separate:  # which are of variance 1
            assert self.filter.mixing is not None
            loudness = self.filter.mixing[0, self.filter.reference].abs()
        else:
            loudness = self.sources.norm(dim=1)
        return loudness.argsort(descending=True, stable=True)


def fit_sound(
    survey: Survey, model: str = "auto", caller: Caller = PYTHON
) -> tuple[SoundFilter, list[FCAWarning]]:
    """The filter, in double precision, and the reasons to doubt it."""
    with solving(survey.device):
        found = doubts.about_channels(survey, caller)
        if survey.rank < 2:
            return _padded(models.undivided(survey), survey.given_count or 1), found

        best = _best_candidate(survey, model)
        order = best.order()
        fitted = _reordered(best.filter, order)
        miscounted = doubts.about_count(fitted, survey, caller)
        if best.is_from_separate:
            found += miscounted or doubts.about_separate(survey, order, caller)
        elif fitted.n_sources == 1:
            found += miscounted
        else:
            # A source that moves is counted several times, so that cause comes first.
            found += (
                doubts.about_movement(best.sources, best.likeness, fitted, survey)
                or miscounted
                or doubts.about_outputs(best.sources, best.likeness, fitted, survey, caller)
            )
        found += doubts.about_panning(fitted, survey, caller)
        return _padded(fitted, survey.rank) if survey.n_sources is None else fitted, found


def is_one_matrix(survey: Survey, model: str) -> bool:
    """Whether the answer of `separate` is the best one."""
    with solving(survey.device):
        if survey.rank < 2:
            return True
        return _desk_count(survey) <= survey.rank and _fitting_desk(survey, model) is not None


def _best_candidate(survey: Survey, model: str) -> _Candidate:
    if desk := _fitting_desk(survey, model):
        return desk
    count = survey.given_count or _limited(survey.count_in_room.sources, survey)
    return _Candidate(survey, models.fit_room(survey, count))


def _fitting_desk(survey: Survey, model: str) -> _Candidate | None:
    """The fit with no delays, which is the simpler model, if it explains the sound."""
    if model == "room":
        return None
    if model == "instantaneous" or not survey.shows_delays:
        return _Candidate(survey, models.fit_desk(survey, _desk_count(survey)))
    # Held notes can look like delays, so the fit decides: it must be free of doubt, or have a sharp
    # direction for each source, and its outputs must be unlike.
    count = _desk_count(survey)
    is_plausible = survey.panning.sources >= count if count > survey.rank else not survey.plain[1]
    if count == 1 or not is_plausible:
        return None
    desk = _Candidate(survey, models.fit_desk(survey, count))
    return desk if desk.likeness <= limits.LIKENESS else None


def _desk_count(survey: Survey) -> int:
    return survey.given_count or _limited(survey.count_on_desk, survey)


def _limited(counted: int, survey: Survey) -> int:
    """The default has only a row for each channel."""
    return min(counted, survey.rank) if survey.n_sources is None else counted


def _reordered(fitted: SoundFilter, order: Tensor) -> SoundFilter:
    matrices: dict[str, Any] = {
        name: matrix.index_select(_SOURCE_AXES[name], order)
        for name, matrix in fitted.matrices().items()
        if name in _SOURCE_AXES
    }
    return replace(fitted, **matrices)


def _padded(fitted: SoundFilter, rows: int) -> SoundFilter:
    """A linear filter, with silent sources after its own."""
    if rows == fitted.n_sources:
        return fitted
    assert fitted.mixing is not None and fitted.unmixing is not None
    placing = torch.eye(
        fitted.n_sources, rows, dtype=fitted.mixing.dtype, device=fitted.mixing.device
    )
    return replace(fitted, mixing=fitted.mixing @ placing, unmixing=placing.T @ fitted.unmixing)
