"""The pixels of an image file of any format, as they were stored."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

ORIENTATION_TAG = 274


class Stack(NamedTuple):
    """What a TIFF says of its planes and of its pixels' size, to be written back."""

    kind: str = "plain"  # or "imagej", or "ome"
    axes: str = ""  # such as "TZ"
    shape: tuple[int, ...] = ()
    resolution: tuple[float, float] | None = None
    unit: int | None = None
    scales: dict[str, Any] = {}  # noqa: RUF012, as it is never changed


class Picture(NamedTuple):
    pixels: np.ndarray  # upright, (channels, planes, H, W, 1 or 3)
    suffix: str  # of the format that the file really has
    notes: list[str]
    stack: Stack = Stack()


def full_scale(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def without_alpha(pixels: np.ndarray, path: Path) -> tuple[np.ndarray, list[str]]:
    """(..., 1 to 4) -> (..., 1 or 3), and a note if anything was transparent."""
    if pixels.shape[-1] not in (2, 4):
        return pixels, []
    is_opaque = pixels[..., -1].min() >= full_scale(pixels.dtype)
    return pixels[..., :-1], [] if is_opaque else [f"ignored the transparency of {path}"]


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::down, ::across]
