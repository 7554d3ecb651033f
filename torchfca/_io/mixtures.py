"""The interface of every kind of input file, and the checks that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor

from .._core.checks import check_choice
from .._core.memory import is_out_of_memory
from .._core.tensors import at_least_single, finite_range, in_double, last_axes, mix
from .._imaging.optics import Optics
from ..errors import InputError
from .options import ReadOptions

NAN_REMEDY = "fill in such values, or leave them out with --mask"
# The darkest value of a source of light lies between these fractions of its range.
_DARKEST = (-0.1, 0.25)


class Mixtures(ABC):
    """The channels of one or more files of one kind."""

    kind: ClassVar[str]
    suffixes: ClassVar[tuple[str, ...]]
    #: Whether the names come from inside the files, so that new files should have the same.
    has_named_channels = False
    #: Whether the files mark missing samples, which are then loaded as NaN.
    has_gaps = False
    #: The number of colours in each picture, if the files state it.
    colours: int | None = None

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        self.paths = paths
        self.options = options
        #: Notes for the user on what was done to the input.
        self.notes: list[str] = []
        #: Warnings that the input may not be suitable for unmixing.
        self.warnings: list[str] = []
        #: How many channels each file gave.
        self.groups: list[int] = []
        #: The curves and the blur that are undone before a matrix applies.
        self.optics = Optics()
        #: Whether rebuilt channels keep their means.
        self.has_baseline = True
        #: The denoised sources, which are then written and shown in place of the plain ones.
        self.denoised: Tensor | None = None

    @property
    def names(self) -> list[str]:
        """A name for each channel, for messages and pictures."""
        return [
            path.name if count == 1 else f"{path.name} #{index + 1}"
            for path, count in zip(self.paths, self.groups, strict=True)
            for index in range(count)
        ]

    @property
    def aliases(self) -> list[set[str]]:
        """For each channel, the names by which a user may call it."""
        is_file_name = not self.has_named_channels and set(self.groups) == {1}
        return [{name, Path(name).stem} if is_file_name else {name} for name in self.names]

    @property
    def scales(self) -> list[float]:
        """For each channel, the stored value that is loaded as 1."""
        return [1.0] * sum(self.groups)

    @abstractmethod
    def load(self) -> Tensor:
        """All of the data, channels first, as `separate` takes it."""

    def excerpt(self, keeps_frame: bool = False) -> Tensor:
        """A bounded excerpt to fit on. With `keeps_frame`, every sample stays at its position."""
        return self.load()

    def preview(self) -> Tensor:
        """A downsampled copy for the overview picture."""
        return self._downsample(self.load())

    def linear_preview(self, unmixing: Tensor) -> Tensor:
        """A downsampled copy of the sources."""
        if self.denoised is not None:
            return self._downsample(self.denoised).clone()
        return mix(unmixing, self._downsample(self.corrected))

    def preview_sources(self, unmixing: Tensor) -> Tensor:
        return self.linear_preview(unmixing)

    def preview_rebuilt(self, projection: Tensor) -> Tensor:
        light = rebuilt(projection, self._downsample(self.corrected), self._baselines)
        return self.optics._replace(blur=None).restored(light)

    def holds_only_light(self, unmixing: Tensor) -> bool:
        """Whether these are images in which every source starts near 0, as light does.

        The channels then have no baseline, and a source's mean is part of that source.
        """
        sources = mix(unmixing, self._downsample(self.corrected))
        if sources.ndim < 3:
            return False
        ranges = (finite_range(source) for source in sources)
        return all(_DARKEST[0] < low / (high - low) < _DARKEST[1] for low, high in ranges)

    @cached_property
    def _baselines(self) -> Tensor:
        """The channels' means (p,) over the samples that all have, or 0 without `has_baseline`."""
        channels = self.corrected.flatten(1)
        if not self.has_baseline:
            return in_double(channels.new_zeros(len(channels)))
        is_known = channels[0].isfinite()
        for channel in channels[1:]:  # A channel at a time bounds the memory.
            is_known &= channel.isfinite()
        sums = [at_least_single(channel).where(is_known, 0).sum() for channel in channels]
        return in_double(torch.stack(sums)) / is_known.sum().clamp(min=1)

    @cached_property
    def corrected(self) -> Tensor:
        """All of the data, with the curves and the blur undone."""
        whole = self.load()
        if self.optics.blur is not None and whole.ndim < 3:
            raise InputError(f"only images have a blur, but {self.paths[0]} holds signals")
        return self.optics.corrected(whole)

    def _downsample(self, whole: Tensor) -> Tensor:
        whole = whole.real
        axes = min(whole.ndim - 1, 2)
        stride = max(max(whole.shape[-axes:]) // (600 if axes == 2 else 20_000), 1)
        return last_axes(whole, [slice(None, None, stride)] * axes)

    def align(self, motion: Tensor) -> None:
        """Registers the channels to the first one, for all later reads."""
        raise InputError(f"only images can be aligned, but {self.paths[0]} holds {self.kind}")

    @abstractmethod
    def write_sources(
        self, unmixing: Tensor, folder: Path, units: Sequence[int] | None = None
    ) -> None:
        """Writes source_1, source_2, … in the input's format.

        They are stretched to suit it, unless `units` names the channel that each is measured in.
        """

    @abstractmethod
    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        """Writes the `rebuilt` channels as rebuilt_1, rebuilt_2, …, laid out as the input files."""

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
        parts = [last_axes(channels, map(slice, common)) for channels in files]
        return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts)

    def _rebuilt(self, projection: Tensor) -> Iterator[tuple[str, Tensor]]:
        if self.optics.curves is None and self.optics.blur is None:  # a file at a time saves memory
            rows = torch.arange(len(projection)).split(self.groups)
            files = (rebuilt(projection, self.load(), self._baselines, own) for own in rows)
        else:
            whole = self.optics.restored(rebuilt(projection, self.corrected, self._baselines))
            files = (part for part in whole.split(self.groups))
        for number, channels in enumerate(files, 1):
            yield f"rebuilt_{number}", channels

    def _sources(self, unmixing: Tensor) -> Iterator[tuple[str, Tensor]]:
        for index, row in enumerate(unmixing.split(1)):
            denoised = None if self.denoised is None else self.denoised[index, None].clone()
            yield f"source_{index + 1}", mix(row, self.corrected) if denoised is None else denoised


def rebuilt(
    projection: Tensor, channels: Tensor, means: Tensor, rows: Tensor | slice = slice(None)
) -> Tensor:
    """These rows of projection·(channels − means) + means, so each channel keeps its baseline."""
    means = means if channels.is_complex() else means.real
    offsets = (means - mix(projection, means[:, None])[:, 0])[rows]
    projected = mix(projection[rows], channels)
    return projected.add_(offsets.to(projected).view(-1, *[1] * (channels.ndim - 1)))


def choose_columns(names: list[str], options: ReadOptions, path: Path) -> list[int]:
    """The columns that the user names, or else those that a report expects, or else none."""
    chosen = []
    for name in options.columns or ():
        if name not in names and name.isdecimal() and 1 <= int(name) <= len(names):
            chosen.append(int(name) - 1)
        else:
            check_choice(name, names, f"column in {path}:")
            chosen.append(names.index(name))
    expected = dict.fromkeys(options.expected_columns)
    if chosen or any(names.count(name) > 1 for name in expected):
        return chosen
    return [names.index(name) for name in expected if name in names]


def size_text(shape: tuple[int, ...]) -> str:
    return f"{shape[0]} samples" if len(shape) == 1 else "×".join(map(str, shape)) + " entries"


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turns any error of a decoder into an `InputError` of one line that names the file."""
    try:
        yield
    except Exception as error:
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:120]
        raise InputError(
            f"{path} cannot be read as {what} ({cause}); it may be truncated or mislabelled"
        ) from error
