"""Sound that is read in blocks, from memory or from files."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.progress import progress
from .._core.sampling import ENOUGH_SAMPLES, SIGNAL_PIECE, select

_BLOCK_SAMPLES = 1 << 20  # over all channels


@dataclass(frozen=True)
class Stream:
    #: (start, stop) -> (p, stop − start), for any range. It is 0 beyond a channel's ends.
    read: Callable[[int, int], Tensor]
    #: The length of each channel in samples.
    lengths: Sequence[int]
    shows_progress: bool = False

    @classmethod
    def of(cls, sound: Tensor) -> Stream:
        length = sound.shape[1]
        return cls(padded(lambda a, b: sound[:, a:b], length), [length] * len(sound))

    @property
    def length(self) -> int:
        return max(self.lengths)

    def spans(self, activity: str, least: int = 1) -> Iterator[tuple[int, int]]:
        """Yields the start and stop of each block. The size is a multiple of `least`, a power of
        two.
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

    def shifted(self, offsets: Sequence[int]) -> Stream:
        """The stream with each channel starting at its own offset."""
        if not any(offsets):
            return self
        low, high = min(offsets), max(offsets)

        def read(start: int, stop: int) -> Tensor:
            rows = zip(self.read(start + low, stop + high), offsets, strict=True)
            return torch.stack([row[offset - low :][: stop - start] for row, offset in rows])

        lengths = [length - offset for length, offset in zip(self.lengths, offsets, strict=True)]
        return Stream(read, lengths, self.shows_progress)

    def shared(self, offsets: Sequence[int]) -> Stream:
        """The part that all channels cover, once they are synchronised by their offsets."""
        lined_up = self.shifted([offset - min(offsets) for offset in offsets])
        length = min(lined_up.lengths)
        return Stream(padded(lined_up.read, length), [length] * len(offsets), self.shows_progress)


def padded(read: Callable[[int, int], Tensor], length: int) -> Callable[[int, int], Tensor]:
    """Extends a reader of this length with silence on both sides."""

    def read_anywhere(start: int, stop: int) -> Tensor:
        first, last = max(start, 0), min(stop, length)
        if first >= last:
            return pad(read(0, 1)[:, :0], (0, stop - start))
        inside = read(first, last)
        return inside if last - first == stop - start else pad(inside, (first - start, stop - last))

    return read_anywhere
