"""Fits each model of a recording, and gives its filter in the units of the channels."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._core.stft import spectrogram, window_at
from .._core.tensors import diagonal, identity, in_double, mix, squared
from .analysis import Survey
from .cacgmm import Clusters, fit_clusters
from .convolutive import unmix_room, windows
from .noise import noise_in_frames
from .result import SoundFilter
from .whitening import Bins

# Noise is taken out if it would have this share of the outputs' power. Below, the filter stays
# linear, and the sources add up to the recording.
_AUDIBLE_NOISE = 0.01


def undivided(survey: Survey) -> SoundFilter:
    """Where there is only one signal, the one source is all of it."""
    mixing = torch.zeros(1, len(survey.live), 1, dtype=torch.float64, device=survey.device)
    unmixing = mixing.mT.clone()
    if survey.live:
        mixing[0, :, 0] = survey.gains
        unmixing[0, 0, 0] = 1
    return _filter(survey, "instantaneous", None, mixing=mixing, unmixing=unmixing)


def fit_desk(survey: Survey, count: int) -> SoundFilter:
    """A mix with no delays."""
    if count > survey.rank:
        mixing = normalize(survey.levels[:, None] * survey.panning.mixing[:, :count], dim=0)
        return _filter(survey, "instantaneous", survey.panning.window, mixing=mixing[None])
    result = survey.plain[0]
    mixing, unmixing = in_double(result.mixing)[None], in_double(result.unmixing)[None]
    return _filter(survey, "instantaneous", None, mixing=mixing, unmixing=unmixing)


def fit_room(survey: Survey, count: int) -> SoundFilter:
    if count == 1:
        return _lone_source(survey)
    return _linear(survey, count) if count <= survey.rank else _crowded(survey, count)


def _lone_source(survey: Survey) -> SoundFilter:
    """The source is the first microphone's signal. The mixing predicts the others from it."""
    window = windows(survey.stretches.shape[1], survey.sample_rate)[0]
    spectra = in_double(spectrogram(survey.stretches, window))
    cross = spectra @ spectra[:, :1].mH
    levels = survey.levels[:, None] / survey.levels[0]
    mixing = levels * (cross / cross[:, :1]).nan_to_num(0, 0, 0)
    mixing[:, 0] = 1
    unmixing = identity(mixing.mT)[:1].repeat(len(mixing), 1, 1)
    return _filter(survey, "room", window, mixing=mixing, unmixing=unmixing)


def _linear(survey: Survey, count: int) -> SoundFilter:
    # A few spare microphones help. More only add unknowns.
    dimensions = min(survey.rank, 2 * count)
    shares, covariances = _clusters(survey, count, dimensions)
    shows_progress = survey.stream.shows_progress
    room = unmix_room(survey.stretches, shares, dimensions, survey.sample_rate, shows_progress)
    noise = _noise_if_audible(survey, room.mixing[:, :1].mT * room.unmixing)
    # With no spare microphone, a linear filter raises the noise, so the Wiener filter joins it.
    shares_out = noise is not None and count == survey.rank
    return _filter(
        survey,
        "room",
        room.window,
        mixing=survey.relative_levels[:, None] * room.mixing,
        unmixing=room.unmixing / survey.relative_levels,
        covariances=covariances if shares_out else None,
        noise=noise,
    )


def _crowded(survey: Survey, count: int) -> SoundFilter:
    """More sources than microphones."""
    covariances = _clusters(survey, count, survey.rank).covariances
    unfiltered = identity(covariances).expand(len(covariances), -1, -1)
    noise = _noise_if_audible(survey, unfiltered)
    return _filter(survey, "room", window_at(covariances), covariances=covariances, noise=noise)


def _clusters(survey: Survey, count: int, dimensions: int) -> Clusters:
    """With covariances in the channels' units."""
    window = windows(survey.stretches.shape[1], survey.sample_rate)[0]
    bins = Bins.of(spectrogram(survey.stretches, window), dimensions)
    shares, white = fit_clusters(bins, count, survey.noise, survey.sample_rate)
    coloring = (survey.relative_levels[:, None] * bins.coloring)[:, None]
    return Clusters(shares, coloring @ white @ coloring.mH)


def _noise_if_audible(survey: Survey, filters: Tensor) -> Tensor | None:
    """The channels' noise, if much of it would pass these filters (frequencies, s, p)."""
    if survey.noise is None:
        return None
    window = window_at(filters)
    noise = filters @ noise_in_frames(survey.noise, window) @ filters.mH
    outputs = mix(filters, spectrogram(survey.stretches, window))
    noise_power = diagonal(noise).real.sum()
    if noise_power < _AUDIBLE_NOISE * squared(outputs).mean(2).sum():
        return None
    return survey.levels[:, None] * survey.noise * survey.levels


def _filter(survey: Survey, model: str, window: int | None, **given: Tensor | None) -> SoundFilter:
    """Gives the live channels' matrices a row or a column of zeros for each dead one."""
    channels = len(survey.offsets)
    matrices: dict[str, Any] = {}
    for name, matrix in given.items():
        if matrix is not None:
            placing = torch.eye(channels, dtype=matrix.dtype, device=matrix.device)[survey.live]
            matrix = matrix if name == "unmixing" else placing.T @ matrix
            matrices[name] = matrix if name == "mixing" else matrix @ placing
    return SoundFilter(
        model=model,
        window=window,
        sample_rate=survey.sample_rate,
        offsets=tuple(survey.offsets),
        reference=min(survey.live, default=0),
        **matrices,
    )
