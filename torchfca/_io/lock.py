"""Keeps two runs from working in one folder at the same time."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .._core.devices import rank
from ..errors import InputError
from .atomic import check_folder

_FILE = ".torchfca.lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The first process holds the lock. The system frees it if that process is killed."""
    check_folder(folder)
    if rank() > 0:
        yield
        return
    created = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / _FILE).acquire(blocking=False)
    except Timeout as error:
        raise InputError(
            f"another run is working in {folder}; wait for it to end, or choose another --out"
        ) from error
    with lock:
        try:
            yield
        finally:
            with suppress(OSError):  # A run that has written nothing leaves no folder.
                (folder / _FILE).unlink()
                for each in created:
                    each.rmdir()
