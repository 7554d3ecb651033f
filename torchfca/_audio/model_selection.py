"""From a survey of the recording to its filter: which model, and how many sources."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.precision import solving
from .._separation.diagnostics import limits
from .._separation.diagnostics.diagnosis import PYTHON_WORDING, Wording
from ..errors import FCAWarning
from . import diagnostics, models
from .analysis import RecordingAnalysis
from .counting import similarity
from .result import SoundFilter

# For each matrix of a filter, the axis of its sources.
_SOURCE_AXES = {"mixing": 2, "unmixing": 1, "covariances": 1}


@dataclass(frozen=True)
class _Candidate:
    analysis: RecordingAnalysis
    filter: SoundFilter

    @cached_property
    def sources(self) -> Tensor:
        """(s, T), of the survey's stretches."""
        # Beside a linear filter, sharing out makes even good outputs alike, so it is left out.
        judged = (
            self.filter if self.filter.mixing is None else replace(self.filter, covariances=None)
        )
        return judged.sources_of(self.analysis.segments_as_recorded())

    @cached_property
    def similarity(self) -> float:
        return similarity(self.sources / self.sources.std(), self.analysis.sample_rate)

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
    analysis: RecordingAnalysis, model: str = "auto", wording: Wording = PYTHON_WORDING
) -> tuple[SoundFilter, list[FCAWarning]]:
    """The filter, in double precision, and the reasons to doubt it."""
    with solving(analysis.device):
        found = diagnostics.channel_warnings(analysis, wording)
        if analysis.rank < 2:
            return _padded(models.single_signal_filter(analysis), analysis.given_count or 1), found

        best = _best_candidate(analysis, model)
        order = best.order()
        fitted = _reordered(best.filter, order)
        miscounted = diagnostics.count_warnings(fitted, analysis, wording)
        if best.is_from_separate:
            found += miscounted or diagnostics.instantaneous_warnings(analysis, order, wording)
        elif fitted.n_sources == 1:
            found += miscounted
        else:
            # A source that moves is counted several times, so that cause comes first.
            found += (
                diagnostics.movement_warnings(best.sources, best.similarity, fitted, analysis)
                or miscounted
                or diagnostics.output_warnings(
                    best.sources, best.similarity, fitted, analysis, wording
                )
            )
        found += diagnostics.panning_warnings(fitted, analysis, wording)
        return _padded(fitted, analysis.rank) if analysis.n_sources is None else fitted, found


def is_one_matrix(analysis: RecordingAnalysis, model: str) -> bool:
    """Whether the answer of `separate` is the best one."""
    with solving(analysis.device):
        if analysis.rank < 2:
            return True
        return (
            _instantaneous_count(analysis) <= analysis.rank
            and _instantaneous_if_adequate(analysis, model) is not None
        )


def _best_candidate(analysis: RecordingAnalysis, model: str) -> _Candidate:
    if instantaneous := _instantaneous_if_adequate(analysis, model):
        return instantaneous
    count = analysis.given_count or _limited(analysis.convolutive_count.sources, analysis)
    return _Candidate(analysis, models.fit_convolutive(analysis, count))


def _instantaneous_if_adequate(analysis: RecordingAnalysis, model: str) -> _Candidate | None:
    """The fit with no delays, which is the simpler model, if it explains the sound."""
    if model == "room":
        return None
    if model == "instantaneous" or not analysis.shows_delays:
        return _Candidate(
            analysis, models.fit_instantaneous(analysis, _instantaneous_count(analysis))
        )
    # Held notes can look like delays, so the fit decides: it must be free of doubt, or have a sharp
    # direction for each source, and its outputs must be unlike.
    count = _instantaneous_count(analysis)
    is_plausible = (
        analysis.panning.sources >= count
        if count > analysis.rank
        else not analysis.instantaneous_result[1]
    )
    if count == 1 or not is_plausible:
        return None
    instantaneous = _Candidate(analysis, models.fit_instantaneous(analysis, count))
    return instantaneous if instantaneous.similarity <= limits.SIMILARITY else None


def _instantaneous_count(analysis: RecordingAnalysis) -> int:
    return analysis.given_count or _limited(analysis.instantaneous_count, analysis)


def _limited(counted: int, analysis: RecordingAnalysis) -> int:
    """The default has only a row for each channel."""
    return min(counted, analysis.rank) if analysis.n_sources is None else counted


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
