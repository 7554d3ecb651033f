"""`separate_sound`: sources that reached the microphones with delays and echoes."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.precision import solving
from .._core.tensors import at_least_single, mix, squared
from .._result.sound import SoundResult, filtered, spectrogram
from .._separation import unmix
from ..errors import IdentifiabilityWarning, InputError
from .room import unmix_room

_MOST_MICROPHONES = 8
# In a short clip, echoes may show only as an error that is large for a mix with no delays.
_MOST_PLAIN_ERROR = 0.02
_WINDOW_SECONDS = 0.256
# Each frequency needs about this many frames to show its mixing, and gains little from more.
_FEWEST_FRAMES, _MOST_FRAMES = 64, 1024
# Outputs whose loudness is more correlated than this still hold the same sources.
_MOST_LIKENESS = 0.3
# The mean amplitude of steady noise is 0.89 of its root mean square, and that of speech about 0.6.
_STEADY = 0.85


def separate_sound(z: Any, sample_rate: float, n_sources: int | None = None) -> SoundResult:
    """Unmixes sound ``(p, T)`` from two to eight microphones in a room.

    A mix with no delays gets the answer of `separate`. If little was separated, there is an
    `errors.IdentifiabilityWarning`.

    Args:
        z: the microphones' signals, channels first.
        sample_rate: in hertz.
        n_sources: at most p, which is the default.
    """
    given = checks.as_float_tensor(z, "z").detach()
    _check(given, sample_rate, n_sources)
    with solving(given.device):
        sound, window = at_least_single(given), None
        plain, doubt = unmix(sound, n_sources)
        mixing, unmixing = plain.mixing[None], plain.unmixing[None]
        if doubt is not None or (plain.error_estimate or 0) > _MOST_PLAIN_ERROR:
            window = _window(sound.shape[1], sample_rate)
            spectra = _fitted_frames(spectrogram(sound / sound.std(), window))
            mixing, unmixing = unmix_room(spectra, len(plain.unmixing))
            _warn_if_alike(mix(unmixing, spectra), window / sample_rate)
        heard = mixing[:, :1]
        mixing, unmixing = mixing / heard.where(heard != 0, torch.inf), unmixing * heard.mT
        sources = filtered(unmixing, given, window)
        order = at_least_single(sources).norm(dim=1).argsort(descending=True, stable=True)
    precision = sound.dtype if window is None else torch.promote_types(sound.dtype, torch.complex64)
    return SoundResult(
        sources[order],
        mixing[..., order].to(precision),
        unmixing[:, order].to(precision),
        "instantaneous" if window is None else "room",
        window,
        sample_rate,
    )


def _check(sound: Tensor, sample_rate: float, n_sources: int | None) -> None:
    if sound.ndim != 2 or sound.is_complex():
        raise InputError(f"z must be real sound of shape (p, T), not {tuple(sound.shape)}")
    checks.check_channels(sound.shape, 0)
    checks.check_signal_layout(sound.shape)
    if len(sound) > _MOST_MICROPHONES:
        raise InputError(f"z has {len(sound)} channels; choose at most {_MOST_MICROPHONES} of them")
    if not (isinstance(sample_rate, Real) and 1000 <= sample_rate < math.inf):
        raise InputError(f"sample_rate must be in hertz, such as 16000, not {sample_rate!r}")
    if sound.shape[1] < sample_rate / 2:
        raise InputError(f"z has only {sound.shape[1]} samples; give at least half a second")
    if n_sources is not None:
        checks.check_count(
            n_sources, "n_sources, which cannot exceed the channels,", most=len(sound)
        )
    checks.check_finite(sound, "z")


def _window(length: int, sample_rate: float) -> int:
    """Long against the echoes, but short enough to leave the frames that the fit needs."""
    wanted = round(math.log2(_WINDOW_SECONDS * sample_rate))
    return 1 << min(wanted, int(math.log2(4 * length / _FEWEST_FRAMES)))


def _fitted_frames(spectra: Tensor) -> Tensor:
    """An even share of those that are not silent."""
    energy = squared(spectra).sum((0, 1))
    heard = (energy > 1e-10 * energy.mean()).nonzero().flatten()
    return spectra[..., heard[:: math.ceil(len(heard) / _MOST_FRAMES)]]


def _warn_if_alike(outputs: Tensor, window_seconds: float) -> None:
    """Outputs that hold the same sources grow loud together, at each frequency."""
    amplitudes = outputs.abs()
    units = torch.nn.functional.normalize(amplitudes - amplitudes.mean(2, keepdim=True), dim=2)
    likeness = float((units @ units.mT).mean(0).fill_diagonal_(0).max())
    steadiness = (amplitudes.mean(2) / (amplitudes.square().mean(2).sqrt() + 1e-30)).mean(0)
    if likeness > _MOST_LIKENESS:
        cause = "the outputs grow loud together; check n_sources, and that the sources keep still"
    elif (steadiness > _STEADY).sum() > 1:
        cause = "several outputs are steady noise, which nothing tells apart; lower n_sources"
    elif window_seconds < _WINDOW_SECONDS / 2.5:
        cause = "the clip is short for a room's echoes; give at least four seconds"
    else:
        return
    checks.warn(IdentifiabilityWarning(f"little may have been separated: {cause}"))
