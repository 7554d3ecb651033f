"""The images of Caltech-256, whole or in part, or of any folder."""

from __future__ import annotations

from collections.abc import Container
from pathlib import Path

from torch import Tensor
from torch.utils.data import Dataset

from .._files.formats import files_under
from .._files.images.files import ImageFiles, read_grey
from .._files.stored_model import file_mark
from ..errors import InputError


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

    def marked(self, marks: Container[str]) -> set[Path]:
        """The images with one of these `file_mark`s."""
        return {path for path in self.paths if path.exists() and file_mark(path) in marks}

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        return read_grey(self.paths[index])
