"""Estimates the clock drift between separate recorders.

If a channel's clock runs fast by the fraction ε, its cross spectrum c(f, t) with the reference
channel turns by the phase −2π·f·t·ε. The estimate undoes that, by maximising the mean coherence

    ⟨ |Σₜ c(f, t)·exp(2πi·f·t·ε)|² / Σₜ |c(f, t)|² ⟩

over the frequencies. It is about 1 by chance. The estimate from one minute is refined on ever
longer spans, since an hour needs a much higher precision.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.stft import OVERLAP, spectrogram, window_of
from .._core.tensors import at_least_single, squared
from .frequency_bands import TINY
from .stream import Stream

#: The largest drift that is sought. It leaves a margin above 100 ppm.
MAX_DRIFT = 120e-6
_WINDOW_SECONDS, _MAX_HERTZ = 0.256, 4000
# Each span is this many times as long as the last. A long one is read as this many pieces.
_FIRST_SPAN_SECONDS, _SPAN_GROWTH, _PIECES = 60, 8, 30
# A longer span searches this many grid steps of the last span on each side of its estimate.
_STEPS_OF_DOUBT = 1.0
# A drift must raise the coherence by this factor, and also by its chance level of 1.
_MIN_FACTOR = 1.05
# When one talker follows another, the delay jumps, and a drift can seem to fit. A true drift also
# raises the coherence within each of this many parts, on average by this many standard errors.
_PARTS, _SIGNIFICANCE = 8, 3.0
_MIN_FRAMES = 3 * _PARTS
_ZOOMS = 6


class _CrossSpectrum(NamedTuple):
    #: (2, frequencies, frames), divided by the root of its size. The two layers hold the points at
    #: which one or the other channel is louder, since those tend to belong to different talkers.
    values: Tensor
    #: (frequencies, frames): the phase 2π·f·t, to be multiplied by a drift.
    phases: Tensor

    def coherence(self, drift: float) -> float:
        angles = self.phases * drift
        turned = self.values * torch.complex(angles.cos(), angles.sin())
        energy = squared(self.values).sum((0, 2)) + TINY
        return float((squared(turned.sum(2)).sum(0) / energy).mean())

    def parts(self) -> list[_CrossSpectrum]:
        """Consecutive parts with equal numbers of frames."""
        values, phases = (x.tensor_split(_PARTS, -1) for x in self)
        return list(map(_CrossSpectrum, values, phases))


def find_drifts(
    stream: Stream, offsets: Sequence[int], sample_rate: float, anchor: int = 0
) -> list[float]:
    """For each channel, the fraction by which its clock runs faster than the first one's.

    The `offsets` are the lags at the first channel's sample `anchor`, where they all share sound.
    """
    others = range(1, len(offsets))
    drifts, uncorrected = [0.0] * len(offsets), stream.synchronised(offsets)
    begin, end = -min(offsets), min(uncorrected.lengths)
    if end - begin < _MIN_FRAMES * window_of(_WINDOW_SECONDS, sample_rate) // 2:
        return drifts
    reach, span, wanted = MAX_DRIFT, 0, round(_FIRST_SPAN_SECONDS * sample_rate)
    while span < end - begin:
        span, wanted = min(wanted, end - begin), wanted * _SPAN_GROWTH
        start = min(max(anchor, begin), end - span)
        at_zero = [lag - drift * anchor for lag, drift in zip(offsets, drifts, strict=True)]
        corrected = stream.synchronised(at_zero, drifts)
        spectra, phases = _spectra(corrected, start, start + span, sample_rate)
        # Over the span, one step turns the highest frequency by half a period.
        step = sample_rate / (2 * _MAX_HERTZ * span)
        crosses = {k: _cross_spectrum(spectra[0], spectra[k], phases) for k in others}
        applied = list(drifts)
        for channel, cross in crosses.items():
            drifts[channel] += _best_drift(cross, reach, step)
        reach = _STEPS_OF_DOUBT * step
    for channel, cross in crosses.items():
        if not _is_real(cross, drifts[channel] - applied[channel], -applied[channel]):
            drifts[channel] = 0.0
    return drifts


def _spectra(stream: Stream, begin: int, stop: int, sample_rate: float) -> tuple[Tensor, Tensor]:
    """The spectra (p, frequencies, frames) of a bounded sample of this range, and their phases."""
    window = window_of(_WINDOW_SECONDS, sample_rate)
    bins = round(window * min(_MAX_HERTZ / sample_rate, 0.5))
    size = min(stop - begin, round(_FIRST_SPAN_SECONDS * sample_rate)) // _PIECES
    is_whole = stop - begin < (size + 1) * _PIECES
    starts = [begin + k * (stop - begin - size) // (_PIECES - 1) for k in range(_PIECES)]
    spectra, times = [], []
    for start, length in [(begin, stop - begin)] if is_whole else [(k, size) for k in starts]:
        sound = at_least_single(stream.read(start, start + length))
        sound = sound - sound.mean(1, keepdim=True)
        sound = (sound / sound.abs().amax().clamp(min=TINY)).float()
        # Every second bin and frame is enough. One channel at a time saves memory.
        spectra.append(torch.stack([spectrogram(x[None], window)[1:bins:2, 0, ::2] for x in sound]))
        hop = 2 * window // OVERLAP
        times.append(start - begin + hop * torch.arange(spectra[-1].shape[2], device=sound.device))
    radians = (
        torch.arange(1, bins, 2, device=sound.device, dtype=sound.dtype) * 2 * math.pi / window
    )
    return torch.cat(spectra, 2), radians[:, None] * torch.cat(times)


def _cross_spectrum(reference: Tensor, channel: Tensor, phases: Tensor) -> _CrossSpectrum:
    powers = [squared(x) for x in (reference, channel)]
    cross = channel * reference.conj() * (powers[0] * powers[1] + TINY).rsqrt().sqrt().sqrt()
    # The levels are compared over whole frames, so that each layer holds whole talkers.
    levels = [power.sum(0) / (power.sum() + TINY) for power in powers]
    is_louder = levels[1] > levels[0]
    return _CrossSpectrum(torch.stack([cross * is_louder, cross * ~is_louder]), phases)


def _best_drift(cross: _CrossSpectrum, reach: float, step: float) -> float:
    """The best drift on a grid within ±reach, refined by halving the step around it."""
    count = math.ceil(reach / step)
    coherences = {k * step: cross.coherence(k * step) for k in range(-count, count + 1)}
    best = max(coherences, key=coherences.__getitem__)
    for _ in range(_ZOOMS):
        step /= 2
        coherences |= {drift: cross.coherence(drift) for drift in (best - step, best + step)}
        best = max(coherences, key=coherences.__getitem__)
    return best


def _is_real(cross: _CrossSpectrum, corrected: float, uncorrected: float) -> bool:
    """Whether the coherence is significantly higher at the first of these two drifts."""
    if cross.coherence(corrected) < _MIN_FACTOR * cross.coherence(uncorrected) + 1:
        return False
    gains = [part.coherence(corrected) - part.coherence(uncorrected) for part in cross.parts()]
    deviation, mean = torch.std_mean(torch.tensor(gains, device="cpu"))
    return bool(mean > _SIGNIFICANCE * deviation / math.sqrt(_PARTS))
