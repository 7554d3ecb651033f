"""Compares the sizes in a sound file's header with the size of the file."""

from __future__ import annotations

import io
import os
import re
import struct
import weakref
from pathlib import Path
from typing import IO, Any

_MATROSKA_MARK, _SEGMENT_MARK = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
# What may follow a finished WAV's samples: a tag, or the name of another chunk.
_TAG, _CHUNK_NAME = re.compile(b"ID3|TAG|APET"), re.compile(rb"[\w ]{4}")
# Fewer bytes after the samples are taken for padding.
_MIN_LOST_BYTES = 1024
MAX_WAV_BYTES = 2**32 - 1


def is_cut_matroska(path: Path) -> bool:
    """Whether this is a Matroska file that is shorter than its segment says."""
    with path.open("rb") as file:
        if file.read(4) != _MATROSKA_MARK:
            return False
        file.seek(_element_size(file), os.SEEK_CUR)
        if file.read(4) != _SEGMENT_MARK:
            return False
        return _element_size(file) + file.tell() > path.stat().st_size


def _element_size(file: IO[bytes]) -> int:
    """Reads a Matroska size, whose leading zeros give its length. A live stream's gives 0."""
    first = file.read(1)
    length = 9 - int.from_bytes(first).bit_length()
    unknown = (1 << 7 * length) - 1
    size = int.from_bytes(first + file.read(length - 1)) & unknown
    return 0 if size == unknown else size


class MendedWav(io.RawIOBase):
    """A WAV whose recorder stopped before updating the header, seen with the true sizes."""

    def __init__(self, path: Path, place: int) -> None:
        self._file, self._start, self._position = path.open("rb"), place + 4, 0
        weakref.finalize(self, self._file.close)
        size = path.stat().st_size - self._start
        chunks = self._file.read(place)[12:]
        total = 8 + len(chunks) + size
        if total < MAX_WAV_BYTES:
            self._header = struct.pack("<4sI4s", b"RIFF", total, b"WAVE")
        else:  # RF64 is WAV with sizes of 64 bits.
            self._header = struct.pack("<4sI4s", b"RF64", MAX_WAV_BYTES, b"WAVE")
            self._header += struct.pack("<4sIQQQI", b"ds64", 28, total + 36, size, 0, 0)
        self._header += chunks + struct.pack("<I", min(size, MAX_WAV_BYTES))
        self._length = len(self._header) + size

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._length)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        content = self._header[self._position :][: len(buffer)]
        self._file.seek(self._start + max(self._position - len(self._header), 0))
        content += self._file.read(len(buffer) - len(content))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def mended_wav(path: Path) -> MendedWav | None:
    with path.open("rb") as file:
        place = _place_of_stale_size(file, path.stat().st_size)
    return None if place is None else MendedWav(path, place)


def _place_of_stale_size(file: IO[bytes], total: int) -> int | None:
    """The position of the samples' size, if more samples follow than it declares."""
    head = file.read(12)
    if (head[:4], head[8:]) != (b"RIFF", b"WAVE"):
        return None
    name, place = b"", 0
    while name != b"data" and file.tell() + 8 <= total:
        name, size = struct.unpack("<4sI", file.read(8))
        place = file.tell() - 4
        file.seek(size + size % 2, os.SEEK_CUR)
    rest = total - file.tell()
    if name != b"data" or rest < _MIN_LOST_BYTES:
        return None
    # Some programs leave out the byte that pads an odd size.
    file.seek(-(size % 2), os.SEEK_CUR)
    after = file.read(9)
    for start in range(size % 2 + 1):
        fits = int.from_bytes(after[start + 4 : start + 8], "little") <= rest
        if _TAG.match(after, start) or (_CHUNK_NAME.match(after, start) and fits):
            return None
    holds_sound = any(block.strip(b"\0") for block in iter(lambda: file.read(1 << 20), b""))
    return place if holds_sound else None
