"""Reads the sound of M4A files and of videos, which libsndfile cannot, with PyAV."""

from __future__ import annotations

import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ..options import ReadOptions
from .headers import is_cut_matroska

SUFFIXES = (".m4a", ".aac", ".mp4", ".mov", ".mkv", ".webm")
# The decoded sound may be this much shorter than its header says, since codecs add padding.
_SLACK_SECONDS = 0.25
# Time stamps are rounded, in Matroska to milliseconds, so they can be off by this much.
_ROUNDING_SECONDS = 0.002
_SAMPLE_BYTES = 4


class DecodedSound:
    """The first sound track of a file; or all its tracks as channels, if each is one microphone."""

    def __init__(self, path: Path, options: ReadOptions, is_alone: bool) -> None:
        with _opened(path) as container:
            starts = [float((x.start_time or 0) * x.time_base) for x in container.streams.audio]
        if not starts:
            raise InputError(f"{path} has no sound track, or is truncated; check that it plays")
        self._tracks = [first := _Track(path, 0, options)]
        self.notes = []
        if len(starts) > 1 and is_alone and first.is_mono:
            self._tracks += [_Track(path, k, options, first.rate) for k in range(1, len(starts))]
            for track, start in zip(self._tracks, starts, strict=True):
                track.delay = round((start - min(starts)) * first.rate)
            self.notes.append(f"read each of the {len(starts)} sound tracks of {path} as a channel")
        elif len(starts) > 1:
            self.notes.append(f"read the first of the {len(starts)} sound tracks of {path}")
        if gaps := sorted(gap for track in self._tracks for gap in track.gaps):
            self.notes.append(
                f"{path} lacks {sum(seconds for _, seconds in gaps):.2f} s of sound in "
                f"{len(gaps)} gap(s), the first at {gaps[0][0]:.2f} s; silence keeps the time there"
            )
        if changes := sorted(change for track in self._tracks for change in track.changes):
            self.notes.append(
                f"{path} changes its channels or its rate at {changes[0]:.2f} s, and was read "
                "throughout as it begins; one mixing may not hold on both sides of that"
            )
        self.rate = first.rate
        self.channels = len(self._tracks) if self._tracks[1:] else first.channels
        self.length = max(track.delay + track.length for track in self._tracks)
        self.is_truncated = is_cut_matroska(path) or any(x.is_truncated for x in self._tracks)

    def frames(self, start: int, stop: int) -> np.ndarray:
        """The samples in this range, as (samples, channels)."""
        parts = [track.frames(start, stop) for track in self._tracks]
        return np.stack([part.mean(1) for part in parts], 1) if parts[1:] else parts[0]


class _Track:
    """One sound track, decoded once to a temporary file, since seeking in it is not exact."""

    def __init__(
        self, path: Path, index: int, options: ReadOptions, rate: int | None = None
    ) -> None:
        import av  # slow to import

        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        self.rate = self.channels = self.length = self.delay = 0
        #: Whether all its channels are the same, as when one microphone is saved in stereo.
        self.is_mono = True
        #: The start and the length of each gap, in seconds.
        self.gaps: list[tuple[float, float]] = []
        #: The times, in seconds, at which the number of channels or the rate changes.
        self.changes: list[float] = []
        with _opened(path) as container:
            stream = container.streams.audio[index]
            # Raw AAC has no header and no time stamps, so FFmpeg only guesses them.
            is_raw, frames = container.format.name == "aac", container.decode(stream)
            timed = ((frame, 0.0) for frame in frames) if is_raw else _with_gaps(frames)
            # A resampler takes frames of one form only.
            for _, run in groupby(timed, lambda each: _form(each[0])):
                self.changes += [self.length / self.rate] if self.rate else []
                as_floats = av.AudioResampler("flt", rate=self.rate or rate)
                for decoded, missing in chain(run, [(None, 0.0)]):  # None flushes it.
                    if missing and self.rate:
                        self.gaps.append((self.length / self.rate, missing))
                        self.length += round(missing * self.rate)
                    for frame in as_floats.resample(decoded):
                        self._append(frame, path, options)
            is_declared = stream.duration and not is_raw
            declared = float(stream.duration * stream.time_base) if is_declared else 0.0
        self.is_truncated = self.length < (declared - _SLACK_SECONDS) * self.rate

    def _append(self, frame: Any, path: Path, options: ReadOptions) -> None:
        samples = frame.to_ndarray().reshape(frame.samples, -1)
        self.rate, self.channels = frame.sample_rate, self.channels or samples.shape[1]
        options.check_limit("samples", (self.length + frame.samples) * self.channels, path)
        if samples.shape[1] != self.channels:
            if 1 not in (samples.shape[1], self.channels):
                raise InputError(
                    f"{path} changes from {self.channels} channels to {samples.shape[1]} at "
                    f"{self.length / self.rate:.2f} s; cut it there"
                )
            samples = samples.mean(1, keepdims=True).repeat(self.channels, 1)
        self.is_mono = self.is_mono and np.allclose(samples, samples[:, :1], atol=1e-3)
        # A seek beyond the end leaves zeros, which fill any gap.
        self._spool.seek(self.length * self.channels * _SAMPLE_BYTES)
        self._spool.write(samples.tobytes())
        self.length += frame.samples

    def frames(self, start: int, stop: int) -> np.ndarray:
        """The samples (samples, channels) in this range, with silence beyond the track's ends."""
        samples = np.zeros((stop - start, self.channels), np.float32)
        self._spool.seek(max(start - self.delay, 0) * self.channels * _SAMPLE_BYTES)
        self._spool.readinto(samples[max(self.delay - start, 0) :].data)
        return samples


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import av  # slow to import

    # FFmpeg would otherwise follow a playlist in the file to other files or to the network.
    formats = {"format_whitelist": "mov,mp4,m4a,aac,matroska,webm"}
    with (
        path.open("rb") as file,
        av.open(file, "r", options=formats, metadata_errors="replace") as container,
    ):
        yield container


def _form(frame: Any) -> tuple[str, str, int]:
    return frame.format.name, frame.layout.name, frame.sample_rate


def _with_gaps(frames: Iterator[Any]) -> Iterator[tuple[Any, float]]:
    """Yields each frame, and the seconds that are missing before it.

    Time stamps can jitter or drift, so a frame must be late both after the last one and overall.
    """
    last_end = total_end = None
    for frame in frames:
        duration, missing = frame.samples / frame.sample_rate, 0.0
        time = frame.time if frame.time is not None else last_end or 0.0
        if last_end is None or total_end is None:
            total_end = time
        elif (late := time - max(last_end, total_end)) > max(duration / 2, _ROUNDING_SECONDS):
            whole_frames = round(late / duration) * duration
            missing = whole_frames if abs(late - whole_frames) < _ROUNDING_SECONDS else late
        last_end, total_end = time + duration, total_end + missing + duration
        yield frame, missing
