"""The STFT of sound, and its inverse."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

#: Each sample lies in this many frames.
OVERLAP = 4


def window_of(seconds: float, sample_rate: float) -> int:
    """The window length for this duration, rounded to a power of two."""
    return 1 << max(round(math.log2(seconds * sample_rate)), 1)


def window_at(spectra: Tensor) -> int:
    """The window length of a one-sided spectrogram (frequencies, ...)."""
    return 2 * (len(spectra) - 1)


def spectrogram(sound: Tensor, window: int) -> Tensor:
    """The STFT with a Hann window: (..., p, T) -> (..., frequencies, p, frames)."""
    from torchaudio import functional  # slow to import

    taper = torch.hann_window(window, dtype=sound.dtype, device=sound.device)
    hop = window // OVERLAP
    frames = functional.spectrogram(
        sound, 0, taper, window, hop, window, power=None, normalized=False, pad_mode="constant"
    )
    return frames.transpose(-3, -2).contiguous()


def waveform(spectra: Tensor, length: int) -> Tensor:
    """The inverse of `spectrogram`, by weighted overlap-add.

    `torch.istft` gives the same result, but it waits for the device to check its window.
    """
    frames = torch.fft.irfft(spectra.movedim(-3, -1))
    count, window = frames.shape[-2:]
    taper = torch.hann_window(window, dtype=frames.dtype, device=frames.device)
    signal = slice(window // 2, window // 2 + length)
    envelope = _overlap_add(taper.square().expand(count, -1))[signal]
    return _overlap_add(frames * taper)[..., signal] / envelope


def _overlap_add(frames: Tensor) -> Tensor:
    """(..., frames, window) -> (..., samples)."""
    first, *later = frames.chunk(OVERLAP, -1)
    total = pad(first, (0, 0, 0, len(later)))
    for delay, part in enumerate(later, 1):
        total.narrow(-2, delay, part.shape[-2]).add_(part)
    return total.flatten(-2)
