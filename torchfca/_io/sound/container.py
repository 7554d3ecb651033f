"""Reads the sound of M4A files and of videos, which libsndfile cannot, with PyAV."""

from __future__ import annotations

import tempfile
import weakref
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..options import ReadOptions

SUFFIXES = (".m4a", ".aac", ".mp4", ".mov", ".mkv", ".webm")
# The decoded sound may be this much shorter than its header says, since codecs add padding.
_SLACK_SECONDS = 0.25


class DecodedSound:
    """The first sound track of a file.

    It is decoded once, to a temporary file, since seeking in a container is not exact to the
    sample.
    """

    def __init__(self, path: Path, options: ReadOptions) -> None:
        import av  # slow to import

        self._spool = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._spool.close)
        self.rate = self.channels = self.length = 0
        # FFmpeg would otherwise follow a playlist in the file to other files or to the network.
        formats = {"format_whitelist": "mov,mp4,m4a,aac,matroska,webm"}
        with path.open("rb") as file, av.open(file, "r", options=formats) as container:
            self.tracks = len(container.streams.audio)
            if not self.tracks:
                raise InputError(f"{path} has no sound track, or is truncated; check that it plays")
            track = container.streams.audio[0]
            as_floats = av.AudioResampler("flt")
            for decoded in container.decode(track):
                for frame in as_floats.resample(decoded):
                    self.rate = frame.sample_rate
                    self.channels = len(frame.layout.channels)
                    self.length += frame.samples
                    options.check_limit("samples", self.length * self.channels, path)
                    self._spool.write(frame.to_ndarray().tobytes())
            # Raw AAC has no header, so its duration is only a guess.
            is_declared = track.duration and track.time_base and container.format.name != "aac"
            declared = float((track.duration or 0) * (track.time_base or 0)) if is_declared else 0.0
        self.is_truncated = self.length < (declared - _SLACK_SECONDS) * self.rate

    def frames(self, start: int, stop: int) -> np.ndarray:
        """The samples in this range, as (samples, channels)."""
        frame_bytes = np.dtype(np.float32).itemsize * self.channels
        self._spool.seek(start * frame_bytes)
        content = self._spool.read((stop - start) * frame_bytes)
        return np.frombuffer(content, np.float32).reshape(-1, self.channels)
