"""Image files to and from arrays, with no bits dropped.

Pillow holds colour in 8 bits only, so TIFF goes through tifffile and deep PNG through imagecodecs.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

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
_PNG_DEPTH_BYTE = 24


def decode(path: Path, options: ReadOptions) -> Picture:
    with reading(path, "an image"):
        with path.open("rb") as file:
            head = file.read(32)
        if head[:2] in (b"II", b"MM"):
            return read_tiff(path, options)
        page, suffix = _single_page(path, head, options)
    pixels, notes = without_alpha(page, path)
    return Picture(pixels[None, None], suffix, notes)


def encode(pixels: np.ndarray, stack: Stack, path: Path) -> None:
    """Writes (channels, planes, H, W, 1 or 3). Only TIFF holds more than one plane."""
    if path.suffix in (".tif", ".tiff"):
        write_tiff(pixels, stack, path)
        return
    page = np.ascontiguousarray(pixels[0, 0, ..., 0] if pixels.shape[-1] == 1 else pixels[0, 0])
    if path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(page, level=2))
    else:
        Image.fromarray(page).save(path, quality=95, subsampling=0, lossless=True)


@contextmanager
def _own_pixel_limit() -> Iterator[None]:
    """Pillow's limit would overrule the one that the user can raise."""
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _single_page(path: Path, head: bytes, options: ReadOptions) -> tuple[np.ndarray, str]:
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
        return upright(np.atleast_3d(pixels), orientation), _SUFFIXES[str(image.format)]
