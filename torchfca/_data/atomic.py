"""Results appear whole or not at all, and never over something else unless that is forced."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ..errors import InputError


@contextmanager
def atomic_file(path: Path) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def check_folder(folder: Path) -> Path:
    """Returns the folder, or its nearest parent that exists."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file; give a folder for the output")
    return nearest


@contextmanager
def atomic_folder(
    folder: Path, force: bool, names: Sequence[str], earlier: Sequence[Path] = ()
) -> Iterator[Path]:
    """Yields a scratch folder whose files move into `folder` if all goes well.

    `names` are patterns for the files to come, so that a clash is found before any work is done.
    `earlier` are files of a previous result, which forcing removes even if nothing replaces them.
    """
    home = check_folder(folder)
    _refuse([path for name in names for path in folder.glob(name)], force)
    # On the same file system as the target, so that renaming is atomic.
    scratch = home / f".torchfca-{uuid.uuid4().hex[:8]}.partial"
    try:
        (scratch / "new").mkdir(parents=True)
        yield scratch / "new"
        for path in (scratch / "new").iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        if folder.exists():
            _swap_in(scratch, folder, force, earlier)
        else:
            folder.parent.mkdir(parents=True, exist_ok=True)
            (scratch / "new").rename(folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _refuse(clashes: Sequence[Path], force: bool) -> None:
    for path in clashes:
        if path.is_dir():
            raise InputError(f"{path} is a folder, where a result must go; choose another --out")
    if clashes and not force:
        raise InputError(f"{clashes[0]} exists; choose another --out, or replace it with --force")


def _swap_in(scratch: Path, folder: Path, force: bool, earlier: Sequence[Path]) -> None:
    # A report is the mark of a whole result, so it leaves first and arrives last.
    arrivals = sorted((scratch / "new").iterdir(), key=lambda path: path.suffix == ".json")
    targets = [folder / path.name for path in arrivals]
    replaced = [path for path in dict.fromkeys([*targets[::-1], *earlier]) if path.exists()]
    _refuse(replaced, force)
    moves = [
        *((path, scratch / path.name) for path in replaced),
        *zip(arrivals, targets, strict=True),
    ]
    try:
        for source, target in moves:
            source.rename(target)
    except BaseException:
        for source, target in reversed(moves):
            if target.exists() and not source.exists():
                target.rename(source)
        raise
