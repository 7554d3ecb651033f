"""Reads Caltech-256 or any other folder of images, and downloads Caltech-256."""

from __future__ import annotations

import shutil
from collections.abc import Container
from pathlib import Path

from torch import Tensor
from torch.utils.data import Dataset

from .._io.formats import files_under
from .._io.images.files import ImageFiles, read_grey
from .._io.trained_model import file_fingerprint
from ..errors import InputError

_RECORD = "https://data.caltech.edu/records/nyy15-4j048"
_NAME, _MD5, _IMAGES = "256_ObjectCategories", "67b4f42ca05d46448c6bb8ecd2220f6d", 30_607


class ImageDirectory(Dataset[Tensor]):
    """The images under a folder, as grey tensors, in the order of their names.

    torchvision's Caltech256 works out file names from positions, so a gap or a stray file breaks
    it. Listing the files gives the same order on a whole copy, and works on any other.
    """

    def __init__(self, root: Path, excluded: Path | None = None) -> None:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder; check the path, or pass --download")
        self.root = root
        self.paths = [
            path
            for path in files_under(root, ImageFiles.suffixes)
            if not (
                excluded and path.name == excluded.name and path.resolve() == excluded.resolve()
            )
        ]

    def with_fingerprints(self, fingerprints: Container[str]) -> set[Path]:
        """The images with one of these `file_fingerprint`s."""
        return {
            path for path in self.paths if path.exists() and file_fingerprint(path) in fingerprints
        }

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        return read_grey(self.paths[index])


def download_caltech256(root: Path) -> None:
    """Downloads into torchvision's layout.

    Existing files are replaced only if they are truncated.
    """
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
    # A download can fail in many ways, and the remedy is the same for all.
    except Exception as error:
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
