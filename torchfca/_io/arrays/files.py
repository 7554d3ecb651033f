"""NumPy, PyTorch and MATLAB files as mixtures."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.checks import as_float_tensor, check_finite, check_signal_layout
from ..._imaging.resampling import aligned
from ...errors import InputError
from ..mixtures import NAN_REMEDY, Mixtures, choose_columns, reading
from ..options import ReadOptions
from ..tables.column_roles import roles
from .codec import ArrayFile, MatlabFile, open_array_file

# A matrix that is this many times as long as it is wide holds signals, and is no image.
_NARROW = 8


class ArrayFiles(Mixtures):
    """Array files.

    A single array has its channels first, and several arrays are one channel each.
    """

    kind = "arrays"
    suffixes = (".npy", ".npz", ".pt", ".pth", ".mat")

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        self.contents = [read_array(path, options) for path in paths]
        first, files = self.contents[0], [content.array for content in self.contents]
        self.notes += [content.note for content in self.contents if content.note]
        self._keys = first.keys if len(paths) == 1 and first.keys[1:] else []
        self.has_named_channels = bool(self._keys)

        is_lone_matrix = len(paths) == len(first.keys) == 1 and first.array.ndim == 2
        is_matlab = isinstance(first.file, MatlabFile)
        self._is_transposed = is_lone_matrix and is_matlab and len(files[0]) > files[0].shape[1]
        if self._is_transposed:
            files = [first.array.T]
            columns = f"{len(files[0])} columns of {first.keys[0]}"
            self.notes.append(f"{paths[0]}: read the {columns} as channels")
        if len(files) > 1 or files[0].ndim == 1:
            files = [array.squeeze()[None] for array in files]
        if len({array.ndim for array in files}) > 1 or not 2 <= files[0].ndim <= 4:
            raise InputError(
                f"{paths[0]}: channels must all be (T), (H, W) or (C, H, W), not "
                f"{', '.join(str(tuple(array.shape[1:])) for array in files)}"
            )
        if files[0].ndim == 2:
            check_signal_layout(files[0].shape, str(paths[0]))
        self.array = self._stack(files, files[0].ndim - 1)

    @property
    def names(self) -> list[str]:
        return self._keys or super().names

    def load(self) -> Tensor:
        return self.array

    def align(self, motion: Tensor) -> None:
        if self.array.ndim < 3:
            raise InputError(f"only images can be aligned, but {self.paths[0]} holds signals")
        self.array = aligned(self.array, motion)

    def write_sources(
        self, unmixing: Tensor, folder: Path, units: Sequence[int] | None = None
    ) -> None:
        first = self.contents[0]
        stored = first.file.arrays[first.keys[0]]
        is_matlab = isinstance(first.file, MatlabFile)
        in_columns = self.array.ndim == 2 and is_matlab and len(stored) > stored.shape[1]
        for name, source in self._sources(unmixing):
            with _path_like(first, folder / name).open("wb") as file:
                first.file.write_source(source.T if in_columns else source[0], name, file)

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        for content, (name, channels) in zip(self.contents, self._rebuilt(projection), strict=True):
            channels = channels.T if self._is_transposed else channels
            parts = channels.squeeze(0).unbind() if content.keys[1:] else [channels]
            replaced = {
                key: self._stored_like(part, content.file.arrays[key], name)
                for key, part in zip(content.keys, parts, strict=True)
            }
            with _path_like(content, folder / name).open("wb") as file:
                lost = content.file.write_with(replaced, file)
            self.notes += [f"{name} lacks {each}, which cannot be copied" for each in lost]

    def _stored_like(self, values: Tensor, original: Any, name: str) -> Any:
        """Restores the original's axes of length 1, and its type if that can hold the values."""
        sides = iter(values.squeeze().shape)
        values = values.reshape([1 if side == 1 else next(sides, 1) for side in original.shape])
        is_tensor = isinstance(original, Tensor)
        if is_tensor and (original.is_floating_point() or original.is_complex()):
            return values.to(original.dtype, copy=True)
        dtype = original.numpy().dtype if is_tensor else original.dtype
        array = values.numpy()
        if dtype.kind in "fc" and not (array.dtype.kind == "c" and dtype.kind == "f"):
            array = array.astype(dtype)
        elif dtype.kind in "iu" and _holds(dtype, array):
            array = array.round().astype(dtype)
        else:
            self.notes.append(f"{name} is in {array.dtype}, since {dtype} cannot hold its values")
        return torch.tensor(array) if is_tensor else array


def _holds(dtype: np.dtype, array: np.ndarray) -> bool:
    limits = np.iinfo(dtype)
    is_real = array.dtype.kind == "f"
    return is_real and bool(limits.min - 0.5 < array.min() and array.max() < limits.max + 0.5)


def _path_like(content: Content, stem: Path) -> Path:
    return stem.with_suffix(content.file.path.suffix.lower())


class Content(NamedTuple):
    file: ArrayFile
    keys: list[str]  # The names of the arrays that hold channels.
    array: Tensor  # The single array, or all of them stacked.
    note: str


def read_array(path: Path, options: ReadOptions) -> Content:
    with reading(path, "an array"):
        file = open_array_file(path, options)
        named = {key: array for key, array in file.arrays.items() if math.prod(array.shape) > 1}
        if isinstance(file, MatlabFile):  # In MATLAB, even a vector has two axes.
            named = {key: array.squeeze() for key, array in named.items()}
        if not named:
            raise InputError(f"{path} holds no arrays; save the mixtures in it")
        keys, note = _channels_among(named, path, options) if len(named) > 1 else ([*named], "")
        parts = [named[key] for key in keys]
        array = as_float_tensor(parts if parts[1:] else parts[0], str(path)).detach()
    if parts[1:] and "{" in keys[0] and _is_narrow(parts[0].shape):
        raise InputError(
            f"{path} seems to hold {len(keys)} trials; join them in one matrix, or choose one, as "
            f"with --columns '{keys[0]}'"
        )
    if not options.allow_nan:
        check_finite(array, str(path), NAN_REMEDY)
    return Content(file, keys, array, note)


def _is_narrow(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 and max(shape) > _NARROW * min(shape)


def _channels_among(
    named: dict[str, Any], path: Path, options: ReadOptions
) -> tuple[list[str], str]:
    keys = list(named)
    found: dict[str, str | None] = {}
    chosen = [keys[index] for index in choose_columns(keys, options, path)]
    shapes = {key: tuple(named[key].shape) for key in chosen or keys}
    if len(set(shapes.values())) > 1:
        listed = ", ".join(f"{key} {shape}" for key, shape in shapes.items())
        largest = max(shapes, key=lambda key: math.prod(shapes[key]))
        raise InputError(f"{path} holds {listed}; choose the channels, as with --columns {largest}")
    if not chosen:
        if len(shapes[keys[0]]) == 1:
            signals = [
                as_float_tensor(named[key], str(path)).detach().real.double().numpy()
                for key in keys
            ]
            found = dict(zip(keys, roles(keys, signals), strict=True))
        chosen = [key for key in keys if not found.get(key)]
    if not chosen:
        raise InputError(f"{path} holds only clocks and markers; name the channels with --columns")
    others = [f"{key} ({found.get(key) or 'not chosen'})" for key in keys if key not in chosen]
    left_out = f"; left out: {', '.join(others)}" if others else ""
    return chosen, f"{path}: channels: {', '.join(chosen)}{left_out}"
