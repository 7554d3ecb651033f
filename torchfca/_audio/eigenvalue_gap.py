"""Limits the number of sources by a gap in the eigenvalues of the covariance.

In a long STFT window, each source adds one large eigenvalue at each frequency. The rest belong to
noise, and lie close together. A gap alone proves nothing, since two talkers in nearly the same
direction also leave one after the first eigenvalue. So the floor behind it must be flat, which
takes two spare microphones to see. Echoes can add eigenvalues, so the gap is only an upper bound.
"""

from __future__ import annotations

from itertools import pairwise

from torch import Tensor

from .._core.linalg import eigenvalues
from .._core.stft import OVERLAP, spectrogram, window_of
from .._core.tensors import in_double
from .checks import MAX_SOURCES
from .frequency_bands import TINY

_WINDOW_SECONDS = 0.5
# Speech is strong in this band, and even a small array resolves its directions.
_LOW_HERTZ, _HIGH_HERTZ = 800, 3500
# A gap has at least this many decibels, and is this many times as wide as the step after it.
_MIN_GAP, _MIN_RATIO = 10.0, 3.0


def most_sources(sound: Tensor, rank: int, sample_rate: float) -> int:
    """The most sources that sound (p, T) of this rank can hold."""
    window = window_of(_WINDOW_SECONDS, sample_rate)
    low, high = (round(hertz * window / sample_rate) for hertz in (_LOW_HERTZ, _HIGH_HERTZ))
    # The covariance has no higher rank than the number of independent frames.
    rank = min(rank, OVERLAP // 2 * sound.shape[1] // window)
    if rank < 3 or high > window // 2:
        return MAX_SOURCES
    spectra = in_double(spectrogram(sound, window)[low:high])
    powers = eigenvalues(spectra @ spectra.mH).flip(1)[:, :rank].clamp(min=TINY)
    levels = 10 * (powers / powers[:, :1]).log10()
    medians = levels.sort(0).values[len(levels) // 2]
    steps = (-medians.diff()).tolist()
    counts = [
        count
        for count, (gap, next_step) in enumerate(pairwise(steps[: MAX_SOURCES + 1]), 1)
        if gap >= max(_MIN_GAP, _MIN_RATIO * next_step)
    ]
    return max(counts, default=MAX_SOURCES)
