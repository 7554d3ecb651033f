"""NumPy, PyTorch and MATLAB files as mixtures. Nothing in them is ever run."""

from __future__ import annotations

import math
import pickle
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite, check_signal_layout
from .._core.memory import check_memory
from .._optics.motion import aligned
from ..errors import InputError
from .column_roles import roles
from .mixtures import NAN_REMEDY, Mixtures, choose_columns, reading
from .options import ReadOptions

_NOT_NUMBERS = ("char", "cell", "struct", "object", "sparse", "function", "opaque", "unknown")


class ArrayFiles(Mixtures):
    """One array holds its channels first. Of several, in files or in one archive, each is one."""

    kind = "arrays"
    suffixes = (".npy", ".npz", ".pt", ".pth", ".mat")

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        contents = [read_array(path, options) for path in paths]
        files = [content.array for content in contents]
        self.notes += [content.note for content in contents if content.note]
        self._keys = contents[0].keys if len(paths) == 1 else []
        self.has_named_channels = bool(self._keys)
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
        for name, source in self._sources(unmixing):
            self._write(source[0], folder / name)

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        for name, channels in self._rebuilt(projection):
            self._write(channels.squeeze(0), folder / name)

    def _write(self, array: Tensor, stem: Path) -> None:
        path = stem.with_suffix(self.paths[0].suffix.lower())
        with path.open("wb") as file:
            if path.suffix == ".npy":
                np.save(file, array.numpy())
            elif path.suffix == ".npz":
                np.savez(file, array.numpy())
            elif path.suffix == ".mat":
                from scipy.io import savemat  # slow to import

                savemat(file, {stem.name: array.numpy()})
            else:
                save_tensors(array.clone(), file)


def save_tensors(content: object, file: IO[bytes]) -> None:
    try:
        torch.save(content, file)
    except RuntimeError as error:  # how its zip writer reports a failed write
        raise OSError(f"cannot write {file.name}; is the disk full?") from error


class Content(NamedTuple):
    array: Tensor  # the file's one array, or its several stacked
    keys: list[str]  # of those several
    note: str


def read_array(path: Path, options: ReadOptions) -> Content:
    readers = {".pt": _torch_arrays, ".pth": _torch_arrays, ".mat": _matlab_arrays}
    with reading(path, "an array"):
        named = readers.get(path.suffix.lower(), _numpy_arrays)(path, options)
        # A scalar is a rate or the like.
        named = {key: value for key, value in named.items() if math.prod(value.shape) > 1}
        if not named:
            raise InputError(f"{path} holds no arrays; save the mixtures in it")
        keys, note = _channels_among(named, path, options) if len(named) > 1 else ([*named], "")
        parts = [named[key] for key in keys]
        array = as_float_tensor(parts if parts[1:] else parts[0], str(path)).detach()
    is_tall = not parts[1:] and array.ndim == 2 and len(array) > 8 * array.shape[1]
    if is_tall and path.suffix.lower() == ".mat":
        array, note = array.T, f"{path}: read the {array.shape[1]} columns of {keys[0]} as channels"
    if not options.allow_nan:
        check_finite(array, str(path), NAN_REMEDY)
    return Content(array, keys if parts[1:] else [], note)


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


def _check_size(entries: int, path: Path, options: ReadOptions) -> None:
    options.check_limit("samples", entries, path)
    check_memory(8 * entries, path)


def _numpy_arrays(path: Path, options: ReadOptions) -> dict[str, Any]:
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            entries = _entries(file)
        if entries is None:
            raise InputError(f"{path} holds objects or text, not numbers; save a numeric array")
        _check_size(entries, path, options)
        return {"": np.load(path, allow_pickle=False)}
    with zipfile.ZipFile(path) as archive:
        sizes = {
            name.removesuffix(".npy"): _entries(archive.open(name)) for name in archive.namelist()
        }
    if not any(sizes.values()):
        raise InputError(f"{path} holds objects or text, not numbers; save a numeric array")
    _check_size(sum(filter(None, sizes.values())), path, options)
    with np.load(path, allow_pickle=False) as arrays:
        return {key: arrays[key] for key, size in sizes.items() if size}


def _matlab_arrays(path: Path, options: ReadOptions) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat  # slow to import

    try:
        sizes = {
            name: math.prod(shape)
            for name, shape, kind in whosmat(path)
            if kind not in _NOT_NUMBERS
        }
    except NotImplementedError as error:
        raise InputError(
            f"{path} is in MATLAB's format 7.3; save it with the option -v7"
        ) from error
    _check_size(sum(sizes.values()), path, options)
    content = loadmat(path, variable_names=list(sizes))
    return {name: content[name].squeeze() for name in sizes}


def _entries(file: IO[bytes]) -> int | None:
    """None if they are not numbers."""
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    return math.prod(shape) if dtype.kind in "biufc" else None


def _torch_arrays(path: Path, options: ReadOptions) -> dict[str, Any]:
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds more than tensors, and loading it could run code; save the tensor alone"
        ) from error
    if not isinstance(content, dict):
        content = dict(enumerate(content if isinstance(content, list | tuple) else [content], 1))
    tensors = {str(key): part for key, part in content.items() if isinstance(part, Tensor)}
    _check_size(sum(tensor.numel() for tensor in tensors.values()), path, options)
    return tensors
