"""Fits each model of a recording, and returns its filter in the units of the channels."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._core.stft import spectrogram, window_at, window_of
from .._core.tensors import diagonal, identity, in_double, mix, squared
from .analysis import RecordingAnalysis
from .convolutive import (
    CLUSTERING_SECONDS,
    LOWEST_BINS,
    Clip,
    Clustering,
    best_round,
    cluster,
    demixing_rounds,
    kept_dimensions,
)
from .noise import noise_in_frames
from .result import SoundFilter

# Noise is removed if it would have this fraction of the outputs' power. Below that, the filter
# stays linear, and the sources sum to the recording.
_AUDIBLE_NOISE = 0.01


def single_signal_filter(analysis: RecordingAnalysis) -> SoundFilter:
    """The filter for a recording of rank 1 or 0, whose only source is the signal itself."""
    mixing = torch.zeros(1, len(analysis.live), 1, dtype=torch.float64, device=analysis.device)
    unmixing = mixing.mT.clone()
    if analysis.live:
        mixing[0, :, 0] = analysis.gains
        unmixing[0, 0, 0] = 1
    return _filter(analysis, "instantaneous", None, mixing=mixing, unmixing=unmixing)


def fit_instantaneous(analysis: RecordingAnalysis, count: int) -> SoundFilter:
    """Fits an instantaneous mixture: by `separate`, or by panning directions if underdetermined."""
    if count > analysis.rank:
        mixing = normalize(analysis.levels[:, None] * analysis.panning.mixing[:, :count], dim=0)
        return _filter(analysis, "instantaneous", analysis.panning.window, mixing=mixing[None])
    result = analysis.instantaneous_result[0]
    mixing, unmixing = in_double(result.mixing)[None], in_double(result.unmixing)[None]
    return _filter(analysis, "instantaneous", None, mixing=mixing, unmixing=unmixing)


def fit_convolutive(analysis: RecordingAnalysis, count: int) -> SoundFilter:
    if count == 1:
        return _fit_single_source(analysis)
    return (
        _fit_determined(analysis, count)
        if count <= analysis.rank
        else _fit_underdetermined(analysis, count)
    )


def _fit_single_source(analysis: RecordingAnalysis) -> SoundFilter:
    """Takes the first microphone's signal as the source.

    The mixing is then the relative transfer function.
    """
    window = window_of(CLUSTERING_SECONDS, analysis.sample_rate)
    spectra = in_double(spectrogram(analysis.segments, window))
    cross = spectra @ spectra[:, :1].mH
    levels = analysis.levels[:, None] / analysis.levels[0]
    mixing = levels * (cross / cross[:, :1]).nan_to_num(0, 0, 0)
    mixing[:, 0] = 1
    unmixing = identity(mixing.mT)[:1].repeat(len(mixing), 1, 1)
    return _filter(analysis, "room", window, mixing=mixing, unmixing=unmixing)


def _fit_determined(analysis: RecordingAnalysis, count: int) -> SoundFilter:
    clip = Clip.whole(analysis.segments, analysis.sample_rate)
    dimensions = kept_dimensions(analysis.rank, count)
    clustering = cluster(clip, count, dimensions, analysis.noise)
    covariances = _spatial_covariances(analysis, clustering)
    rounds = demixing_rounds(clip, clustering.sources, dimensions)
    del clustering  # Its spectrogram would double the memory of the rounds.
    convolutive = best_round(rounds, analysis.stream.shows_progress)
    convolutive.unmixing[:LOWEST_BINS] = identity(convolutive.unmixing)[:count]
    convolutive.mixing[:LOWEST_BINS] = convolutive.unmixing[:LOWEST_BINS].mT
    noise = _noise_if_audible(analysis, convolutive.mixing[:, :1].mT * convolutive.unmixing)
    # In a determined mixture, the linear filter amplifies the noise, so it is averaged with the
    # Wiener filter.
    adds_wiener_filter = noise is not None and count == analysis.rank
    return _filter(
        analysis,
        "room",
        convolutive.window,
        mixing=analysis.relative_levels[:, None] * convolutive.mixing,
        unmixing=convolutive.unmixing / analysis.relative_levels,
        covariances=covariances if adds_wiener_filter else None,
        noise=noise,
    )


def _fit_underdetermined(analysis: RecordingAnalysis, count: int) -> SoundFilter:
    """Fits the spatial covariances for a multichannel Wiener filter."""
    clip = Clip.whole(analysis.segments, analysis.sample_rate)
    clustering = cluster(clip, count, analysis.rank, analysis.noise)
    covariances = _spatial_covariances(analysis, clustering)
    unfiltered = identity(covariances).expand(len(covariances), -1, -1)
    noise = _noise_if_audible(analysis, unfiltered)
    return _filter(analysis, "room", window_at(covariances), covariances=covariances, noise=noise)


def _spatial_covariances(analysis: RecordingAnalysis, clustering: Clustering) -> Tensor:
    """The covariances (frequencies, s, p, p) of the cACGMM, in the channels' units."""
    coloring = (analysis.relative_levels[:, None] * clustering.bins.coloring)[:, None]
    return coloring @ clustering.model.covariances @ coloring.mH


def _noise_if_audible(analysis: RecordingAnalysis, filters: Tensor) -> Tensor | None:
    """The noise covariance, or None if little would pass the filters (frequencies, s, p)."""
    if analysis.noise is None:
        return None
    window = window_at(filters)
    noise = filters @ noise_in_frames(analysis.noise, window) @ filters.mH
    outputs = mix(filters, spectrogram(analysis.segments, window))
    noise_power = diagonal(noise).real.sum()
    if noise_power < _AUDIBLE_NOISE * squared(outputs).mean(2).sum():
        return None
    return analysis.levels[:, None] * analysis.noise * analysis.levels


def _filter(
    analysis: RecordingAnalysis, model: str, window: int | None, **given: Tensor | None
) -> SoundFilter:
    """Builds the filter for all channels, with zero rows and columns for the dead ones."""
    channels = len(analysis.offsets)
    matrices: dict[str, Any] = {}
    for name, matrix in given.items():
        if matrix is not None:
            placing = torch.eye(channels, dtype=matrix.dtype, device=matrix.device)[analysis.live]
            matrix = matrix if name == "unmixing" else placing.T @ matrix
            matrices[name] = matrix if name == "mixing" else matrix @ placing
    return SoundFilter(model=model, window=window, **analysis.timing(), **matrices)
