"""What every kind of input file offers, and the checks that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor

from .._core.tensors import last_axes, mix
from ..errors import InputError
from .options import ReadOptions

NAN_REMEDY = "fill in such values, or leave them out with --mask"


class Mixtures(ABC):
    """The channels of one or more files of one kind."""

    kind: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        self.paths, self.options = paths, options
        #: What was done to the input that the user should know of.
        self.notes: list[str] = []
        #: How many channels each file gave.
        self.groups: list[int] = []

    @property
    def names(self) -> list[str]:
        """One for each channel, for messages and pictures."""
        return [
            path.name if count == 1 else f"{path.name} #{index + 1}"
            for path, count in zip(self.paths, self.groups, strict=True)
            for index in range(count)
        ]

    @abstractmethod
    def load(self) -> Tensor:
        """All of the data, channels first, as `separate` takes it."""

    def excerpt(self) -> Tensor:
        """Enough of the data to fit on."""
        return self.load()

    def preview(self) -> Tensor:
        """A thinned copy, for a picture."""
        whole = self.load().real
        axes = min(whole.ndim - 1, 2)
        stride = max(max(whole.shape[-axes:]) // (600 if axes == 2 else 20_000), 1)
        return last_axes(whole, [slice(None, None, stride)] * axes)

    def align(self, motion: Tensor) -> None:
        """From now on, the channels are as seen from the first."""
        raise InputError(f"only images can be aligned, but {self.paths[0]} holds {self.kind}")

    @abstractmethod
    def write_sources(self, unmixing: Tensor, folder: Path) -> None:
        """source_1, source_2, … in the input's format, scaled to suit it."""

    @abstractmethod
    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        """rebuilt_1, rebuilt_2, …: `projection @ channels`, laid out as the input files are."""

    def _common_shape(self, shapes: Sequence[tuple[int, ...]], slack: int = 0) -> tuple[int, ...]:
        """The top-left part that all files have, if their shapes agree or may be cropped."""
        common = tuple(min(sides) for sides in zip(*shapes, strict=True))
        excess = [max(a - b for a, b in zip(shape, common, strict=True)) for shape in shapes]
        if max(excess) > slack:
            if not self.options.crop:
                sizes = (f"{p} has {size_text(s)}" for p, s in zip(self.paths, shapes, strict=True))
                raise InputError(f"unequal sizes: {', '.join(sizes)}; --crop keeps the common part")
            self.notes.append(f"cropped to the first {size_text(common)}")
        return common

    def _stack(self, files: Sequence[Tensor], sample_dims: int) -> Tensor:
        """Joins the channels of each file, cropped to their common part."""
        self.groups = [len(channels) for channels in files]
        self.options.check_limit("channels", sum(self.groups), self.paths[-1])
        common = self._common_shape([tuple(channels.shape[-sample_dims:]) for channels in files])
        return torch.cat([last_axes(channels, map(slice, common)) for channels in files])

    def _rebuilt(self, projection: Tensor) -> Iterator[tuple[str, Tensor]]:
        for number, rows in enumerate(projection.split(self.groups), 1):
            yield f"rebuilt_{number}", mix(rows, self.load())

    def _sources(self, unmixing: Tensor) -> Iterator[tuple[str, Tensor]]:
        for number, row in enumerate(unmixing.split(1), 1):
            yield f"source_{number}", mix(row, self.load())


def size_text(shape: tuple[int, ...]) -> str:
    return f"{shape[0]} samples" if len(shape) == 1 else "×".join(map(str, shape)) + " entries"


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Decoders fail in countless ways; each becomes one line that names the file."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
        raise InputError(
            f"{path} cannot be read as {what} ({cause}); it may be truncated or mislabelled"
        ) from error
