"""Whether two outputs hold the same source: then they have the same harmonics at the same times."""

from __future__ import annotations

from torch import Tensor
from torch.nn.functional import normalize

from .._core.stft import spectrogram, window_of
from .bands import SPARSE_SECONDS, hearing, over_hertz

# Wider than the gap between a voice's harmonics.
_ENVELOPE_HERTZ = 400.0


def likeness(sources: Tensor, sample_rate: float) -> float:
    """The highest correlation in time between two sources' fine structure, as a mean over pitch.

    It is about 0 for unrelated sources (s, T). The fine structure is a spectrogram's amplitude less
    its envelope: players who keep one beat share their envelopes, but not their harmonics.
    """
    amplitudes = spectrogram(sources, window_of(SPARSE_SECONDS, sample_rate)).abs()
    weights = hearing(amplitudes.square().sum((1, 2)), sample_rate)
    fine = amplitudes - over_hertz(amplitudes, _ENVELOPE_HERTZ, sample_rate)
    units = normalize(fine - fine.mean(2, keepdim=True), dim=2)
    correlations = (weights[:, None, None] * (units @ units.mT)).sum(0)
    return float(correlations.fill_diagonal_(0).max())
