"""Image files to and from arrays, with no bits dropped.

Pillow holds colour in 8 bits only, so TIFF goes through tifffile and deep PNG through imagecodecs.
"""

from __future__ import annotations

import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from .._core.memory import check_memory
from ..errors import InputError
from .mixtures import reading
from .options import ReadOptions
from .picture import ORIENTATION_TAG, Picture, Stack, upright, without_alpha
from .tiff import read_tiff, write_tiff

_SUFFIXES = {"PNG": ".png", "JPEG": ".jpg", "MPO": ".jpg", "BMP": ".bmp", "WEBP": ".webp"}
_PNG_DEPTH_BYTE, _PNG_HEADER_BYTES = 24, 33
_INCH, _CENTIMETRE = 2, 3  # TIFF's codes
_FINEST_DPI = 2**16  # that JPEG holds


def decode(path: Path, options: ReadOptions) -> Picture:
    with reading(path, "an image"):
        with path.open("rb") as file:
            head = file.read(32)
        if head[:2] in (b"II", b"MM"):
            return read_tiff(path, options)
        page, suffix, stack = _single_page(path, head, options)
    pixels, notes = without_alpha(page, path)
    return Picture(pixels[None, None], suffix, notes, stack)


def encode(pixels: np.ndarray, stack: Stack, path: Path) -> None:
    """Writes (channels, planes, H, W, 1 or 3). Only TIFF holds more than one plane."""
    if path.suffix in (".tif", ".tiff"):
        write_tiff(pixels, stack, path)
        return
    page = np.ascontiguousarray(pixels[0, 0, ..., 0] if pixels.shape[-1] == 1 else pixels[0, 0])
    dpi = _dots_per_inch(stack)
    if path.suffix == ".png":
        png = bytes(imagecodecs.png_encode(page, level=2))
        path.write_bytes(png if dpi is None else _with_resolution(png, dpi))
    else:
        extra: dict[str, Any] = {} if dpi is None else {"dpi": dpi}
        Image.fromarray(page).save(path, quality=95, subsampling=0, lossless=True, **extra)


@contextmanager
def _own_pixel_limit() -> Iterator[None]:
    """Pillow's limit would overrule the one that the user can raise."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _single_page(path: Path, head: bytes, options: ReadOptions) -> tuple[np.ndarray, str, Stack]:
    with _own_pixel_limit(), Image.open(path, formats=["PNG", "JPEG", "BMP", "WEBP"]) as image:
        options.check_limit("pixels", image.width * image.height, path)
        check_memory(12 * image.width * image.height * len(image.getbands()), path)
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; save its frames as files, or as one TIFF")
        if image.format == "PNG" and head[_PNG_DEPTH_BYTE] == 16:
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            is_grey = image.mode in ("1", "L", "LA")
            mode = ("L" if is_grey else "RGB") + ("A" if image.has_transparency_data else "")
            pixels = np.asarray(image.convert(mode))
        orientation = image.getexif().get(ORIENTATION_TAG, 1)
        page = upright(np.atleast_3d(pixels), orientation)
        return (
            page,
            _SUFFIXES[str(image.format)],
            _resolution(image, is_turned=orientation in (5, 6, 7, 8)),
        )


def _resolution(image: Image.Image, is_turned: bool) -> Stack:
    across, down = (float(each) for each in image.info.get("dpi", (0, 0)))
    if not (0 < across < _FINEST_DPI and 0 < down < _FINEST_DPI):
        return Stack()
    return Stack(resolution=(down, across) if is_turned else (across, down), unit=_INCH)


def _dots_per_inch(stack: Stack) -> tuple[float, float] | None:
    factor = {_INCH: 1.0, _CENTIMETRE: 2.54}.get(stack.unit or 0)
    if factor is None or stack.resolution is None or max(stack.resolution) * factor >= _FINEST_DPI:
        return None
    return stack.resolution[0] * factor, stack.resolution[1] * factor


def _with_resolution(png: bytes, dpi: tuple[float, float]) -> bytes:
    """Adds a pHYs chunk, in dots a metre, after the header."""
    chunk = b"pHYs" + struct.pack(">IIB", *(round(each / 0.0254) for each in dpi), 1)
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return png[:_PNG_HEADER_BYTES] + framed + png[_PNG_HEADER_BYTES:]
