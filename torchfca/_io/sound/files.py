"""Sound files as mixtures. They stream in blocks, so their length costs time but no memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

import soundfile
import torch
from torch import Tensor

from ..._audio.stream import Stream, padded
from ..._core.stft import window_of
from ..._core.tensors import mix
from ...errors import InputError
from ..mixtures import Mixtures, rebuilt
from ..options import ReadOptions
from .codec import Recording
from .container import SUFFIXES

Blocks = Callable[[], Iterator[Tensor]]

_SKETCHED_FRAMES = 500
_PEAK = 0.9  # This leaves room for the overshoot of lossy codecs.
_DEPTHS = {
    "PCM_U8": 8,
    "PCM_S8": 8,
    "PCM_16": 16,
    "PCM_24": 24,
    "PCM_32": 32,
    "FLOAT": 33,
    "DOUBLE": 64,
}


class _Output(NamedTuple):
    like: Recording  # The input file whose format it takes.
    channels: int
    length: int


class SoundFiles(Mixtures):
    kind = "sound"
    suffixes = (".wav", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", *SUFFIXES)

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        recordings = [Recording(path, options, is_alone=len(paths) == 1) for path in paths]
        self.recordings = recordings
        self.groups = [each.channels for each in recordings]
        options.check_limit("channels", sum(self.groups), paths[-1])
        # All files are resampled to the lowest rate, since only the common band is a mixture of the
        # same sources.
        self.rate = min(each.rate for each in recordings)
        for each in recordings:
            if each.rate != self.rate:
                self.notes.append(f"resampled {each.path} from {each.rate} to {self.rate} Hz")
            self.notes += each.notes
        self.lengths = [each.length * self.rate // each.rate for each in recordings]
        if options.crop or not options.allow_unequal_lengths:
            self.equalize_lengths()
        self.model = max(recordings, key=lambda each: _DEPTHS.get(each.subtype, 0))
        self.dtype = "float64" if self.model.subtype in ("PCM_32", "DOUBLE") else "float32"
        self._preview: Tensor | None = None

    def equalize_lengths(self) -> None:
        is_resampled = any(each.rate != self.rate for each in self.recordings)
        shapes = [(length,) for length in self.lengths]
        self.lengths = [*self._common_shape(shapes, slack=int(is_resampled))] * len(shapes)

    def stream(self, device: torch.device | str = "cpu") -> Stream:
        readers = [
            padded(partial(each.read, rate=self.rate, dtype=self.dtype), length)
            for each, length in zip(self.recordings, self.lengths, strict=True)
        ]
        return Stream(
            lambda start, stop: torch.cat([read(start, stop) for read in readers]).to(device),
            [n for n, count in zip(self.lengths, self.groups, strict=True) for _ in range(count)],
            shows_progress=True,
        )

    def load(self) -> Tensor:
        return torch.cat(list(self._blocks("reading")), 1)

    def excerpt(self, keeps_frame: bool = False) -> Tensor:
        return self.load() if keeps_frame else self.stream().excerpt()

    def preview(self) -> Tensor:
        """Complex spectra (p, frequencies, times), which mix as the channels do."""
        if self._preview is None:
            for _ in self._blocks("reading"):
                pass
        assert self._preview is not None
        return self._preview

    def preview_sources(self, unmixing: Tensor) -> Tensor:
        """The sources' preview. It ignores any tone curves, which cannot be applied to spectra."""
        return mix(unmixing, self.preview())

    def preview_rebuilt(self, projection: Tensor) -> Tensor:
        return self.preview_sources(projection)

    def write_sources(
        self, unmixing: Tensor, folder: Path, units: Sequence[int] | None = None
    ) -> None:
        if units is None:
            unmixing = unmixing * _PEAK / self._peaks(unmixing).clamp(min=1e-30)[:, None]
        self.write_source_blocks(self._mix_blocks(unmixing), len(unmixing), folder)

    def _peaks(self, unmixing: Tensor) -> Tensor:
        peaks = unmixing.new_zeros(len(unmixing))
        for block in self._blocks("measuring"):
            torch.maximum(peaks, mix(unmixing, self._linear(block)).abs_().amax(1), out=peaks)
        return peaks

    def holds_only_light(self, unmixing: Tensor) -> bool:
        return False

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        means = projection.new_zeros(len(projection))
        for block in self._blocks("measuring"):
            means += self._linear(block).sum(1, dtype=means.dtype) / max(self.lengths)

        def blocks() -> Iterator[Tensor]:
            for block in self._blocks("writing"):
                yield self.optics.restored(rebuilt(projection, self._linear(block), means))

        self.write_rebuilt_blocks(blocks, folder)

    def write_source_blocks(
        self, blocks: Blocks, count: int, folder: Path, length: int | None = None
    ) -> Tensor:
        """Writes source blocks at their own level, or lower if they would clip.

        Returns their preview.
        """
        output = _Output(self.model, 1, length or max(self.lengths))
        return self._write(blocks, [output] * count, folder / "source")

    def write_rebuilt_blocks(self, blocks: Blocks, folder: Path) -> Tensor:
        for number, each in enumerate(self.recordings, 1):
            if each.has_markers:
                self.notes.append(
                    f"rebuilt_{number} lacks the markers and time code of {each.path}"
                )
        outputs = list(map(_Output, self.recordings, self.groups, self.lengths))
        return self._write(blocks, outputs, folder / "rebuilt")

    def _mix_blocks(self, matrix: Tensor) -> Blocks:
        return lambda: (mix(matrix, self._linear(block)) for block in self._blocks("writing"))

    def _linear(self, block: Tensor) -> Tensor:
        if self.optics.blur is not None:
            raise InputError(f"only images have a blur, but {self.paths[0]} holds sound")
        return self.optics.corrected(block)

    def _write(self, blocks: Blocks, outputs: list[_Output], stem: Path) -> Tensor:
        if any(each.like.is_written_lossily for each in outputs):
            self.notes.append("the input's codec is lossy; --lossless writes FLAC instead")
        # Clipping is rare, so a second pass is cheaper than measuring first.
        preview, peak = self._write_once(blocks(), outputs, stem)
        if peak > 1 and any(each.like.subtype not in ("FLOAT", "DOUBLE") for each in outputs):
            self.notes.append(f"turned the result down by {peak / _PEAK:.2f}, so that none clips")
            self._write_once((block * (_PEAK / peak) for block in blocks()), outputs, stem)
        return preview

    def _write_once(
        self, blocks: Iterator[Tensor], outputs: list[_Output], stem: Path
    ) -> tuple[Tensor, float]:
        groups, lengths = [each.channels for each in outputs], [each.length for each in outputs]
        sketch, peak = _Sketch(sum(groups), max(self.lengths), self.rate), 0.0
        try:
            with ExitStack() as stack:
                files = [
                    stack.enter_context(each.like.create(f"{stem}_{n}", each.channels, self.rate))
                    for n, each in enumerate(outputs, 1)
                ]
                for block in blocks:
                    for file, part, length in zip(files, block.split(groups), lengths, strict=True):
                        wanted = part.T[: max(length - sketch.seen, 0)]
                        # Longer blocks overflow the Vorbis encoder's stack.
                        for piece in wanted.split(1 << 16):
                            file.write(piece.contiguous().numpy())
                    sketch.add(block)
                    peak = max(peak, float(block.abs().max()))
        # soundfile reports an incomplete write by a failed assertion.
        except (soundfile.LibsndfileError, AssertionError) as error:
            raise OSError(f"cannot write the sound files; is the disk full? {error}") from error
        return sketch.spectra(), peak

    def _blocks(self, activity: str) -> Iterator[Tensor]:
        stream = self.stream()
        sketch = _Sketch(sum(self.groups), stream.length, self.rate)
        for span in stream.spans(activity):
            block = stream.read(*span)
            sketch.add(block)
            yield block
        self._preview = sketch.spectra()


class _Sketch:
    """Keeps a fixed number of short frames from the blocks that pass, for a spectrogram."""

    def __init__(self, channels: int, length: int, rate: int) -> None:
        self.starts = torch.linspace(0, length - 1, _SKETCHED_FRAMES, dtype=torch.float64).long()
        # The frames are filled in place, since many small tensors would fragment the heap.
        self.frames = torch.zeros(channels, _SKETCHED_FRAMES, window_of(0.032, rate))
        self.seen = 0

    def add(self, block: Tensor) -> None:
        size, starts = self.frames.shape[2], self.starts - self.seen
        inside = (starts >= 0) & (starts < block.shape[1])
        firsts = starts[inside, None].clamp(max=block.shape[1] - size)
        self.frames[:, inside] = block[:, (firsts + torch.arange(size)).clamp(min=0)].float()
        self.seen += block.shape[1]

    def spectra(self) -> Tensor:
        return torch.fft.rfft(self.frames * torch.hann_window(self.frames.shape[2])).mT
