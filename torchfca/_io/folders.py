"""Lists the files of a data set, and identifies them by their content."""

from __future__ import annotations

import hashlib
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from ..errors import InputError

_ARCHIVES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz", ".zip")


def files_under(root: Path, suffixes: Sequence[str], *, as_in_0_3: bool = False) -> list[Path]:
    """The files with these suffixes at any depth, sorted by name and without hidden ones.

    Links to folders are followed, and of files with the same content only the first is listed.
    Release 0.3 did neither, so the runs that it began need `as_in_0_3`.
    """
    found = _walk(root, set(), follows_links=not as_in_0_3)
    paths = sorted(path for path in found if path.suffix.lower() in suffixes)
    return paths if as_in_0_3 else _without_copies(paths)


def visible_files(root: Path) -> Iterator[Path]:
    return _walk(root, set(), follows_links=True)


def _walk(folder: Path, visited: set[Path], follows_links: bool) -> Iterator[Path]:
    """Each folder is visited once, so that a cycle of links ends."""
    if folder.resolve() in visited or not os.access(folder, os.R_OK | os.X_OK):
        return
    visited.add(folder.resolve())
    for path in sorted(folder.glob("[!.]*")):
        if not path.is_dir():
            yield path
        elif follows_links or not path.is_symlink():
            yield from _walk(path, visited, follows_links)


def _without_copies(paths: list[Path]) -> list[Path]:
    """Only files of equal size are read. An unreadable file stays, for its reader to report."""
    sizes = {path: path.stat().st_size for path in paths if is_readable(path)}
    files_of_size = Counter(sizes.values())
    firsts: dict[str | Path, Path] = {}
    for path in paths:
        may_have_copy = path in sizes and files_of_size[sizes[path]] > 1
        firsts.setdefault(content_hash(path) if may_have_copy else path, path)
    return list(firsts.values())


def is_readable(path: Path) -> bool:
    """False for a dangling link, too."""
    return path.is_file() and os.access(path, os.R_OK)


def content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def check_data_folder(root: Path, remedy: str = "check the path") -> None:
    if not root.is_dir():
        raise InputError(f"{root} is not a folder; {remedy_for(root, remedy)}")


def remedy_for(root: Path, otherwise: str = "check the path") -> str:
    """The advice for a path that holds no data. It names an archive if that is all there is."""
    candidates = [*root.glob("*"), *root.glob("*/*")] if root.is_dir() else [root]
    for path in candidates:
        if path.name.lower().endswith(_ARCHIVES) and path.is_file():
            return f"unpack {path} first"
    return otherwise
