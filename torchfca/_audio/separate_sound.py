"""`separate_sound`: separation of convolutive and underdetermined mixtures of sound."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core import checks
from .._core.tensors import at_least_single
from ..errors import InputError
from .analysis import RecordingAnalysis, Wanted
from .checks import MAX_MICROPHONES, MAX_SOURCES, why_no_sample_rate
from .convolutive import MIN_SECONDS
from .model_selection import fit_sound
from .result import SoundResult
from .stream import Stream

MODELS = ("auto", "instantaneous", "room")
REFERENCES = ("first", "own")


def separate_sound(
    z: Any,
    sample_rate: float,
    n_sources: Wanted = None,
    *,
    model: str = "auto",
    reference: str | None = None,
) -> SoundResult:
    """Unmixes a convolutive or an instantaneous mixture ``(p, T)`` of 2 to 32 channels.

    It fits a cACGMM, and then demixing filters by iterative projection, or a Wiener filter if there
    are more sources than channels. It does not use free probability. An instantaneous mixture gets
    the result of `separate`. If little was separated, it issues an `errors.FCAWarning`.

    Args:
        z: the microphones' signals, channels first.
        sample_rate: in hertz.
        n_sources: up to eight, and may exceed p; or "auto", for as many as it counts. The default
            returns a row for each working channel: the sources that it counts, then silent rows.
        model: "room" for convolutive mixing, or "instantaneous". "auto" takes the better fit.
        reference: "first" returns each source as the first microphone hears it, the loudest first.
            "own" is for talkers who each have a close microphone: row k is then microphone k's own
            talker, at its own level. The default is "first", with a warning if "own" suits better.

    Returns:
        A `SoundResult` with `sources` ``(s, T)``. Its methods `apply` and `rebuild` filter new
        sound.

    >>> generator = torch.Generator().manual_seed(0)
    >>> loudness = torch.rand(2, 40, generator=generator).repeat_interleave(800, 1) ** 4
    >>> a, b = loudness * torch.randn(2, 32_000, generator=generator)
    >>> z = torch.stack([a + 0.7 * b.roll(9), 0.6 * a.roll(4) + b])
    >>> sound = separate_sound(z, 8000, n_sources=2)
    >>> sound.model, sound.sources.shape
    ('room', torch.Size([2, 32000]))
    """
    sound = checks.as_float_tensor(z, "z").detach()
    if sound.ndim != 2 or sound.is_complex():
        raise InputError(f"z must be real sound of shape (p, T), not {tuple(sound.shape)}")
    checks.check_channels(sound.shape, 0)
    checks.check_signal_layout(sound.shape)
    checks.check_choice(model, MODELS, "model")
    if reference is not None:
        checks.check_choice(reference, REFERENCES, "reference")
    if isinstance(n_sources, str):
        checks.check_choice(n_sources, ["auto"], "n_sources, if it is not a number,")
    elif n_sources is not None:
        checks.check_count(n_sources, "n_sources", most=MAX_SOURCES)
    stream = Stream.from_tensor(sound)
    if cause := why_unfit(stream, sample_rate, n_sources):
        raise InputError(cause)
    checks.check_finite(sound, "z")

    fitted, messages = fit_sound(
        RecordingAnalysis(stream, sample_rate, n_sources), model, reference
    )
    for message in messages:
        checks.warn(message)
    matrices = {name: _like(matrix, sound) for name, matrix in fitted.matrices().items()}
    settings: dict[str, Any] = vars(fitted) | matrices
    sources = torch.cat(list(type(fitted)(**settings).source_blocks(stream)), 1)
    return SoundResult(sources=sources, **settings)


def why_unfit(stream: Stream, sample_rate: float, n_sources: Wanted) -> str | None:
    """The reason why the convolutive model cannot be fitted to this sound, or None."""
    if len(stream.lengths) > MAX_MICROPHONES:
        return f"there are {len(stream.lengths)} channels; choose at most {MAX_MICROPHONES} of them"
    if isinstance(n_sources, int) and n_sources > MAX_SOURCES:
        return f"{n_sources} sources are too many; ask for at most {MAX_SOURCES}"
    if cause := why_no_sample_rate(sample_rate):
        return cause
    if min(stream.lengths) < MIN_SECONDS * sample_rate:
        return f"there are only {min(stream.lengths)} samples; give at least half a second"
    return None


def _like(matrix: Tensor, sound: Tensor) -> Tensor:
    precision = at_least_single(sound[:0]).dtype
    return matrix.to(precision.to_complex() if matrix.is_complex() else precision)
