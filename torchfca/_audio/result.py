"""The result of `separate_sound`, and the block-wise filtering of sound of any length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite
from .._core.precision import full_precision
from .._core.stft import spectrogram, waveform, window_of
from .._core.tensors import at_least_single, mix, squared
from .._moved import allow_public_names
from .._result import leave_out
from ..errors import InputError
from .bleed import BleedFilter
from .frequency_bands import at_window
from .panning import panned_sources
from .stream import Stream
from .wiener import denoise, wiener_images

# Blocks overlap by this many windows, which covers the reach of all the Wiener passes together.
_MARGIN = 6
# The window lengths of the Wiener passes, in seconds. Changing the window improves the power
# estimates.
_DENOISING_SECONDS = (0.064, 0.128, 0.064)
# This regularises the division by a source's gain at the reference microphone.
_MIN_AT_REFERENCE = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class _Fields:
    #: "room" for a convolutive mixture, or "instantaneous".
    model: str
    #: The STFT's window length in samples, or None if a single matrix applies.
    window: int | None
    sample_rate: float
    #: For each channel, the index of its sample that is simultaneous with the reference's first.
    offsets: tuple[int, ...]
    #: For each channel, the fraction by which its clock runs faster than the reference's. It is
    #: empty in results of releases that did not measure it.
    drifts: tuple[float, ...] = ()
    #: The first microphone that works. The sources follow its clock, and are projected back to it.
    reference: int = 0
    #: Whether source k is projected back to microphone k instead.
    own_microphones: bool = False
    #: With `own_microphones`, the decibels by which each track is estimated to have improved.
    estimated_gains: tuple[float, ...] = ()
    #: (frequencies, p, s), with one real matrix if instantaneous. None if convolutive and
    #: underdetermined.
    mixing: Tensor | None = field(default=None, repr=False)
    #: (frequencies, s, p). None if there are more sources than channels.
    unmixing: Tensor | None = field(default=None, repr=False)
    #: The spatial covariances (frequencies, s, p, p) of the Wiener filter, if it has one.
    covariances: Tensor | None = field(default=None, repr=False)
    #: The covariance (frequencies, p, p) of the stationary noise that is removed, in frames of
    #: about 64 ms.
    noise: Tensor | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, kw_only=True)
class SoundFilter(_Fields):
    @property
    def n_sources(self) -> int:
        if self.covariances is not None:
            return self.covariances.shape[1]
        assert self.mixing is not None
        return self.mixing.shape[2]

    def matrices(self) -> dict[str, Tensor]:
        named = {
            name: getattr(self, name) for name in ("mixing", "unmixing", "covariances", "noise")
        }
        return {name: matrix for name, matrix in named.items() if matrix is not None}

    def source_blocks(self, stream: Stream, length: int | None = None) -> Iterator[Tensor]:
        """Yields the sources (s, samples) in consecutive blocks, up to this length."""
        output = replace(stream, lengths=[length or stream.length] * len(stream.lengths))
        for start, stop in output.spans("unmixing", self._block):
            yield self._render(stream, start, stop, None)

    def rebuilt_blocks(
        self, stream: Stream, without: Iterable[int], activity: str = "rebuilding"
    ) -> Iterator[Tensor]:
        """Yields the rebuilt channels (p, samples) in blocks, each on its own time axis."""
        kept = leave_out(torch.ones(self.n_sources, dtype=torch.float32, device="cpu"), without)
        rebuilt = Stream(partial(self._render, stream, kept=kept), stream.lengths)
        rebuilt = rebuilt.desynchronised(self.offsets, self.drifts)
        for start, stop in stream.spans(activity, self._block):
            yield rebuilt.read(start, stop)

    @property
    def _block(self) -> int:
        return 16 * (self.window or 1)

    def _render(self, stream: Stream, start: int, stop: int, kept: Tensor | None) -> Tensor:
        """The sources in this range of the reference's samples.

        With `kept` sources, it gives all the channels with only those.
        """
        lined_up, window = stream.synchronised(self.offsets, self.drifts), self.window or 1
        if self.own_microphones:
            assert self.mixing is not None and self.unmixing is not None
            bleed = BleedFilter(self.mixing, self.unmixing, self.sample_rate)
            return bleed.read(lined_up, start, stop, kept)
        # All blocks use one grid of frames, so that they join exactly.
        margin = 1 if self.unmixing is not None and self.noise is None else _MARGIN
        first = (start // window - margin) * window
        sound = lined_up.read(first, stop + margin * window)
        with full_precision(sound.device):
            precise = at_least_single(sound)
            outputs = self.sources_of(precise) if kept is None else self._rebuilt(precise, kept)
        outputs = outputs.to(sound.dtype)
        begin, end = -min(self.offsets), min(lined_up.lengths)
        if any(self.offsets) or any(self.drifts):
            times = torch.arange(first, first + sound.shape[1], device=sound.device)
            all_run = (begin <= times) & (times < end)
            outputs = outputs.where(all_run, self._pass_through(sound, kept))
        return outputs[:, start - first : stop - first]

    def _pass_through(self, sound: Tensor, kept: Tensor | None) -> Tensor:
        """The output while some recorder is not running, when nothing can be separated.

        The signal is divided equally among the sources.
        """
        fractions = self._equal_fractions().to(sound)
        if kept is None:
            return fractions[:, None] * sound[self.reference]
        return (fractions @ kept.to(sound)) * sound

    def sources_of(self, sound: Tensor) -> Tensor:
        """The sources (s, T) of synchronised channels (p, T), in one block."""
        if self.own_microphones:
            as_given = replace(self, offsets=(0,) * len(sound), drifts=())
            return torch.cat(list(as_given.source_blocks(Stream.from_tensor(sound))), 1)
        if self.mixing is None:
            return self._wiener_images(sound)[:, self.reference]
        at_reference = self.mixing[:, self.reference, :, None].to(sound.device)
        if self.unmixing is None:
            return at_reference[0].to(sound) * self._separate_by_panning(sound)
        filters = at_reference * self.unmixing.to(sound.device)
        outputs = self._through(filters, sound)
        if self.noise is None:
            return outputs
        assert self.window is not None
        noise = filters @ at_window(self.noise.to(filters), self.window) @ filters.mH
        sources = outputs
        for seconds in _DENOISING_SECONDS:
            window = min(window_of(seconds, self.sample_rate), self.window)
            sources = denoise(outputs, sources, noise, window)
        if self.covariances is None:
            return sources
        return (sources + self._wiener_images(sound)[:, self.reference]) / 2

    def _rebuilt(self, sound: Tensor, kept: Tensor) -> Tensor:
        """All channels, with the sources for which `kept` (s,) is 1.

        What belongs to no source, such as noise or late echoes, is shared evenly among them.
        """
        fraction = self._equal_fractions().to(kept) @ kept
        return float(fraction) * sound + self._sum_of_images(sound, kept - fraction)

    def _sum_of_images(self, sound: Tensor, weights: Tensor) -> Tensor:
        """The weighted sum (p, T) of the sources as all the microphones hear them."""
        if self.mixing is None:
            return mix(weights[None].to(sound), self._wiener_images(sound))[0]
        mixing = self.mixing.to(sound.device)
        weighted = mixing * weights.to(mixing)
        if self.unmixing is None:
            return mix(weighted[0], self._separate_by_panning(sound))
        if self.noise is None:
            return self._through(weighted @ self.unmixing.to(sound.device), sound)
        at_reference = mixing[:, self.reference, None]
        least = _MIN_AT_REFERENCE**2 * squared(mixing).sum(1, keepdim=True)
        inverse = at_reference.conj() / (squared(at_reference) + least)
        return self._through(weighted * inverse.nan_to_num(), self.sources_of(sound))

    def _equal_fractions(self) -> Tensor:
        """Equal fractions (s,) that sum to 1, with 0 for silent padding rows."""
        if self.mixing is None:
            sounds = torch.ones(self.n_sources, dtype=torch.bool, device="cpu")
        else:
            sounds = (self.mixing != 0).flatten(0, 1).any(0)
        return sounds / sounds.sum().clamp(min=1)

    def _through(self, filters: Tensor, signals: Tensor) -> Tensor:
        """Applies a matrix at each frequency."""
        if self.window is None:
            return mix(filters[0], signals)
        return waveform(mix(filters, spectrogram(signals, self.window)), signals.shape[1])

    def _separate_by_panning(self, sound: Tensor) -> Tensor:
        assert self.mixing is not None and self.window is not None
        return panned_sources(sound, self.mixing[0].to(sound.device), self.window)

    def _wiener_images(self, sound: Tensor) -> Tensor:
        assert self.covariances is not None
        noise = None if self.noise is None else self.noise.to(sound.device)
        covariances = self.covariances.to(sound.device)
        return wiener_images(sound, covariances, noise, self.sample_rate)


@dataclass(frozen=True, eq=False, kw_only=True)
class SoundResult(_Fields):
    """The result of `separate_sound`: s sources from p channels.

    Attributes:
        sources: ``(s, T)``, the loudest first, each projected back to the reference microphone.
            With `own_microphones`, row k is the talker of microphone k, as that one hears them.
        model: "room" for a convolutive mixture, or "instantaneous".
        window: the STFT's window length in samples, or None if a single matrix applies.
        offsets: for each channel, its sample that is simultaneous with the reference's first.
        drifts: for each channel, the fraction by which its clock runs faster than the reference's.
            So 2e-5 is 20 ppm.
        reference: the index of the first microphone that works. All sources follow its clock.
        own_microphones: whether the result is from ``reference="own"``.
        estimated_gains: with `own_microphones`, the decibels by which each track's bleed and
            distortion are estimated to have fallen. A track with 0 is returned as it was given.
        mixing: ``(frequencies, p, s)``, or None if the model has none.
        unmixing: ``(frequencies, s, p)``, or None if the model has none.
        covariances: the spatial covariances ``(frequencies, s, p, p)`` of a Wiener filter, or None.
        noise: the covariance ``(frequencies, p, p)`` of the noise that is removed, or None.
    """

    sources: Tensor = field(repr=False)

    def apply(self, z: Any) -> Tensor:
        """The sources of new sound (p, T) from the same places and microphones."""
        return torch.cat(list(self._filter().source_blocks(self._check_input(z))), 1)

    def rebuild(self, z: Any, *, without: Iterable[int] = ()) -> Tensor:
        """All channels of z, without the sources at these indices."""
        return torch.cat(list(self._filter().rebuilt_blocks(self._check_input(z), without)), 1)

    def _filter(self) -> SoundFilter:
        return SoundFilter(**{each.name: getattr(self, each.name) for each in fields(_Fields)})

    def _check_input(self, z: Any) -> Stream:
        sound, channels = as_float_tensor(z, "z"), len(self.offsets)
        if sound.ndim != 2 or len(sound) != channels or not sound.numel() or sound.is_complex():
            raise InputError(
                f"z has shape {tuple(sound.shape)}, but this result needs real sound of shape "
                f"({channels}, T); put the same channels first, in the same order"
            )
        check_finite(sound, "z")
        return Stream.from_tensor(sound)


allow_public_names("torchfca", SoundResult)
