"""Sound files as mixtures. They stream in blocks, so their length costs time but no memory."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import soundfile
import torch
from torch import Tensor

from .._checks import check_finite
from .._progress import progress
from .._sampling import ENOUGH_SAMPLES, SIGNAL_PIECE, select
from .._tensors import mix
from ..errors import InputError
from .mixtures import Mixtures, reading
from .options import ReadOptions

_BLOCK_SAMPLES = 1 << 20  # over all channels
_PEAK = 0.9  # leaves room for the overshoot of lossy codecs
_DEPTHS = ("PCM_U8", "PCM_S8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")
_RESAMPLING_REACH = 64


class SoundFiles(Mixtures):
    kind = "sound"
    suffixes = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff")

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        headers = [_header(path, options) for path in paths]
        self.groups = [header.channels for header in headers]
        options.check_limit("channels", sum(self.groups), paths[-1])
        # Only the band that all recordings hold can be a mixture of the same sources.
        self.rate = min(header.samplerate for header in headers)
        for path, header in zip(paths, headers, strict=True):
            if header.samplerate != self.rate:
                self.notes.append(f"resampled {path} from {header.samplerate} to {self.rate} Hz")
        lengths = [(header.frames * self.rate // header.samplerate,) for header in headers]
        (self.length,) = self._common_shape(lengths, slack=1 if self.notes else 0)
        self.model = max(
            headers, key=lambda h: _DEPTHS.index(h.subtype) if h.subtype in _DEPTHS else -1
        )
        self.suffix = paths[headers.index(self.model)].suffix.lower()
        self.dtype = "float64" if self.model.subtype in ("PCM_32", "DOUBLE") else "float32"
        self._preview: Tensor | None = None

    def load(self) -> Tensor:
        return torch.cat(list(self._blocks("reading")), 1)

    def excerpt(self) -> Tensor:
        if self.length <= ENOUGH_SAMPLES:
            return self.load()
        blocks = self._blocks("reading")
        pieces = (piece for block in blocks for piece in block.split(SIGNAL_PIECE, 1))
        return torch.cat(select(pieces, ENOUGH_SAMPLES / self.length), 1)

    def preview(self) -> Tensor:
        if self._preview is None:
            for _ in self._blocks("reading"):
                pass
        assert self._preview is not None
        return self._preview

    def write_sources(self, unmixing: Tensor, folder: Path) -> None:
        gains = _PEAK / self._peaks(unmixing).clamp(min=1e-30)
        self._write(unmixing * gains[:, None], [1] * len(unmixing), folder, "source")

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        if (peak := float(self._peaks(projection).max())) > 1:
            self.notes.append(f"turned the result down by {peak / _PEAK:.2f}, so that none clips")
            projection = projection * (_PEAK / peak)
        self._write(projection, self.groups, folder, "rebuilt")

    def _peaks(self, matrix: Tensor) -> Tensor:
        peaks = matrix.new_zeros(len(matrix))
        for block in self._blocks("measuring"):
            torch.maximum(peaks, mix(matrix, block).abs_().amax(1), out=peaks)
        return peaks

    def _write(self, matrix: Tensor, groups: list[int], folder: Path, stem: str) -> None:
        style = {"format": self.model.format, "subtype": self.model.subtype}
        try:
            with ExitStack() as stack:
                files = [
                    stack.enter_context(
                        soundfile.SoundFile(
                            folder / f"{stem}_{n}{self.suffix}", "w", self.rate, count, **style
                        )
                    )
                    for n, count in enumerate(groups, 1)
                ]
                for block in self._blocks("writing"):
                    for file, part in zip(files, mix(matrix, block).split(groups), strict=True):
                        for piece in part.T.split(1 << 16):  # longer ones overflow Vorbis's stack
                            file.write(piece.contiguous().numpy())
        # soundfile asserts that a write was whole.
        except (soundfile.LibsndfileError, AssertionError) as error:
            raise OSError(f"cannot write the sound files; is the disk full? {error}") from error

    def _blocks(self, activity: str) -> Iterator[Tensor]:
        size = max(_BLOCK_SAMPLES // sum(self.groups) // SIGNAL_PIECE, 1) * SIGNAL_PIECE
        stride = max(self.length // 20_000, 1)
        # Filled in place: small tensors kept between the blocks would fragment the heap.
        thinned = torch.empty(sum(self.groups), math.ceil(self.length / stride))
        with ExitStack() as stack:
            files = [stack.enter_context(soundfile.SoundFile(path)) for path in self.paths]
            for start in progress(range(0, self.length, size), activity):
                stop = min(start + size, self.length)
                block = torch.cat([self._read(file, start, stop) for file in files])
                first, last = math.ceil(start / stride), math.ceil(stop / stride)
                thinned[:, first:last] = block[:, -start % stride :: stride]
                yield block
        self._preview = thinned

    def _read(self, file: Any, start: int, stop: int) -> Tensor:
        """Samples `start` to `stop`, counted at the common rate."""
        if file.samplerate == self.rate:
            return _frames(file, start, stop, self.dtype)
        from torchaudio.functional import resample  # slow to import

        # Whole periods of the two rates, with a margin, make blocks join without a seam.
        divisor = math.gcd(file.samplerate, self.rate)
        theirs, ours = file.samplerate // divisor, self.rate // divisor
        first = max((start - 2 * _RESAMPLING_REACH) // ours, 0)
        last = math.ceil((stop + 2 * _RESAMPLING_REACH) / ours)
        frames = _frames(file, first * theirs, min(last * theirs, file.frames), self.dtype)
        resampled = resample(frames, theirs, ours, _RESAMPLING_REACH, rolloff=1.0)
        return resampled[:, start - first * ours : stop - first * ours]


def _header(path: Path, options: ReadOptions) -> Any:
    with reading(path, "sound"):
        header = soundfile.info(path)
    # libsndfile reads what there is of a cut file, and owns up only in its log.
    cut = re.search(
        r"^\s*(?:data|SSND) : (\d+) \(should be (\d+)\)", header.extra_info, re.MULTILINE
    )
    is_streamed = cut is not None and int(cut[1]) >= 0x7FFF0000  # written with no known length
    lacks_end = re.search("lacks an end-of-stream|Junk after the last page", header.extra_info)
    if (
        (cut and not is_streamed and int(cut[1]) > int(cut[2]) + 1)
        or lacks_end
        or header.frames >= 1 << 62
    ):
        raise _truncated(path)
    if header.frames == 0:
        raise InputError(f"{path} holds no samples; save it again")
    options.check_limit("samples", header.frames * header.channels, path)
    return header


def _frames(file: Any, start: int, stop: int, dtype: str) -> Tensor:
    path = Path(file.name)
    with reading(path, "sound"):
        # An MP3 frame leans on those before it, so a jump needs a run-up.
        run_up = min(start, 8192) if file.format == "MP3" else 0
        file.seek(start - run_up)
        frames = file.read(stop - start + run_up, dtype, always_2d=True)[run_up:]
    if len(frames) < stop - start:
        raise _truncated(path)
    channels = torch.from_numpy(frames).T
    check_finite(channels, f"{path}, from sample {start} on,")
    return channels


def _truncated(path: Path) -> InputError:
    return InputError(f"{path} is truncated: it ends before its header says; copy it again")
