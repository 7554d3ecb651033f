"""One sound file: its header, checked against its contents, and its samples at any rate."""

from __future__ import annotations

import math
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from ..._core.checks import check_finite
from ...errors import InputError
from ..mixtures import reading
from ..options import ReadOptions
from .container import SUFFIXES, DecodedSound
from .headers import MAX_WAV_BYTES, MendedWav, mended_wav

_RESAMPLING_REACH = 64
_MP3_RUN_UP = 8192
_LOSSY_SUBTYPES = ("VORBIS", "OPUS", "MPEG_LAYER_I", "MPEG_LAYER_II", "MPEG_LAYER_III")
_MAX_FLAC_CHANNELS = 8


class Recording:
    def __init__(self, path: Path, options: ReadOptions, is_alone: bool = True) -> None:
        self.path = path
        self._decoded: np.ndarray | None = None
        self._track: DecodedSound | None = None
        self.tags: dict[str, str] = {}
        self._mended: MendedWav | None = None
        self.has_markers = False
        self.notes: list[str] = []
        if path.suffix.lower() in SUFFIXES:
            self._read_container(options, is_alone)
        else:
            self._read_header(options)
        if self.length == 0:
            raise InputError(f"{path} holds no samples; save it again")
        is_lossy = self.subtype in _LOSSY_SUBTYPES
        self._is_written_as_flac = self._track is not None or (is_lossy and options.lossless)
        self.is_written_lossily = is_lossy and not options.lossless

    def _read_container(self, options: ReadOptions, is_alone: bool) -> None:
        with reading(self.path, "sound"):
            self._track = track = DecodedSound(self.path, options, is_alone)
        if track.is_truncated:
            raise self._truncation_error()
        self.format = "FLAC"
        self.subtype = "PCM_24"
        self.notes += track.notes
        self.rate = track.rate
        self.channels = track.channels
        self.length = track.length

    def _read_header(self, options: ReadOptions) -> None:
        path = self.path
        with reading(path, "sound"):
            self._mended = mended_wav(path)
        if self._mended is not None:
            self.notes.append(f"{path} was not closed by its recorder; read it to its true end")
        with self._open() as file:
            self.format = file.format
            self.subtype = file.subtype
            self.rate = file.samplerate
            self.channels = file.channels
            self.length = file.frames
            self.tags = file.copy_metadata()
            self.has_markers = bool(re.search("^(bext|iXML|cue |MARK)", file.extra_info, re.M))
            if self.format == "FLAC" and self.length >= 1 << 62:
                self._decoded = _decode_piped(file, path, options)
                self.length = len(self._decoded)
            if _log_tells_of_a_cut(file.extra_info) or self.length >= 1 << 62:
                raise self._truncation_error()
            options.check_limit("samples", self.length * self.channels, path)
            if self.format == "MP3" and not _has_length_tag(path):
                self.notes.append(f"{path} has no length tag, so its end may be left out")
                self.length = sum(iter(lambda: len(file.read(1 << 18, "int16")), 0))

    def read(self, start: int, stop: int, rate: int, dtype: str) -> Tensor:
        """(channels, samples) from `start` to `stop`, which are counted at `rate`."""
        if rate == self.rate:
            return self._frames(start, stop, dtype)
        from torchaudio.functional import resample  # slow to import

        # Blocks are resampled over whole periods of both rates, with a margin, so that they join
        # exactly.
        divisor = math.gcd(self.rate, rate)
        old, new = self.rate // divisor, rate // divisor
        first = max((start - 2 * _RESAMPLING_REACH) // new, 0)
        last = math.ceil((stop + 2 * _RESAMPLING_REACH) / new)
        frames = self._frames(first * old, min(last * old, self.length), dtype)
        resampled = resample(frames, old, new, _RESAMPLING_REACH, rolloff=1.0)
        return resampled[:, start - first * new : stop - first * new]

    def create(self, stem: str, channels: int, rate: int) -> soundfile.SoundFile:
        """An empty file with this one's tags, and in its format unless that is replaced."""
        if self._is_written_as_flac:
            suffix = ".flac" if channels <= _MAX_FLAC_CHANNELS else ".wav"
            is_long = suffix == ".wav" and 3 * channels * self.length > 0.99 * MAX_WAV_BYTES
            kind = "RF64" if is_long else None
            file = soundfile.SoundFile(stem + suffix, "w", rate, channels, "PCM_24", format=kind)
        else:
            name = stem + self.path.suffix.lower()
            # The compression level 0 is the highest quality of a lossy codec.
            quality = {"compression_level": 0.0} if self.is_written_lossily else {}
            file = soundfile.SoundFile(
                name, "w", rate, channels, self.subtype, format=self.format, **quality
            )
        for tag, text in self.tags.items():
            if tag != "software":
                # libsndfile reads some formats that it cannot write.
                with suppress(soundfile.LibsndfileError):
                    setattr(file, tag, text)
        return file

    def _frames(self, start: int, stop: int, dtype: str) -> Tensor:
        # An MP3 frame depends on earlier ones, so decoding starts a little before the target.
        run_up = min(start, _MP3_RUN_UP) if self.format == "MP3" else 0
        if self._track is not None:
            frames = np.array(self._track.frames(start, stop), dtype)
        elif self._decoded is not None:
            frames = np.array(self._decoded[start:stop], dtype)
        else:
            with self._open() as file:
                file.seek(start - run_up)
                frames = file.read(stop - start + run_up, dtype, always_2d=True)[run_up:]
        if len(frames) < stop - start:
            raise self._truncation_error()
        channels = torch.from_numpy(frames).T
        check_finite(channels, f"{self.path}, from sample {start} on,")
        return channels

    @contextmanager
    def _open(self) -> Iterator[soundfile.SoundFile]:
        with reading(self.path, "sound"), _muted_stderr():
            name = os.fsencode(self.path) if os.name == "posix" else self.path
            if self._mended is not None:
                self._mended.seek(0)
            try:
                file = soundfile.SoundFile(self._mended or name, "r")
            # libsndfile's own message often wrongly says that the file is missing.
            except soundfile.LibsndfileError as error:
                raise ValueError("its header is of no known format") from error
            with file:
                yield file

    def _truncation_error(self) -> InputError:
        return InputError(f"{self.path} is truncated: it ends before it should; copy it again")


def _decode_piped(file: soundfile.SoundFile, path: Path, options: ReadOptions) -> np.ndarray:
    """Decodes to a temporary file a FLAC that was written to a pipe, and so has no length."""
    file.seekable = lambda: False  # Otherwise soundfile would seek after each read.
    with tempfile.TemporaryFile() as spool:
        while len(block := file.read(1 << 18, "float32")):
            spool.write(block.tobytes())
            options.check_limit("samples", spool.tell() // 4, path)
        spool.flush()
        return np.memmap(spool, np.float32, "r").reshape(-1, file.channels)


def _log_tells_of_a_cut(log: str) -> bool:
    """Whether the file is truncated, which libsndfile reports only in its log."""
    if sizes := re.search(r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", log, re.MULTILINE):
        # A streamed file declares the largest possible size, since its own was not known yet.
        return int(sizes[2]) + 1 < int(sizes[1]) < 0x7FFF0000
    return bool(re.search("lacks an end-of-stream|Junk after the last page", log))


def _has_length_tag(mp3: Path) -> bool:
    with mp3.open("rb") as file:
        head = file.read(10)
        if head.startswith(b"ID3"):
            file.seek(10 + sum(byte << 7 * place for place, byte in enumerate(head[:5:-1])))
        return bool(re.search(b"Xing|Info", file.read(2048)))


@contextmanager
def _muted_stderr() -> Iterator[None]:
    """Silences stderr, to which the MP3 decoder prints directly from C."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as sink:
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
