"""What `separate_sound` returns, and how it filters sound of any length."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite
from .._core.precision import full_precision
from .._core.stft import spectrogram, waveform
from .._core.tensors import at_least_single, mix
from .._result import leave_out
from .._statistics.stream import Stream
from ..errors import InputError
from .clusters import cluster_shares
from .panning import panned_sources

# The passes over panned sources reach this many windows; a room's filter reaches one.
_MARGIN = 6


@dataclass(frozen=True, eq=False, kw_only=True)
class SoundFilter:
    #: "room", or "instantaneous" for a mix with no delays.
    model: str
    #: The samples in a frame of the STFT; None where one matrix does it all.
    window: int | None
    sample_rate: float
    #: For each channel, its sample that was recorded with the reference's first.
    offsets: tuple[int, ...]
    #: The microphone that the sources are heard at: the first that is not dead.
    reference: int = 0
    #: (frequencies, p, s); with no delays, one real matrix serves all. None with `covariances`.
    mixing: Tensor | None = field(default=None, repr=False)
    #: (frequencies, s, p). None if there are more sources than channels.
    unmixing: Tensor | None = field(default=None, repr=False)
    #: (frequencies, s, p, p), for more sources than microphones in a room.
    covariances: Tensor | None = field(default=None, repr=False)

    @property
    def n_sources(self) -> int:
        if self.covariances is not None:
            return self.covariances.shape[1]
        assert self.mixing is not None
        return self.mixing.shape[2]

    def matrices(self) -> dict[str, Tensor]:
        named = {"mixing": self.mixing, "unmixing": self.unmixing, "covariances": self.covariances}
        return {name: matrix for name, matrix in named.items() if matrix is not None}

    def source_blocks(self, stream: Stream, activity: str = "unmixing") -> Iterator[Tensor]:
        """(s, samples), one after another."""
        for start, stop in stream.spans(activity, self._block):
            yield self._render(stream, start, stop, None)

    def rebuilt_blocks(
        self, stream: Stream, without: Iterable[int], activity: str = "rebuilding"
    ) -> Iterator[Tensor]:
        """(p, samples), with each channel back at its own time."""
        kept = leave_out(torch.ones(self.n_sources, dtype=torch.float32, device="cpu"), without)
        rebuilt = Stream(partial(self._render, stream, kept=kept), stream.lengths)
        rebuilt = rebuilt.shifted([-offset for offset in self.offsets])
        for start, stop in stream.spans(activity, self._block):
            yield rebuilt.read(start, stop)

    @property
    def _block(self) -> int:
        return 16 * (self.window or 1)

    def _render(self, stream: Stream, start: int, stop: int, kept: Tensor | None) -> Tensor:
        """The sources, or all channels with the `kept` ones, at these times of the reference."""
        lined_up, window = stream.shifted(self.offsets), self.window or 1
        # Frames lie on one grid, so that blocks join without a seam.
        margin = _MARGIN if self.model == "instantaneous" else 1
        first = (start // window - margin) * window
        sound = lined_up.read(first, stop + margin * window)
        with full_precision(sound.device):
            outputs = self.filtered(at_least_single(sound), kept).to(sound.dtype)
        begin, end = -min(self.offsets), min(lined_up.lengths)
        if any(self.offsets):
            # While a recorder is not running, nothing tells the sources apart, so they share alike.
            times = torch.arange(first, first + sound.shape[1], device=sound.device)
            share = 1 / self.n_sources if kept is None else float(kept.mean())
            even = share * (sound[self.reference] if kept is None else sound)
            outputs = outputs.where((begin <= times) & (times < end), even)
        return outputs[:, start - first : stop - first]

    def filtered(self, sound: Tensor, kept: Tensor | None) -> Tensor:
        """Of channels that are lined up, all at once."""
        device, length = sound.device, sound.shape[1]
        if self.covariances is not None:
            assert self.window is not None
            spectra = spectrogram(sound, self.window)
            shares = cluster_shares(spectra, self.covariances.to(device), self.sample_rate)
            shares = shares.to(sound.dtype)
            shares = shares / shares.sum(1, keepdim=True)
            if kept is None:
                return waveform(shares * spectra[:, self.reference, None], length)
            return waveform((kept.to(shares) @ shares)[:, None] * spectra, length)

        assert self.mixing is not None
        mixing = self.mixing.to(device)
        heard = mixing[:, self.reference].diag_embed() if kept is None else mixing * kept.to(mixing)
        if self.unmixing is None:
            assert self.window is not None
            return mix(heard[0], panned_sources(sound, mixing[0], self.window))
        matrices = heard @ self.unmixing.to(device)
        if self.window is None:
            return mix(matrices[0], sound)
        return waveform(mix(matrices, spectrogram(sound, self.window)), length)


@dataclass(frozen=True, eq=False, kw_only=True)
class SoundResult(SoundFilter):
    """A separation of p microphones into s sources, the loudest first."""

    #: (s, T), each as the first microphone hears it.
    sources: Tensor = field(repr=False)

    def apply(self, z: Any) -> Tensor:
        """The sources of new sound (p, T) from the same places and microphones."""
        return torch.cat(list(self.source_blocks(self._checked(z))), 1)

    def rebuild(self, z: Any, *, without: Iterable[int] = ()) -> Tensor:
        """All channels of z, without the sources at these indices."""
        return torch.cat(list(self.rebuilt_blocks(self._checked(z), without)), 1)

    def _checked(self, z: Any) -> Stream:
        sound, channels = as_float_tensor(z, "z"), len(self.offsets)
        if sound.ndim != 2 or len(sound) != channels or not sound.numel() or sound.is_complex():
            raise InputError(
                f"z has shape {tuple(sound.shape)}, but this result needs real sound of shape "
                f"({channels}, T); put the same channels first, in the same order"
            )
        check_finite(sound, "z")
        return Stream.of(sound)
