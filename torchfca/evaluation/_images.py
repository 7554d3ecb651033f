"""Reads Caltech-256 or any other folder of images, and downloads Caltech-256."""

from __future__ import annotations

import shutil
from bisect import bisect_right
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.data import ConcatDataset, Dataset, Subset

from .._io.folders import check_data_folder, files_under, is_readable, visible_files
from .._io.images.files import ImageFiles, read_grey
from .._io.trained_model import file_fingerprint
from ..errors import InputError

_RECORD = "https://data.caltech.edu/records/nyy15-4j048"
_NAME, _MD5, _IMAGES = "256_ObjectCategories", "67b4f42ca05d46448c6bb8ecd2220f6d", 30_607
ADVICE = "check the path, or pass --download"
#: The picture, and the folder of pictures, that an evaluation writes.
RATIOS, SHEETS = "ratios.png", "worst"
SETTINGS, JOURNAL = "settings.json", "journal"
_SUFFIXES = (*ImageFiles.suffixes, ".ppm", ".pgm", ".jfif")


class ImageDirectory(Dataset[Tensor]):
    """The images under a folder, as grey tensors, in the order of their names.

    torchvision's Caltech256 works out file names from positions, so a gap or a stray file breaks
    it. Listing the files gives the same order on a whole copy, and works on any other.
    """

    # These defaults serve the pickles of earlier releases.
    out: Path | None = None
    fingerprints_left_out: Container[str] = ()

    def __init__(self, root: Path, out: Path | None = None, left_out: Container[str] = ()) -> None:
        """It leaves out the pictures of evaluations, and the fingerprints in `left_out`."""
        check_data_folder(root, ADVICE)
        self.root = root
        self.out = out
        self.fingerprints_left_out = left_out
        self.list_files()

    def list_files(self, suffixes: Sequence[str] = _SUFFIXES, as_in_0_3: bool = False) -> None:
        paths = files_under(self.root, suffixes, as_in_0_3=as_in_0_3)
        self.paths = [path for path in paths if not self._is_left_out(path)]

    def count_passed_over(self) -> int:
        """The files that are neither images nor the output of an evaluation."""
        others = (path for path in visible_files(self.root) if path.suffix.lower() not in _SUFFIXES)
        return sum(not any(map(self._holds_a_run, path.parents[:3])) for path in others)

    def _is_left_out(self, path: Path) -> bool:
        fingerprints = self.fingerprints_left_out
        for output in (path, path.parent):
            if output.name in (RATIOS, SHEETS) and self._holds_a_run(output.parent):
                return True
        return bool(fingerprints) and has_fingerprint(path, fingerprints)

    def _holds_a_run(self, folder: Path) -> bool:
        is_out = self.out is not None and folder.resolve() == self.out.resolve()
        return is_out or ((folder / SETTINGS).is_file() and (folder / JOURNAL).is_dir())

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        return read_grey(self.paths[index])


def has_fingerprint(path: Path, fingerprints: Container[str]) -> bool:
    return is_readable(path) and file_fingerprint(path) in fingerprints


def file_of(images: Any, index: int) -> Path | None:
    """The file of an item in one of our data sets or torchvision's, or None if it is unknown."""
    if isinstance(images, ImageDirectory):
        return images.paths[index]
    if isinstance(images, Subset):
        return file_of(images.dataset, int(images.indices[index]))
    if isinstance(images, ConcatDataset):
        part = bisect_right(images.cumulative_sizes, index)
        return file_of(images.datasets[part], index - [0, *images.cumulative_sizes][part])
    bases = {base.__name__ for base in type(images).__mro__}
    if "DatasetFolder" in bases:
        return Path(images.samples[index][0])
    if "Caltech256" in bases:
        label = images.y[index]
        name = f"{label + 1:03d}_{images.index[index]:04d}.jpg"
        return Path(images.root, _NAME, images.categories[label], name)
    return None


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
