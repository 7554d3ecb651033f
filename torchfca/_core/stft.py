"""The invertible STFT: torchaudio's where it can be imported, and otherwise torch's."""

from __future__ import annotations

import math
from functools import cache
from types import ModuleType

import torch
from torch import Tensor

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
    """The STFT with a Hann window: (p, T) -> (frequencies, p, frames)."""
    taper = torch.hann_window(window, dtype=sound.dtype, device=sound.device)
    hop = window // OVERLAP
    if audio := torchaudio_functional():
        frames = audio.spectrogram(
            sound, 0, taper, window, hop, window, None, False, True, "constant"
        )
    else:
        frames = sound.stft(window, hop, window=taper, pad_mode="constant", return_complex=True)
    return frames.transpose(0, 1).contiguous()


def waveform(spectra: Tensor, length: int) -> Tensor:
    """The inverse of `spectrogram`."""
    window, frames = window_at(spectra), spectra.transpose(0, 1)
    taper = torch.hann_window(window, dtype=spectra.real.dtype, device=spectra.device)
    hop = window // OVERLAP
    if audio := torchaudio_functional():
        return audio.inverse_spectrogram(frames, length, 0, taper, window, hop, window, False)
    return frames.istft(window, hop, window=taper, length=length)
