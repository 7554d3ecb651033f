"""Reads and writes the named arrays of NumPy, PyTorch and MATLAB files, without running code."""

from __future__ import annotations

import math
import pickle
import shutil
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ..._core.memory import check_memory
from ...errors import InputError
from ..options import ReadOptions

_NUMERIC_KINDS = "biufc"
_NOT_NUMBERS = ("char", "cell", "struct", "object", "sparse", "function", "opaque", "unknown")


class ArrayFile(ABC):
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.options = options
        #: All numeric arrays, including scalars, in their stored shapes and types.
        self.arrays: dict[str, Any] = self._read()

    @abstractmethod
    def _read(self) -> dict[str, Any]: ...

    @abstractmethod
    def write_with(self, replaced: dict[str, Any], file: IO[bytes]) -> list[str]:
        """Writes a copy in which some arrays are replaced. Returns what could not be kept."""

    @abstractmethod
    def write_source(self, source: Tensor, name: str, file: IO[bytes]) -> None:
        """Writes one array, beside this file's scalars if the format can name them."""

    @property
    def scalars(self) -> dict[str, Any]:
        """The file's scalar variables, such as a sample rate."""
        return {key: array for key, array in self.arrays.items() if math.prod(array.shape) == 1}

    def _check_size(self, entries: int) -> None:
        self.options.check_limit("samples", entries, self.path)
        check_memory(8 * entries, self.path)


def open_array_file(path: Path, options: ReadOptions) -> ArrayFile:
    suffix = path.suffix.lower()
    if suffix == ".mat":
        return MatlabFile(path, options)
    if suffix in (".pt", ".pth"):
        return TorchFile(path, options)
    return (NumpyArchive if zipfile.is_zipfile(path) else NumpyFile)(path, options)


class NumpyFile(ArrayFile):
    def _read(self) -> dict[str, Any]:
        with self.path.open("rb") as file:
            entries = _entries(file)
        if entries is None:
            raise _no_numbers(self.path)
        self._check_size(entries)
        self.content = np.load(self.path, allow_pickle=False)
        return _numeric_parts("", self.content)

    def write_with(self, replaced: dict[str, Any], file: IO[bytes]) -> list[str]:
        np.save(file, _with_parts("", self.content, replaced))
        return []

    def write_source(self, source: Tensor, name: str, file: IO[bytes]) -> None:
        np.save(file, source.numpy())


class NumpyArchive(ArrayFile):
    def _read(self) -> dict[str, Any]:
        with zipfile.ZipFile(self.path) as archive:
            sizes = {_key(name): _entries(archive.open(name)) for name in archive.namelist()}
        if not any(sizes.values()):
            raise _no_numbers(self.path)
        self._check_size(sum(filter(None, sizes.values())))
        with np.load(self.path, allow_pickle=False) as arrays:
            self.content = {key: arrays[key] for key, size in sizes.items() if size}
        parts = (_numeric_parts(key, array) for key, array in self.content.items())
        return {name: array for part in parts for name, array in part.items()}

    def write_with(self, replaced: dict[str, Any], file: IO[bytes]) -> list[str]:
        with zipfile.ZipFile(self.path) as old, zipfile.ZipFile(file, "w") as new:
            for member in old.infolist():
                new.compression = member.compress_type
                with new.open(member.filename, "w", force_zip64=True) as target:
                    if (key := _key(member.filename)) in self.content:
                        np.save(target, _with_parts(key, self.content[key], replaced))
                    # Other entries are copied as bytes, so that objects need not be unpickled.
                    else:
                        shutil.copyfileobj(old.open(member), target)
        return []

    def write_source(self, source: Tensor, name: str, file: IO[bytes]) -> None:
        arrays = {"arr_0": source.numpy()}
        with zipfile.ZipFile(file, "w") as archive:
            for key, array in (arrays | self.scalars | arrays).items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as target:
                    np.save(target, array)


class TorchFile(ArrayFile):
    def _read(self) -> dict[str, Any]:
        try:
            is_zip = zipfile.is_zipfile(self.path)
            self.content = torch.load(self.path, "cpu", weights_only=True, mmap=is_zip)
        except pickle.UnpicklingError as error:
            raise InputError(
                f"{self.path} holds more than tensors, and loading it could run code; save the "
                "tensor alone"
            ) from error
        tensors = {str(key): part for key, part in self._parts() if isinstance(part, Tensor)}
        self._check_size(sum(tensor.numel() for tensor in tensors.values()))
        return tensors

    def _parts(self) -> Iterator[tuple[Any, Any]]:
        if isinstance(self.content, dict):
            return iter(self.content.items())
        is_sequence = isinstance(self.content, list | tuple)
        return enumerate(self.content if is_sequence else [self.content], 1)

    def write_with(self, replaced: dict[str, Any], file: IO[bytes]) -> list[str]:
        parts = {key: replaced.get(str(key), part) for key, part in self._parts()}
        if isinstance(self.content, Tensor):
            save_tensors(parts[1], file)
        else:
            is_named = isinstance(self.content, dict)
            save_tensors(type(self.content)(parts if is_named else parts.values()), file)
        return []

    def write_source(self, source: Tensor, name: str, file: IO[bytes]) -> None:
        save_tensors(source.clone(), file)


class MatlabFile(ArrayFile):
    """Arrays within cells and structs have MATLAB's names, such as `trials{2}` or `EEG.data`."""

    def _read(self) -> dict[str, Any]:
        from scipy.io import loadmat, whosmat  # slow to import

        try:
            self.listed = whosmat(self.path)
        except NotImplementedError as error:
            raise InputError(
                f"{self.path} is in MATLAB's format 7.3; save it with the option -v7"
            ) from error
        sizes = {
            name: math.prod(shape) for name, shape, kind in self.listed if kind not in _NOT_NUMBERS
        }
        self._check_size(sum(sizes.values()))
        content = loadmat(self.path, variable_names=list(sizes))
        arrays = {name: self._in_class(content, name) for name in sizes}
        # A single vector, such as a time axis, cannot hold the channels.
        sides = sum(array.squeeze().ndim for array in arrays.values())
        wanted = (*(self.options.columns or ()), *self.options.expected_columns)
        if sides >= 2 and not any("{" in name or "." in name for name in wanted):
            return arrays
        nested = {key: holder[place] for key, holder, place in _places(self._variables())}
        self._check_size(sum(array.size for array in nested.values()))
        return nested

    def _variables(self) -> dict[str, Any]:
        from scipy.io import loadmat

        plain = [name for name, _, kind in self.listed if kind not in ("function", "opaque")]
        names = [name for name in plain if not name.startswith("_")]
        content = loadmat(self.path, variable_names=names)
        return {name: self._in_class(content, name) for name in names if name in content}

    def _in_class(self, content: dict[str, Any], name: str) -> Any:
        """Casts an array to its MATLAB class.

        MATLAB stores whole doubles in the smallest type that fits.
        """
        value = content[name]
        kind = next(kind for listed, _, kind in self.listed if listed == name)
        if kind in ("double", "logical") and value.dtype.kind in "iu":
            return value.astype(float if kind == "double" else bool)
        return value

    def write_with(self, replaced: dict[str, Any], file: IO[bytes]) -> list[str]:
        variables = self._variables()
        for key, holder, place in _places(variables):
            if key in replaced:
                holder[place] = replaced[key]
        _save_matlab(variables, file)
        names = (name for name, *_ in self.listed if not name.startswith("_"))
        return [f"the object {name}" for name in names if name not in variables]

    def write_source(self, source: Tensor, name: str, file: IO[bytes]) -> None:
        scalars = {key: value for key, value in self.scalars.items() if key.isidentifier()}
        _save_matlab(scalars | {name: source.numpy()}, file)


def _save_matlab(variables: dict[str, Any], file: IO[bytes]) -> None:
    from scipy.io import savemat

    savemat(file, variables, long_field_names=True)


def _places(variables: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Yields each numeric array at any depth, with its name, its container and its key there."""

    def within(name: str, holder: Any, place: Any) -> Iterator[tuple[str, Any, Any]]:
        value = holder[place]
        if not isinstance(value, np.ndarray):
            return
        if value.dtype.kind in _NUMERIC_KINDS:
            yield name, holder, place
        elif value.dtype.hasobject:
            # MATLAB counts down the columns first.
            indices = (index[::-1] for index in np.ndindex(value.shape[::-1]))
            for number, index in enumerate(indices, 1):
                if value.dtype.names is None:
                    yield from within(f"{name}{{{number}}}", value, index)
                for field in value.dtype.names or ():
                    element = name if value.size == 1 else f"{name}({number})"
                    yield from within(f"{element}.{field}", value[field], index)

    for name in variables:
        yield from within(name, variables, name)


def save_tensors(content: object, file: IO[bytes]) -> None:
    try:
        torch.save(content, file)
    except RuntimeError as error:  # This is how torch's zip writer reports a failed write.
        raise OSError(f"cannot write {file.name}; is the disk full?") from error


def _key(member: str) -> str:
    return member.removesuffix(".npy")


def _no_numbers(path: Path) -> InputError:
    return InputError(f"{path} holds objects or text, not numbers; save a numeric array")


def _entries(file: IO[bytes]) -> int | None:
    """The entries of a stored value as numbers, or None if it holds none."""
    npy = np.lib.format
    is_first_version = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    types = [dtype[field] for field in dtype.names] if dtype.names else [dtype]
    numbers = sum(math.prod(each.shape) for each in types if each.base.kind in _NUMERIC_KINDS)
    return math.prod(shape) * numbers if numbers and not dtype.hasobject else None


def _numeric_parts(key: str, array: np.ndarray) -> dict[str, np.ndarray]:
    """The array itself, or the numeric fields of a structured one, named as in `key.field`."""
    if not array.dtype.names:
        return {key: array}
    fields = {_field_name(key, field): array[field] for field in array.dtype.names}
    return {name: part.copy() for name, part in fields.items() if part.dtype.kind in _NUMERIC_KINDS}


def _with_parts(key: str, array: np.ndarray, replaced: dict[str, Any]) -> np.ndarray:
    """A copy of the array in which some of its `_numeric_parts` are replaced."""
    if not array.dtype.names:
        return replaced.get(key, array)
    parts = {name: replaced.get(_field_name(key, name), array[name]) for name in array.dtype.names}
    types = [(name, part.dtype, part.shape[array.ndim :]) for name, part in parts.items()]
    joined = np.empty(array.shape, types)
    for name, part in parts.items():
        joined[name] = part
    return joined


def _field_name(key: str, field: str) -> str:
    return f"{key}.{field}" if key else field
