"""Chooses the reader for a set of files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from .arrays import ArrayFiles
from .images import ImageFiles
from .mixtures import Mixtures
from .options import ReadOptions
from .sound import SoundFiles
from .tables import TableFiles

_READERS: dict[str, type[Mixtures]] = {
    suffix: reader
    for reader in (ImageFiles, SoundFiles, ArrayFiles, TableFiles)
    for suffix in reader.suffixes
}


def open_mixtures(paths: Sequence[Path], options: ReadOptions) -> Mixtures:
    first, *others = (_reader(path) for path in paths)
    for path, reader in zip(paths[1:], others, strict=True):
        if reader is not first:
            raise InputError(
                f"{paths[0]} holds {first.kind} but {path} holds {reader.kind}; give one kind"
            )
    if options.srgb and first is not ImageFiles:
        raise InputError(f"--srgb is for images, but {paths[0]} holds {first.kind}; leave it out")
    options.check_limit("channels", len(paths), paths[-1])
    mixtures = first(paths, options)
    if len(mixtures.names) < 2:
        raise InputError(
            f"{paths[0]} holds one channel; unmixing needs at least 2 mixtures, so give more files"
        )
    return mixtures


def is_readable(path: Path) -> bool:
    return path.suffix.lower() in _READERS and not path.name.startswith(".") and path.is_file()


def _reader(path: Path) -> type[Mixtures]:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the files in it")
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty; save it again")
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path} is of an unknown type; use one of {' '.join(_READERS)}")
    return _READERS[path.suffix.lower()]
