"""Fits the filter that leaves each close microphone with only its own talker.

The channels' levels tell who speaks when, so they guide the demixing filters in place of a cACGMM.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.stft import spectrogram, window_of
from .._core.tensors import diagonal, identity, in_double
from .analysis import RecordingAnalysis
from .convolutive import (
    CLUSTERING_SECONDS,
    LOWEST_BINS,
    Clip,
    best_round,
    demixing_rounds,
    wiener_masks,
)
from .frequency_bands import TINY
from .result import SoundFilter
from .segments import segments_of_each_talker

# The ridge of the regression, as a fraction of the mean power at all frequencies.
_RIDGE = 1e-7


def fit_own_tracks(analysis: RecordingAnalysis) -> tuple[SoundFilter, Tensor]:
    """Returns the filter, and the tracks (s, T) of the talkers in the segments that were fitted."""
    layout, rate = analysis.layout, analysis.sample_rate
    talkers, channels = layout.talkers, len(layout.gains)
    sound = segments_of_each_talker(analysis.synchronised, layout, rate) / layout.gains[:, None]
    sound = (sound / sound.abs().max().clamp(min=TINY)).float()
    window, unmixing, tracks = _demix_tracks(sound[talkers], rate, analysis.stream.shows_progress)

    everyone = torch.eye(channels, dtype=torch.complex128, device=sound.device)
    placing = everyone[talkers]
    # A microphone with no talker keeps what the talkers' microphones cannot predict.
    bleed = (everyone - placing.T @ placing) @ _regression(sound, talkers, window)
    unmixing = everyone + (placing.T @ (unmixing - identity(unmixing)) - bleed) @ placing
    unmixing[:LOWEST_BINS] = everyone
    unmixing = layout.gains[:, None] * unmixing / layout.gains
    mixing = torch.linalg.inv(unmixing)
    fitted = SoundFilter(
        model="room",
        window=window,
        mixing=mixing,
        unmixing=unmixing,
        own_microphones=True,
        **analysis.timing(),
    )
    return fitted, tracks


def _demix_tracks(
    sound: Tensor, sample_rate: float, shows_progress: bool
) -> tuple[int, Tensor, Tensor]:
    """The window, the filters (frequencies, s, s) and the tracks, for the talkers' channels."""
    count = len(sound)
    if count < 2:
        window = window_of(CLUSTERING_SECONDS, sample_rate)
        unchanged = torch.eye(count, dtype=torch.complex128, device=sound.device)
        return window, unchanged.expand(window // 2 + 1, count, count), sound
    clip = Clip.whole(sound, sample_rate, own_microphones=True)
    best = best_round(demixing_rounds(clip, sound, count, _broadband_masks), shows_progress)
    return best.window, diagonal(best.mixing)[..., None] * best.unmixing, best.sources


def _broadband_masks(power: Tensor) -> Tensor:
    """One mask for all frequencies, since at a single one the bleed can be the louder part."""
    return wiener_masks(power.mean(-3, keepdim=True))


def _regression(sound: Tensor, talkers: list[int], window: int) -> Tensor:
    """The filters (frequencies, p, s) that predict each channel from the talkers' channels."""
    spectra = spectrogram(sound, window)
    cross = in_double(spectra @ spectra[:, talkers].mH)
    covariance = cross[:, talkers]
    ridge = _RIDGE * diagonal(covariance).real.mean() + TINY
    return torch.linalg.solve(covariance + ridge * identity(covariance), cross, left=False)
