"""The pixels of an image file of any format, as they were stored."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError

ORIENTATION_TAG = 274
# On a ramp of colours, the first and second differences are at most this many levels.
_MAX_STEP, _MAX_SECOND_DIFFERENCE = 16, 2
_MIN_RAMP_LENGTH, _SMOOTH_FRACTION = 16, 0.85


#: A TIFF tag, as tifffile writes it: code, type, count, value, and whether on the first page only.
Tag = tuple[int, int, int, Any, bool]


class Stack(NamedTuple):
    """An image file's metadata, which are written back with the results."""

    kind: str = "plain"  # or "imagej", or "ome"
    #: The axes of the planes, such as "TZ", and their sizes.
    axes: str = ""
    shape: tuple[int, ...] = ()
    resolution: tuple[float, float] | None = None
    unit: int | None = None
    #: ImageJ's or OME's sizes of a pixel and a step.
    scales: dict[str, Any] = {}  # noqa: RUF012, as it is never changed
    #: The order of all axes in a TIFF, with C for the channels, and the TIFF's own name for that
    #: axis.
    order: str = ""
    channel_axis: str = "C"
    #: OME's name, colour and wavelengths of each channel.
    channels: tuple[dict[str, Any], ...] = ()
    #: ImageJ's labels and colour tables, which apply only to the original channels.
    display: dict[str, Any] = {}  # noqa: RUF012
    #: An ICC colour profile, or PNG's simpler chunks on colour.
    profile: bytes | None = None
    colour_chunks: bytes = b""
    exif: bytes = b""
    #: A map's georeferencing tags, its band metadata, and its no-data value.
    place: tuple[Tag, ...] = ()
    bands: tuple[Tag, ...] = ()
    nodata: float | None = None
    #: (H, W): a TIFF's mask page, which is True where a pixel is known.
    mask: np.ndarray | None = None
    #: Whether the file holds the channels in turn along its one axis, without saying so.
    is_interleaved: bool = False

    def of_a_source(self, channel: int | None = None) -> Stack:
        """The metadata for a source, which describe no channel but its own."""
        own = () if channel is None else self.channels[channel : channel + 1]
        return self._replace(channels=own, display={}, bands=())

    def profile_for(self, colours: int) -> bytes | None:
        """The profile, if it suits pixels of this many colours, with or without transparency."""
        space = b"GRAY" if colours < 3 else b"RGB "
        return self.profile if self.profile and self.profile[16:20] == space else None


class Picture(NamedTuple):
    pixels: np.ndarray  # upright, (channels, planes, H, W, 1 or 3)
    suffix: str  # The suffix of the file's actual format.
    notes: list[str]
    stack: Stack = Stack()
    #: (channels, planes, H, W, 1)
    alpha: np.ndarray | None = None

    @classmethod
    def from_pixels(cls, pixels: np.ndarray, suffix: str, stack: Stack, path: Path) -> Picture:
        """Builds a picture from pixels whose last axis may end with an alpha channel."""
        if pixels.shape[-1] not in (2, 4):
            return cls(pixels, suffix, [], stack)
        alpha = pixels[..., -1:].copy()
        is_opaque = alpha.min() >= full_scale(pixels.dtype)
        notes = [] if is_opaque else [f"ignored the transparency of {path}"]
        return cls(pixels[..., :-1], suffix, notes, stack, alpha)

    def deinterleaved(self, channels: int, path: Path) -> Picture:
        """Reads pages that hold these many channels in turn."""
        pages = self.pixels.shape[0] * self.pixels.shape[1]
        if len(self.stack.axes) + (len(self.pixels) > 1) > 1 or self.stack.channels[1:]:
            raise InputError(f"{path} names its own axes; leave --interleaved out")
        if channels < 2 or pages % channels:
            raise InputError(
                f"{path} has {pages} page(s), which cannot hold {channels} channel(s) in turn; "
                "give --interleaved a divisor of that, from 2"
            )

        def by_channel(x: np.ndarray) -> np.ndarray:
            return x.reshape(-1, channels, *x.shape[2:]).swapaxes(0, 1)

        axis = self.stack.axes or ("Z" if self.stack.kind == "imagej" else "Q")
        stack = self.stack._replace(
            axes=axis,
            shape=(pages // channels,),
            order=f"{axis}CYXS",
            channel_axis=axis,
            is_interleaved=True,
        )
        alpha = None if self.alpha is None else by_channel(self.alpha)
        return self._replace(pixels=by_channel(self.pixels), stack=stack, alpha=alpha)


def full_scale(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def is_display_table(colours: np.ndarray, indices: np.ndarray) -> bool:
    """Whether a palette (entries, 3) of 8-bit colours only displays intensities in false colour.

    Such a table is a few smooth ramps. The palette of a picture jumps from entry to entry.
    """
    used = colours[int(indices.min()) : int(indices.max()) + 1].astype(int)
    if len(used) < _MIN_RAMP_LENGTH or (used == used[:, :1]).all():
        return False
    steps, second_differences = (abs(np.diff(used, order, axis=0)).max(1) for order in (1, 2))
    is_smooth = (steps[1:] <= _MAX_STEP) & (second_differences <= _MAX_SECOND_DIFFERENCE)
    return bool(is_smooth.mean() > _SMOOTH_FRACTION)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::down, ::across]
