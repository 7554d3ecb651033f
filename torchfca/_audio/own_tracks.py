"""Fits the filter that leaves each close microphone with only its own talker.

At each frequency the channels are x = Ay, where y holds the talkers as their own microphones hear
them, so A has ones on its diagonal. Its other entries are the paths of the bleed. Each is fitted by
iterative source steering (Scheibler and Ono, 2020), which subtracts vₖ·yⱼ from each track yₖ:

    vₖ = (Σₜ w·yₖ·yⱼ* − ridge·Aₖⱼ) / (Σₜ w·|yⱼ|² + ridge),    w = activity of j / variance of yₖ

So a path is learned where talker j speaks and talker k is silent. Without such frames it stays 0.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from .._core.progress import progress
from .._core.stft import OVERLAP, spectrogram, window_of
from .._core.tensors import identity, in_double, off_diagonal, squared
from .analysis import RecordingAnalysis
from .bleed import BleedFilter, is_recorded
from .close_microphones import Layout
from .convolutive import LOWEST_BINS
from .frequency_bands import TINY, smooth_over_frequency, smooth_over_octaves
from .segments import segments_of_each_talker

# The window is as long as these limits allow, if the sound holds this many of them.
_MIN_WINDOW_SECONDS, _MAX_WINDOW_SECONDS, _MIN_WINDOWS = 0.5, 2.0, 5
# The first sweeps take the variances from wide bands, so that all frequencies fit the same seats
# if the talkers move. The last use narrow bands, which also separate overlapping speech.
_WIDE_SWEEPS, _WIDE_OCTAVES = 4, 0.5
_NARROW_SWEEPS, _NARROW_HERTZ = 2, 30.0
# This is a Gaussian prior on each path, with a variance that is 3 dB below the talker's own.
_RIDGE = 2.0
# This fraction of the mean power is added to each variance, so that silence cannot dominate.
_VARIANCE_FLOOR = 1e-4


def fit_bleed(analysis: RecordingAnalysis) -> BleedFilter:
    layout, rate, stream = analysis.layout, analysis.sample_rate, analysis.lined_up
    sound = segments_of_each_talker(stream, layout, rate) / layout.gains[:, None]
    sound = (sound / sound.abs().max().clamp(min=TINY)).float()
    window = _window(sound.shape[1], rate)
    recorded = _recorded_frames(sound, window)
    tracks = spectrogram(sound, window).mul_(recorded)
    mixing = identity(tracks.mT).repeat(len(tracks), 1, 1)
    sweeps = range(_WIDE_SWEEPS + _NARROW_SWEEPS)
    for sweep in progress(sweeps, "fitting", shown=stream.shows_progress):
        _sweep(tracks, mixing, recorded, layout, rate, is_wide=sweep < _WIDE_SWEEPS)
    paths = layout.gains[:, None] * in_double(off_diagonal(mixing)) / layout.gains
    paths[:LOWEST_BINS] = 0
    mixing = identity(paths) + paths
    return BleedFilter(mixing, torch.linalg.inv(mixing), rate)


def _sweep(
    tracks: Tensor,
    mixing: Tensor,
    recorded: Tensor,
    layout: Layout,
    sample_rate: float,
    is_wide: bool,
) -> None:
    """Updates the tracks (frequencies, p, frames) and the mixing in place, talker by talker."""
    power = squared(tracks)
    activities = power.sum(0) / (power.sum((0, 1)) + TINY)
    if is_wide:
        variances = smooth_over_octaves(power, _WIDE_OCTAVES, sample_rate)
    else:
        variances = smooth_over_frequency(power, _NARROW_HERTZ, sample_rate)
    precisions = recorded / (variances + _VARIANCE_FLOOR * power.mean() + TINY)
    del power, variances
    for talker in layout.talkers:
        voice, column = tracks[:, talker, None].clone(), mixing[:, :, talker, None]
        cross = (precisions * tracks) @ (activities[talker] * voice).mH
        evidence = precisions @ (activities[talker] * squared(voice)).mT
        is_bleed = layout.main_channels[:, None] != talker
        steps = is_bleed * (cross - _RIDGE * column) / (evidence + _RIDGE)
        tracks.addcmul_(steps, voice, value=-1).mul_(recorded)
        column += mixing @ steps
        # The talker is projected back to their own microphone.
        scale = column[:, talker].clone()
        column /= scale[:, None]
        tracks[:, talker] *= scale


def _window(length: int, sample_rate: float) -> int:
    fitting = 1 << max(length // _MIN_WINDOWS, 1).bit_length() - 1
    shortest = window_of(_MIN_WINDOW_SECONDS, sample_rate)
    return min(max(fitting, shortest), window_of(_MAX_WINDOW_SECONDS, sample_rate))


def _recorded_frames(sound: Tensor, window: int) -> Tensor:
    """(p, frames): whether a channel is recording, and not muted, for most of an STFT frame."""
    is_muted = (~is_recorded(sound)).to(sound.dtype)
    return avg_pool1d(is_muted, window, window // OVERLAP, window // 2) < 0.5
