"""What `separate_sound` returns."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite
from .._core.precision import full_precision
from .._core.tensors import at_least_single, mix
from ..errors import InputError
from . import leave_out


@dataclass(frozen=True, eq=False)
class SoundResult:
    """An unmixing of p microphones into s sources, the loudest first."""

    #: (s, T), each as the first microphone hears it.
    sources: Tensor = field(repr=False)
    #: (frequencies, p, s) and (frequencies, s, p). With no delays, one real matrix serves all.
    mixing: Tensor = field(repr=False)
    unmixing: Tensor = field(repr=False)
    #: "room", or "instantaneous" for a mix with no delays.
    model: str
    #: The samples in a frame of the STFT; None for the instantaneous model.
    window: int | None
    sample_rate: float

    def apply(self, z: Any) -> Tensor:
        """The sources of new sound (p, T) from the same places and microphones."""
        return filtered(self.unmixing, self._checked(z), self.window)

    def rebuild(self, z: Any, *, without: Iterable[int] = ()) -> Tensor:
        """All channels of z, without the sources at these indices."""
        with full_precision(self.mixing.device):
            projection = leave_out(self.mixing, without) @ self.unmixing
        return filtered(projection, self._checked(z), self.window)

    def _checked(self, z: Any) -> Tensor:
        sound, channels = as_float_tensor(z, "z"), self.mixing.shape[1]
        if sound.ndim != 2 or len(sound) != channels or not sound.numel() or sound.is_complex():
            raise InputError(
                f"z has shape {tuple(sound.shape)}, but this result needs real sound of shape "
                f"({channels}, T); put the same channels first, in the same order"
            )
        check_finite(sound, "z")
        return sound


def spectrogram(sound: Tensor, window: int) -> Tensor:
    """(p, T) -> (frequencies, p, frames), with a hop of a quarter."""
    taper = torch.hann_window(window, dtype=sound.dtype, device=sound.device)
    frames = sound.stft(window, window // 4, window=taper, pad_mode="constant", return_complex=True)
    return frames.transpose(0, 1).contiguous()


def filtered(matrices: Tensor, sound: Tensor, window: int | None) -> Tensor:
    """(frequencies, s, p), (p, T) -> (s, T)."""
    matrices, precise = matrices.to(sound.device), at_least_single(sound)
    if window is None:
        return mix(matrices[0], precise).to(sound.dtype)
    taper = torch.hann_window(window, dtype=precise.dtype, device=sound.device)
    frames = mix(matrices, spectrogram(precise, window)).transpose(0, 1)
    return frames.istft(window, window // 4, window=taper, length=sound.shape[1]).to(sound.dtype)
