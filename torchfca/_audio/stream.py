"""Sound that is read in blocks, from memory or from files."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.progress import progress
from .._core.sampling import ENOUGH_SAMPLES, SIGNAL_PIECE, select
from .._core.stft import OVERLAP, waveform
from .._core.tensors import at_least_single

_BLOCK_SAMPLES = 1 << 20  # over all channels
_RESAMPLING_WINDOW = 1024


@dataclass(frozen=True)
class Stream:
    #: (start, stop) -> (p, stop − start), for any range. It is 0 beyond a channel's ends.
    read: Callable[[int, int], Tensor]
    #: The length of each channel in samples.
    lengths: Sequence[int]
    shows_progress: bool = False

    @classmethod
    def from_tensor(cls, sound: Tensor) -> Stream:
        length = sound.shape[1]
        return cls(padded(lambda a, b: sound[:, a:b], length), [length] * len(sound))

    @property
    def length(self) -> int:
        return max(self.lengths)

    def channels(self, indices: list[int]) -> Stream:
        """The stream of only these channels."""
        lengths = [self.lengths[index] for index in indices]
        return Stream(lambda *span: self.read(*span)[indices], lengths, self.shows_progress)

    def spans(self, activity: str, least: int = 1) -> Iterator[tuple[int, int]]:
        """Yields the start and stop of each block.

        The size is a multiple of `least`, a power of two.
        """
        unit = max(least, SIGNAL_PIECE)
        size = max(_BLOCK_SAMPLES // len(self.lengths) // unit, 1) * unit
        for start in progress(range(0, self.length, size), activity, shown=self.shows_progress):
            yield start, min(start + size, self.length)

    def excerpt(self) -> Tensor:
        """A bounded excerpt that is long enough to fit an instantaneous mixing."""
        blocks = (self.read(*span) for span in self.spans("reading"))
        if self.length <= ENOUGH_SAMPLES:
            return torch.cat(list(blocks), 1)
        pieces = (piece for block in blocks for piece in block.split(SIGNAL_PIECE, 1))
        return torch.cat(select(pieces, ENOUGH_SAMPLES / self.length), 1)

    def synchronised(self, offsets: Sequence[float], drifts: Sequence[float] = ()) -> Stream:
        """The stream whose sample n is, in each channel, the one at offset + n·(1 + drift)."""
        if not any(offsets) and not any(drifts):
            return self
        clocks = list(zip(offsets, drifts or [0.0] * len(offsets), strict=True))
        margin = 2 * _RESAMPLING_WINDOW if any(drifts) else 0

        def read(start: int, stop: int) -> Tensor:
            rows, source, held = {}, torch.empty(0), range(0)
            for channel in sorted(range(len(clocks)), key=clocks.__getitem__):
                offset, drift = clocks[channel]
                first = math.floor(offset + start * (1 + drift)) - margin
                last = math.ceil(offset + stop * (1 + drift)) + margin
                # Recorders can be minutes apart, so each is read alone unless it shares a range.
                if first not in held or last > held.stop:
                    source, held = self.read(first, last), range(first, last)
                rows[channel] = _resample(source[channel], offset - held.start, drift, start, stop)
            return torch.stack([rows[channel] for channel in sorted(rows)])

        lengths = [
            int((length - offset) / (1 + drift))
            for length, (offset, drift) in zip(self.lengths, clocks, strict=True)
        ]
        return Stream(read, lengths, self.shows_progress)

    def desynchronised(self, offsets: Sequence[float], drifts: Sequence[float]) -> Stream:
        """The inverse of `synchronised`."""
        speeds = [1 + drift for drift in drifts or [0.0] * len(offsets)]
        starts = [-offset / speed for offset, speed in zip(offsets, speeds, strict=True)]
        return self.synchronised(starts, [1 / speed - 1 for speed in speeds])

    def shared(self, offsets: Sequence[int], drifts: Sequence[float]) -> Stream:
        """The part that all channels cover, once they are synchronised."""
        lined_up, begin = self.synchronised(offsets, drifts), -min(offsets)
        length = min(lined_up.lengths) - begin
        read = padded(lambda start, stop: lined_up.read(begin + start, begin + stop), length)
        return Stream(read, [length] * len(offsets), self.shows_progress)


def _resample(signal: Tensor, offset: float, drift: float, start: int, stop: int) -> Tensor:
    """The signal at offset + n·(1 + drift), for n from start to stop.

    Within an STFT frame, so small a drift is a constant delay. Its whole part moves the frame, and
    its fraction turns the phases.
    """
    if not drift:
        return signal[round(offset) + start : round(offset) + stop]
    window, hop, device = _RESAMPLING_WINDOW, _RESAMPLING_WINDOW // OVERLAP, signal.device
    # All blocks use one grid of frames, so that they join exactly.
    first = (start - window // 2) // hop * hop
    centres = torch.arange(first, stop + window // 2, hop, dtype=torch.float64, device=device)
    positions = offset + centres * (1 + drift)
    nearest = positions.round()
    frames = at_least_single(signal).unfold(0, window, 1)[nearest.long() - window // 2]
    taper = torch.hann_window(window, dtype=frames.dtype, device=device)
    radians = torch.linspace(0, math.pi, window // 2 + 1, dtype=frames.dtype, device=device)
    angles = (positions - nearest).to(frames.dtype)[:, None] * radians
    spectra = torch.fft.rfft(frames * taper) * torch.complex(angles.cos(), angles.sin())
    return waveform(spectra.T[:, None], stop - first)[0, start - first :].to(signal.dtype)


def padded(read: Callable[[int, int], Tensor], length: int) -> Callable[[int, int], Tensor]:
    """Extends a reader of this length with silence on both sides."""

    def read_anywhere(start: int, stop: int) -> Tensor:
        first, last = max(start, 0), min(stop, length)
        if first >= last:
            return pad(read(0, 1)[:, :0], (0, stop - start))
        inside = read(first, last)
        return inside if last - first == stop - start else pad(inside, (first - start, stop - last))

    return read_anywhere
