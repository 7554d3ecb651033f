"""The images of Caltech-256, whole or in part, or of any folder."""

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
