"""Sound files as mixtures. They stream in blocks, so their length costs time but no memory."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import soundfile
import torch
from torch import Tensor

from .._core.progress import progress
from .._core.tensors import mix
from .._statistics.sampling import ENOUGH_SAMPLES, SIGNAL_PIECE, select
from .mixtures import Mixtures
from .options import ReadOptions
from .sound_codec import Recording

_BLOCK_SAMPLES = 1 << 20  # over all channels
_PEAK = 0.9  # leaves room for the overshoot of lossy codecs
_DEPTHS = {
    "PCM_U8": 8,
    "PCM_S8": 8,
    "PCM_16": 16,
    "PCM_24": 24,
    "PCM_32": 32,
    "FLOAT": 33,
    "DOUBLE": 64,
}


class SoundFiles(Mixtures):
    kind = "sound"
    suffixes = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff")

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        self.recordings = recordings = [Recording(path, options) for path in paths]
        self.groups = [each.channels for each in recordings]
        options.check_limit("channels", sum(self.groups), paths[-1])
        # Only the band that all recordings hold can be a mixture of the same sources.
        self.rate = min(each.rate for each in recordings)
        for each in recordings:
            if each.rate != self.rate:
                self.notes.append(f"resampled {each.path} from {each.rate} to {self.rate} Hz")
            if each.is_length_guessed:
                self.notes.append(f"{each.path} has no length tag, so its end may be left out")
        lengths = [(each.length * self.rate // each.rate,) for each in recordings]
        is_resampled = any(each.rate != self.rate for each in recordings)
        (self.length,) = self._common_shape(lengths, slack=int(is_resampled))
        self.model = max(recordings, key=lambda each: _DEPTHS.get(each.subtype, 0))
        self.suffix = self.model.path.suffix.lower()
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
        for start in progress(range(0, self.length, size), activity):
            stop = min(start + size, self.length)
            block = torch.cat(
                [each.read(start, stop, self.rate, self.dtype) for each in self.recordings]
            )
            first, last = math.ceil(start / stride), math.ceil(stop / stride)
            thinned[:, first:last] = block[:, -start % stride :: stride]
            yield block
        self._preview = thinned
