"""Where the images come from: Caltech-256, whole or in part, or any folder."""

from __future__ import annotations

from pathlib import Path

from torch import Tensor
from torch.utils.data import Dataset

from .._data.images import ImageFiles, read_grey
from ..errors import InputError


class ImageDirectory(Dataset[Tensor]):
    """The images under a folder, as grey tensors, in the order of their names.

    torchvision's Caltech256 works out file names from positions, so a gap or a stray file breaks
    it. Listing the files gives the same order on a whole copy, and works on any other.
    """

    def __init__(self, root: Path, excluded: Path | None = None) -> None:
        if not root.is_dir():
            raise InputError(f"{root} is not a folder; check the path, or pass --download")
        found = (path for path in root.rglob("*") if path.suffix.lower() in ImageFiles.suffixes)
        self.root = root
        self.paths = sorted(
            path
            for path in found
            if not path.is_dir()
            and not any(part.startswith(".") for part in path.relative_to(root).parts)
            and not (
                excluded and path.name == excluded.name and path.resolve() == excluded.resolve()
            )
        )

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        return read_grey(self.paths[index])


def download_caltech256(root: Path) -> None:
    from torchvision.datasets import Caltech256  # slow to import

    if (root / "caltech256" / "256_ObjectCategories").exists():
        return
    try:
        Caltech256(str(root), download=True)
    except Exception as error:  # the address has broken before, in many ways
        raise InputError(
            f"Caltech-256 could not be fetched ({error}); download 256_ObjectCategories.tar from "
            f"https://data.caltech.edu/records/20087, unpack it in {root}, and run again without "
            "--download"
        ) from error
