"""NumPy and PyTorch files as mixtures. Nothing in them is ever run."""

from __future__ import annotations

import math
import pickle
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np
import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite, check_signal_layout
from .._result.motion import aligned
from ..errors import InputError
from .mixtures import NAN_REMEDY, Mixtures, reading
from .options import ReadOptions


class ArrayFiles(Mixtures):
    """One array holds its channels first. Of several, in files or in one archive, each is one."""

    kind = "arrays"
    suffixes = (".npy", ".npz", ".pt", ".pth")

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        files = [read_array(path, options) for path in paths]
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

    def load(self) -> Tensor:
        return self.array

    def align(self, motion: Tensor) -> None:
        if self.array.ndim < 3:
            raise InputError(f"only images can be aligned, but {self.paths[0]} holds signals")
        self.array = aligned(self.array, motion)

    def write_sources(self, unmixing: Tensor, folder: Path) -> None:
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
            else:
                save_tensors(array.clone(), file)


def save_tensors(content: object, file: IO[bytes]) -> None:
    try:
        torch.save(content, file)
    except RuntimeError as error:  # how its zip writer reports a failed write
        raise OSError(f"cannot write {file.name}; is the disk full?") from error


def read_array(path: Path, options: ReadOptions) -> Tensor:
    """The file's one array, or its several stacked."""
    with reading(path, "an array"):
        is_torch = path.suffix.lower() in (".pt", ".pth")
        arrays = _torch_arrays(path, options) if is_torch else _numpy_arrays(path, options)
        if not arrays:
            raise InputError(f"{path} holds no arrays; save the mixtures in it")
        array = as_float_tensor(arrays[0] if len(arrays) == 1 else arrays, str(path)).detach()
    if not options.allow_nan:
        check_finite(array, str(path), NAN_REMEDY)
    return array


def _numpy_arrays(path: Path, options: ReadOptions) -> list[np.ndarray]:
    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            options.check_limit("samples", _entries(file, path), path)
        return [np.load(path, allow_pickle=False)]
    with zipfile.ZipFile(path) as archive:
        entries = sum(_entries(archive.open(name), path) for name in archive.namelist())
    options.check_limit("samples", entries, path)
    with np.load(path, allow_pickle=False) as arrays:
        return [array for array in arrays.values() if array.ndim]  # a scalar is a rate or the like


def _entries(file: IO[bytes], path: Path) -> int:
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.kind not in "biufc":
        raise InputError(f"{path} holds {dtype} values, not numbers; save a numeric array")
    return math.prod(shape)


def _torch_arrays(path: Path, options: ReadOptions) -> list[Tensor]:
    try:
        content = torch.load(path, "cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds more than tensors, and loading it could run code; save the tensor alone"
        ) from error
    if isinstance(content, dict):
        content = list(content.values())
    parts = content if isinstance(content, list | tuple) else [content]
    tensors = [part for part in parts if isinstance(part, Tensor) and part.ndim]
    options.check_limit("samples", sum(tensor.numel() for tensor in tensors), path)
    return tensors
