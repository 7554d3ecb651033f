"""From a survey of the recording to its filter."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core.precision import solving
from .._core.stft import spectrogram
from .._core.tensors import in_double
from .._separation.doubts import PYTHON, Caller
from ..errors import FCAWarning
from . import doubts
from .bins import Bins
from .clusters import fit_clusters
from .panning import fit_panning
from .result import SoundFilter
from .room import unmix_room, windows
from .survey import Survey


def fit_sound(
    survey: Survey, model: str = "auto", caller: Caller = PYTHON
) -> tuple[SoundFilter, list[FCAWarning]]:
    """The filter, in double precision, and the reasons to doubt it."""
    with solving(survey.device):
        is_room = survey.is_room if model == "auto" else model == "room"
        found: list[FCAWarning] = []
        if survey.rank < 2:
            fitted = _undivided(survey)
        elif is_room or survey.count > survey.rank:
            fitted = _fit_frames(survey, is_room)
            sources = _sources_of_stretches(fitted, survey)
            found = doubts.about_sources(sources, fitted, survey, caller)
            fitted = _loudest_first(fitted, sources.norm(dim=1))
        else:
            fitted, found = _from_separate(survey, caller)
        found += doubts.about_panning(fitted, survey, caller)
        return fitted, doubts.about_channels(survey, caller) + found


def _from_separate(survey: Survey, caller: Caller) -> tuple[SoundFilter, list[FCAWarning]]:
    result, doubt = survey.plain
    mixing, unmixing = in_double(result.mixing)[None], in_double(result.unmixing)[None]
    fitted = _filter(survey, "instantaneous", None, mixing=mixing, unmixing=unmixing)
    loudness, found = result.mixing[0].abs(), []
    if doubt is not None and result.source_errors is not None:
        # The warning counts the sources in their new order.
        errors = result.source_errors[loudness.argsort(descending=True, stable=True)]
        found = [doubt.warning(replace(result, source_errors=errors), caller._replace(sound=None))]
    return _loudest_first(fitted, loudness), found


def _sources_of_stretches(fitted: SoundFilter, survey: Survey) -> Tensor:
    sound = survey.stretches.new_zeros(len(survey.offsets), survey.stretches.shape[1])
    sound[survey.live] = survey.stretches * (survey.levels / survey.levels.max()).float()[:, None]
    sources = fitted.filtered(sound, None)
    return sources / sources.std()


def _fit_frames(survey: Survey, is_room: bool) -> SoundFilter:
    sound, count, rate = survey.stretches, survey.count, survey.sample_rate
    levels, shows_progress = survey.levels / survey.levels.max(), survey.stream.shows_progress
    if not is_room:
        window, mixing = fit_panning(sound, count, rate)
        mixing = torch.nn.functional.normalize(levels[:, None] * mixing, dim=0)
        return _filter(survey, "instantaneous", window, mixing=mixing[None])
    if count <= survey.rank:
        # A few spare microphones help. More only add unknowns.
        room = unmix_room(sound, count, min(survey.rank, 2 * count), rate, shows_progress)
        mixing, unmixing = levels[:, None] * room.mixing, room.unmixing / levels
        return _filter(survey, "room", room.window, mixing=mixing, unmixing=unmixing)
    window = windows(sound.shape[1], rate)[0]
    bins = Bins.of(spectrogram(sound, window), survey.rank)
    coloring = (levels[:, None] * bins.coloring)[:, None]
    covariances = coloring @ fit_clusters(bins, count, rate)[1] @ coloring.mH
    return _filter(survey, "room", window, covariances=covariances)


def _undivided(survey: Survey) -> SoundFilter:
    """Where there is only one signal, the first source is all of it."""
    shape = (1, len(survey.live), survey.count)
    mixing = torch.zeros(shape, dtype=torch.float64, device=survey.device)
    unmixing = mixing.mT.clone()
    if survey.live:
        mixing[0, :, 0], unmixing[0, 0, 0] = survey.gains, 1
    return _filter(survey, "instantaneous", None, mixing=mixing, unmixing=unmixing)


def _filter(survey: Survey, model: str, window: int | None, **matrices: Tensor) -> SoundFilter:
    """Gives the live channels' matrices a row or a column of zeros for each dead one."""
    channels = len(survey.offsets)
    spread: dict[str, Any] = {}
    for name, matrix in matrices.items():
        placing = torch.eye(channels, dtype=matrix.dtype, device=matrix.device)[survey.live]
        matrix = matrix if name == "unmixing" else placing.T @ matrix
        spread[name] = matrix if name == "mixing" else matrix @ placing
    return SoundFilter(
        model=model,
        window=window,
        sample_rate=survey.sample_rate,
        offsets=tuple(survey.offsets),
        reference=min(survey.live, default=0),
        **spread,
    )


def _loudest_first(fitted: SoundFilter, loudness: Tensor) -> SoundFilter:
    order = loudness.argsort(descending=True, stable=True)
    axes = {"mixing": 2, "unmixing": 1, "covariances": 1}
    ordered: dict[str, Any] = {
        name: matrix.index_select(axes[name], order) for name, matrix in fitted.matrices().items()
    }
    return replace(fitted, **ordered)
