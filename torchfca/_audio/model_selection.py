"""Chooses between the instantaneous and the convolutive model, and the number of sources."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.precision import solving
from .._separation.diagnostics.diagnosis import PYTHON_WORDING, Wording
from ..errors import FCAWarning, InputError
from . import diagnostics, models
from .analysis import RecordingAnalysis
from .checks import MAX_SOURCES
from .convolutive import MIN_SECONDS
from .counting import Similarity, similarity
from .own_tracks import fit_bleed
from .result import SoundFilter
from .track_quality import judge_tracks

# For each matrix of a filter, the axis of its sources.
_SOURCE_AXES = {"mixing": 2, "unmixing": 1, "covariances": 1}


@dataclass(frozen=True)
class _Candidate:
    analysis: RecordingAnalysis
    filter: SoundFilter

    @cached_property
    def sources(self) -> Tensor:
        """The sources (s, T) of the analysed segments."""
        # Score without the Wiener post-filter, which correlates even well-separated outputs.
        judged = (
            self.filter if self.filter.mixing is None else replace(self.filter, covariances=None)
        )
        return judged.sources_of(self.analysis.segments_as_recorded())

    @cached_property
    def similarity(self) -> Similarity:
        return similarity(self.sources / self.sources.std(), self.analysis.sample_rate)

    @property
    def is_from_separate(self) -> bool:
        return self.filter.window is None

    def order(self) -> Tensor:
        """The permutation that puts the loudest source first."""
        if self.is_from_separate:  # Its sources have variance 1, so the mixing gives their levels.
            assert self.filter.mixing is not None
            loudness = self.filter.mixing[0, self.filter.reference].abs()
        else:
            loudness = self.sources.norm(dim=1)
        return loudness.argsort(descending=True, stable=True)


def fit_sound(
    analysis: RecordingAnalysis,
    model: str,
    reference: str | None,
    wording: Wording = PYTHON_WORDING,
) -> tuple[SoundFilter, list[FCAWarning]]:
    """Returns the fitted filter in double precision, and its warnings."""
    with solving(analysis.device):
        if reference == "own":
            _check_own_tracks(analysis, model, wording)
            return _own_tracks(analysis, wording)
        _check_shared_length(analysis)
        found = diagnostics.channel_warnings(analysis, wording)
        found += diagnostics.offset_warnings(analysis, wording)
        if analysis.rank < 2:
            fitted = models.single_signal_filter(analysis)
            return _pad_with_silent_sources(fitted, analysis.given_count or 1), found

        best = _best_candidate(analysis, model)
        order = best.order()
        fitted = _reorder_sources(best.filter, order)
        miscounted = diagnostics.count_warnings(fitted, analysis, wording)
        if best.is_from_separate:
            found += miscounted or diagnostics.instantaneous_warnings(analysis, order, wording)
        elif fitted.n_sources == 1:
            found += miscounted or diagnostics.close_count_warnings(None, fitted, analysis, wording)
        else:
            # A moving source is counted several times, so movement is reported before a wrong
            # count.
            found += (
                diagnostics.movement_warnings(best.sources, best.similarity, fitted, analysis)
                or miscounted
                or diagnostics.output_warnings(
                    best.sources, best.similarity, fitted, analysis, wording
                )
                or diagnostics.close_count_warnings(best.similarity, fitted, analysis, wording)
            )
        found += diagnostics.panning_warnings(fitted, analysis, wording)
        if reference is None and fitted.model == "room":
            found += diagnostics.layout_warnings(analysis, wording)
        if analysis.n_sources is None:
            fitted = _pad_with_silent_sources(fitted, analysis.rank)
        return fitted, found


def _own_tracks(
    analysis: RecordingAnalysis, wording: Wording
) -> tuple[SoundFilter, list[FCAWarning]]:
    bleed = fit_bleed(analysis)
    quality = judge_tracks(bleed, analysis.lined_up, analysis.layout)
    bleed = bleed.bypassed([gain == 0 for gain in quality.gains])
    fitted = SoundFilter(
        model="room",
        window=bleed.window,
        mixing=bleed.mixing,
        unmixing=bleed.unmixing,
        own_microphones=True,
        estimated_gains=quality.gains,
        **analysis.timing(),
    )
    found = diagnostics.offset_warnings(analysis, wording)
    return fitted, found + diagnostics.own_track_warnings(quality, analysis, wording)


def _check_shared_length(analysis: RecordingAnalysis) -> None:
    if analysis.synchronised.length < MIN_SECONDS * analysis.sample_rate:
        raise InputError(
            "once they are synchronised, the recorders never all run at the same time; give only "
            "those that do"
        )


def _check_own_tracks(analysis: RecordingAnalysis, model: str, wording: Wording) -> None:
    channels = len(analysis.stream.lengths)
    task = "one track for each microphone"
    if model == "instantaneous":
        raise InputError(f"{task} needs the room model; leave the model out")
    if analysis.given_count not in (None, channels):
        raise InputError(f"{task} makes {channels} sources; leave {wording.n_sources} out")
    if (talkers := len(analysis.layout.talkers)) > MAX_SOURCES:
        raise InputError(
            f"{talkers} close microphones have talkers; give at most {MAX_SOURCES} at a time"
        )


def is_one_matrix(analysis: RecordingAnalysis, model: str) -> bool:
    """Whether `separate` suits the recording: an instantaneous mixture of few sources."""
    with solving(analysis.device):
        if analysis.rank < 2:
            return True
        return (
            _instantaneous_count(analysis) <= analysis.rank
            and _instantaneous_if_adequate(analysis, model) is not None
        )


def is_exactly_one_matrix(analysis: RecordingAnalysis) -> bool:
    """Whether the recording has no sign of delays, and `separate` unmixes it with no warning."""
    with solving(analysis.device):
        if analysis.has_separate_recorders or analysis.shows_delays:
            return False
        return analysis.rank < 2 or analysis.instantaneous_result[1] is None


def _best_candidate(analysis: RecordingAnalysis, model: str) -> _Candidate:
    if instantaneous := _instantaneous_if_adequate(analysis, model):
        return instantaneous
    count = analysis.given_count or _limit_to_rank(analysis.convolutive_count.sources, analysis)
    return _Candidate(analysis, models.fit_convolutive(analysis, count))


def _instantaneous_if_adequate(analysis: RecordingAnalysis, model: str) -> _Candidate | None:
    """The simpler, instantaneous fit, or None if it does not explain the sound."""
    if model == "room":
        return None
    if model == "instantaneous" or not analysis.shows_delays:
        return _Candidate(
            analysis, models.fit_instantaneous(analysis, _instantaneous_count(analysis))
        )
    # Sustained notes can look like delays, so the fit decides. It must get no warning or find a
    # sharp direction for each source, and its outputs must be dissimilar.
    count = _instantaneous_count(analysis)
    is_plausible = (
        analysis.panning.sources >= count
        if count > analysis.rank
        else not analysis.instantaneous_result[1]
    )
    if count == 1 or not is_plausible:
        return None
    instantaneous = _Candidate(analysis, models.fit_instantaneous(analysis, count))
    return instantaneous if instantaneous.similarity.is_low else None


def _instantaneous_count(analysis: RecordingAnalysis) -> int:
    return analysis.given_count or _limit_to_rank(analysis.instantaneous_count, analysis)


def _limit_to_rank(counted: int, analysis: RecordingAnalysis) -> int:
    """Limits a count to the rank if `n_sources` is None, which returns one row for each channel."""
    return min(counted, analysis.rank) if analysis.n_sources is None else counted


def _reorder_sources(fitted: SoundFilter, order: Tensor) -> SoundFilter:
    matrices: dict[str, Any] = {
        name: matrix.index_select(_SOURCE_AXES[name], order)
        for name, matrix in fitted.matrices().items()
        if name in _SOURCE_AXES
    }
    return replace(fitted, **matrices)


def _pad_with_silent_sources(fitted: SoundFilter, rows: int) -> SoundFilter:
    """Pads a linear filter with silent sources up to this many rows."""
    if rows == fitted.n_sources:
        return fitted
    assert fitted.mixing is not None and fitted.unmixing is not None
    placing = torch.eye(
        fitted.n_sources, rows, dtype=fitted.mixing.dtype, device=fitted.mixing.device
    )
    return replace(fitted, mixing=fitted.mixing @ placing, unmixing=placing.T @ fitted.unmixing)
