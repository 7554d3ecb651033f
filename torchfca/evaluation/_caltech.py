"""Fetches Caltech-256, so that an interrupted attempt never passes for the whole."""

from __future__ import annotations

import shutil
from pathlib import Path

from ..errors import InputError

_RECORD = "https://data.caltech.edu/records/nyy15-4j048"
_NAME, _MD5, _IMAGES = "256_ObjectCategories", "67b4f42ca05d46448c6bb8ecd2220f6d", 30_607


def download_caltech256(root: Path) -> None:
    """Into torchvision's layout. Of files that are there, only cut ones are replaced."""
    from torchvision.datasets import caltech  # slow to import

    home = root / "caltech256"
    mark, scratch = home / ".torchfca-complete", home / ".torchfca-unpacking.partial"
    if (mark.exists() and (home / _NAME).is_dir()) or len(
        list(home.glob(f"{_NAME}/*/*.jpg"))
    ) >= _IMAGES:
        return
    try:
        shutil.rmtree(scratch, ignore_errors=True)
        # torchvision keeps an archive that is there, if its checksum is right.
        caltech.download_and_extract_archive(
            f"{_RECORD}/files/{_NAME}.tar",
            str(home),
            str(scratch),
            filename=f"{_NAME}.tar",
            md5=_MD5,
        )
        for path in [path for path in scratch.rglob("*") if path.is_file()]:
            target = home / path.relative_to(scratch)
            if not target.exists() or _is_cut(target, path):
                target.parent.mkdir(parents=True, exist_ok=True)
                path.replace(target)
        mark.touch()
    except Exception as error:  # the address has broken before, in many ways
        raise InputError(
            f"Caltech-256 could not be fetched ({error}); download {_NAME}.tar from {_RECORD}, "
            f"unpack it in {root}, and run again without --download"
        ) from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_cut(path: Path, whole: Path) -> bool:
    return path.stat().st_size < whole.stat().st_size and whole.read_bytes().startswith(
        path.read_bytes()
    )
