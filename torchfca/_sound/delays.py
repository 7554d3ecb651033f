"""Whether channels hear their sources with delays. Without any, their covariances are real."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.spectra import eigh
from .._core.stft import spectrogram, window_of
from .._core.tensors import in_double
from .bands import SPARSE_SECONDS, TINY, hearing

_SECONDS = 8
# Runs of this many frames go to the two halves in turn, so that the halves hardly overlap.
_RUN = 8
# As shares of the mean variance, and of a frequency's largest. They keep rounding from counting.
_RIDGE, _OWN_RIDGE = 1e-6, 1e-4


def delay(sound: Tensor, sample_rate: float) -> float:
    """The mean squared imaginary part of the coherence of (p, T), beyond chance.

    It is the product of that part in two halves of the frames, as chance does not recur.
    """
    seconds = sound.split(round(sample_rate), 1)
    sample = in_double(torch.cat(seconds[:: math.ceil(len(seconds) / _SECONDS)], 1))
    sample = sample - sample.mean(1, keepdim=True)
    sample = sample / sample.std(1, keepdim=True).clamp(min=TINY)
    spectra = spectrogram(sample, window_of(SPARSE_SECONDS, sample_rate))

    variances, axes = eigh((spectra @ spectra.mH).real)
    ridge = _RIDGE * variances.mean() + _OWN_RIDGE * variances[:, -1:]
    spreads = (variances.clamp(min=0) + ridge).sqrt()
    white = (axes / spreads[:, None]).mT.to(spectra.dtype) @ spectra

    half_of_each = torch.arange(white.shape[2], device=white.device) // _RUN % 2
    first, second = ((white * (half_of_each == half)) @ white.mH for half in (0, 1))
    agreement = 2 * (first.imag * second.imag).sum((1, 2))
    return float(hearing(variances.sum(1), sample_rate) @ agreement)
