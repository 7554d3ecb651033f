"""Atomic output. We remove only files that we wrote, and only once their replacement exists.

So results appear whole or not at all, an input is never replaced, and any other file that is in
the way of a forced result is renamed.
"""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import IO

from .._core.checks import warn
from ..errors import FCAWarning, InputError

# These files mark a result as complete, so they are removed first and added last.
_MARKS = (".json", ".pt")
_SIGNATURES = (b"Software\0torchfca", b"torchfca (libsndfile", b'"format": "torchfca-')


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


def is_among(path: Path, others: Sequence[Path]) -> bool:
    """Whether a path is one of these files, even through a link or another spelling."""
    return path.exists() and any(other.exists() and path.samefile(other) for other in others)


def signed_files(folder: Path, names: Sequence[str]) -> list[Path]:
    """The pictures, sounds and JSON files among these that name torchfca as their maker."""

    def is_signed(path: Path) -> bool:
        with path.open("rb") as file:
            head = file.read(512)
        return any(mark in head for mark in _SIGNATURES)

    return [
        folder / name for name in names if (folder / name).is_file() and is_signed(folder / name)
    ]


@dataclass(frozen=True)
class Output:
    """A folder that is to receive a result."""

    folder: Path
    force: bool
    #: Patterns of the files to be written, so that a clash is found before any work is done.
    names: Sequence[str]
    #: The files of an earlier result. All are removed, even those that no new file replaces.
    earlier: Sequence[Path] = ()
    inputs: Sequence[Path] = ()

    def check(self) -> None:
        check_folder(self.folder)
        self._refuse([path for name in self.names for path in sorted(self.folder.glob(name))])

    @contextmanager
    def staged(self, archive: Path | None = None) -> Iterator[Path]:
        """Yields a scratch folder, whose files are moved into place if no error occurs.

        With an `archive`, the earlier result moves there, for a new one that is not yet complete.
        """
        self.check()
        # The scratch folder is on the target's file system, so that renaming is atomic.
        scratch = check_folder(self.folder) / f".torchfca-{uuid.uuid4().hex[:8]}.partial"
        try:
            (scratch / "new").mkdir(parents=True)
            yield scratch / "new"
            for path in (scratch / "new").iterdir():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
            if self.folder.exists():
                self._swap_in(scratch / "new", archive or scratch / "old")
            else:
                self.folder.parent.mkdir(parents=True, exist_ok=True)
                (scratch / "new").rename(self.folder)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _refuse(self, clashes: Sequence[Path]) -> None:
        for path in clashes:
            if path.is_dir():
                raise InputError(
                    f"{path} is a folder, where a result must go; choose another --out"
                )
            if is_among(path, self.inputs):
                raise InputError(
                    f"{path} exists as an input, which no flag replaces; choose another --out"
                )
        if clashes and not self.force:
            raise InputError(
                f"{clashes[0]} exists; choose another --out, or replace it with --force"
            )

    def _swap_in(self, new: Path, old: Path) -> None:
        arrivals = sorted(new.iterdir(), key=lambda path: path.suffix in _MARKS)
        targets = [self.folder / path.name for path in arrivals]
        ours = [path for path in self.earlier if path.exists() and not is_among(path, self.inputs)]
        foreign = [path for path in targets if os.path.lexists(path) and path not in ours]
        self._refuse([*foreign, *ours])
        kept = [(path, unused_name(path, "kept")) for path in foreign]
        ours.sort(key=lambda path: path.suffix not in _MARKS)
        moves = [
            *((path, old / path.name) for path in ours),
            *kept,
            *zip(arrivals, targets, strict=True),
        ]
        if ours:
            old.mkdir()
        try:
            for source, target in moves:
                source.rename(target)
        except BaseException:
            for source, target in reversed(moves):
                if os.path.lexists(target) and not os.path.lexists(source):
                    target.rename(source)
            raise
        for path, name in kept:
            message = f"{path} was not part of an earlier result, so it is kept as {name.name}"
            warn(FCAWarning(message))


def unused_name(path: Path, prefix: str) -> Path:
    names = (path.with_name(f"{prefix}-{number}-{path.name}") for number in count(1))
    return next(name for name in names if not os.path.lexists(name))
