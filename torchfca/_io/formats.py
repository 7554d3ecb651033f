"""Chooses the reader for a set of files."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._core.checks import warn
from ..errors import FCAWarning, InputError
from .arrays.files import ArrayFiles, read_array
from .folders import check_data_folder, remedy_for
from .images.files import ImageFiles, read_grey
from .mixtures import Mixtures, reading
from .options import ReadOptions
from .sound.container import SUFFIXES as CONTAINERS
from .sound.files import SoundFiles
from .tables.files import TableFiles

_READERS: dict[str, type[Mixtures]] = {
    suffix: reader
    for reader in (ImageFiles, SoundFiles, ArrayFiles, TableFiles)
    for suffix in reader.suffixes
}
_ADVICE = {
    ".wma .amr .avi": "convert it, as with `ffmpeg -i {name} a.wav`",
    ".edf .bdf .fif .gdf .set .vhdr": "open it in MNE, and pass it to torchfca.mne.fit_ica",
    ".czi .lif .nd2 .oib .oir .ims .vsi": "export it as OME-TIFF, as Fiji's Bio-Formats does",
    ".xls .ods .numbers": "save it as .xlsx or CSV",
    ".h5 .hdf5 .parquet .tdms": "save its channels as .npy or CSV",
    ".heic .avif .gif": "save it as PNG",
}


class TooFewChannelsError(InputError):
    """Raised if the named columns or arrays amount to only one channel."""


def open_mixtures(paths: Sequence[Path], options: ReadOptions) -> Mixtures:
    first, *others = (_reader(path) for path in paths)
    for path, reader in zip(paths[1:], others, strict=True):
        if reader is not first:
            raise InputError(
                f"{paths[0]} holds {first.kind} but {path} holds {reader.kind}; give one kind"
            )
    for flag, is_given in (("--srgb", options.srgb), ("--interleaved", options.interleaved)):
        if is_given and first is not ImageFiles:
            cause = f"{flag} is for images, but {paths[0]} holds {first.kind}"
            raise InputError(f"{cause}; leave it out")
    if options.columns and first not in (TableFiles, ArrayFiles):
        warn(FCAWarning(f"--columns is for tables and archives, so all of {paths[0]} is read"))
    options.check_limit("channels", len(paths), paths[-1])
    mixtures = first(paths, options)
    if len(mixtures.names) < options.min_channels and mixtures.has_named_channels:
        raise TooFewChannelsError(
            f"{'; '.join(mixtures.notes) or paths[0]}. That is one channel, and unmixing needs at "
            "least 2; name them with --columns, or give more files"
        )
    if len(mixtures.names) < options.min_channels:
        raise InputError(
            f"{paths[0]} holds one channel; unmixing needs at least 2 mixtures, so give more files"
        )
    return mixtures


def open_side(path: Path, options: ReadOptions) -> ImageFiles:
    """Opens one side of a page as a single channel that keeps its colours."""
    if _reader(path) is not ImageFiles:
        raise InputError(f"--two-sided is for scans, but {path} is no image; leave it out")
    side = ImageFiles([path], options, is_one_channel=True)
    if side.images.shape[:2] != (1, side.colours):
        raise InputError(f"{path} holds several pages; save each side as a file of its own")
    return side


def read_mask(path: Path) -> Tensor:
    """Reads a mask: True where a picture is nearer white than black, or where an array is not 0."""
    reader = _reader(path)
    if reader is ImageFiles:
        grey = read_grey(path)
        return grey > grey.max() / 2
    if reader is ArrayFiles:
        return read_array(path, ReadOptions()).array.squeeze() != 0
    with reading(path, "a mask of ones and zeros"):
        words = path.read_text("utf-8-sig").lower().replace(",", " ").split()
        numbers = [{"true": "1", "false": "0"}.get(word, word) for word in words]
        has_heading = numbers[0].strip('"').isidentifier()
        return torch.tensor([float(number) != 0 for number in numbers[has_heading:]])


def recordings_in(folder: Path) -> list[list[Path]]:
    """The sets of files that share a mixing.

    There is one for each subfolder, or for each multichannel sound file, or else one of all the
    files.
    """
    check_data_folder(folder)

    def files_in(place: Path) -> list[Path]:
        known = (path for path in place.glob("[!.]*") if path.suffix.lower() in _READERS)
        found = sorted(path for path in known if path.is_file())
        # A video or an M4A file beside other files is seldom one of their channels.
        return [path for path in found if path.suffix.lower() not in CONTAINERS] or found

    files = files_in(folder)
    if not files:
        subfolders = sorted(path for path in folder.glob("[!.]*") if path.is_dir())
        if recordings := [found for found in map(files_in, subfolders) if found]:
            return recordings
        raise InputError(f"{folder} holds no files of a known type; {remedy_for(folder)}")
    if _reader(files[0]) is SoundFiles and SoundFiles(files[:1], ReadOptions()).groups != [1]:
        return [[path] for path in files]
    return [files]


def _reader(path: Path) -> type[Mixtures]:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name the files in it")
    if not path.exists():
        raise InputError(f"{path}: no such file; check the path")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty; save it again")
    for suffixes, advice in _ADVICE.items():
        if path.suffix.lower() in suffixes.split():
            raise InputError(f"{path} is not read directly; {advice.format(name=path.name)}")
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path} is of an unknown type; use one of {' '.join(_READERS)}")
    return _READERS[path.suffix.lower()]
