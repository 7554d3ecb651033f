"""How input files are to be read. This module is light enough for `--help`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError


@dataclass(frozen=True)
class ReadOptions:
    crop: bool = False
    srgb: bool = False
    decimal: str | None = None
    columns: tuple[str, ...] | None = None
    header: bool | None = None
    #: The channels of a report, which are taken if no `columns` are named.
    expected_columns: tuple[str, ...] = ()
    max_pixels: int = 250_000_000
    max_samples: int = 5_000_000_000
    min_channels: int = 2
    max_channels: int = 512
    #: Whether images and arrays may hold NaN, as they may where a mask leaves it out.
    allow_nan: bool = False
    #: Whether sound files may differ in length, as those of separate recorders do.
    allow_unequal_lengths: bool = False
    #: Whether sound from a lossy codec is written back as FLAC.
    lossless: bool = False
    #: The number of channels that a stack's pages show in turn, if the file does not say so.
    interleaved: int | None = None
    #: Whether channels in false colours are read as their intensities.
    false_colours: bool = True

    def check_limit(self, kind: str, count: int, path: Path) -> None:
        limit = getattr(self, f"max_{kind}")
        if count > limit:
            raise InputError(
                f"{path}: {count:,} {kind} are over the limit of {limit:,}; raise it with "
                f"--max-{kind}"
            )
