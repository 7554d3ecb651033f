"""The STFT, which is torchaudio's where that can be imported, and its inverse."""

from __future__ import annotations

import math
from functools import cache
from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

#: Each sample lies in this many frames.
OVERLAP = 4


@cache
def torchaudio_functional() -> ModuleType | None:
    try:
        import torchaudio.functional as functional  # slow to import
    # This happens when it was built for another version of torch or CUDA.
    except (ImportError, OSError, RuntimeError):
        return None
    return functional


def window_of(seconds: float, sample_rate: float) -> int:
    """The window length for this duration, rounded to a power of two."""
    return 1 << max(round(math.log2(seconds * sample_rate)), 1)


def window_at(spectra: Tensor) -> int:
    """The window length of a one-sided spectrogram (frequencies, ...)."""
    return 2 * (len(spectra) - 1)


def spectrogram(sound: Tensor, window: int) -> Tensor:
    """The STFT with a Hann window: (..., p, T) -> (..., frequencies, p, frames)."""
    taper = torch.hann_window(window, dtype=sound.dtype, device=sound.device)
    hop = window // OVERLAP
    if audio := torchaudio_functional():
        frames = audio.spectrogram(
            sound, 0, taper, window, hop, window, None, False, True, "constant"
        )
    else:
        rows = sound.flatten(0, -2)
        frames = rows.stft(window, hop, window=taper, pad_mode="constant", return_complex=True)
        frames = frames.unflatten(0, sound.shape[:-1])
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
