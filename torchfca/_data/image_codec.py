"""Image files to and from arrays, with no bits dropped.

Pillow holds colour in 8 bits only, so TIFF goes through tifffile and deep PNG through imagecodecs.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import imagecodecs
import numpy as np
import tifffile
from PIL import Image

from ..errors import InputError
from .mixtures import reading
from .options import ReadOptions

_SUFFIXES = {"PNG": ".png", "JPEG": ".jpg", "MPO": ".jpg", "BMP": ".bmp", "WEBP": ".webp"}
_ORIENTATION_TAG = 274
_PNG_DEPTH_BYTE = 24


class Decoded(NamedTuple):
    pages: list[np.ndarray]  # each upright, (H, W, 1 or 3)
    suffix: str  # of the format that the file really has
    had_transparency: bool


def decode(path: Path, options: ReadOptions) -> Decoded:
    with reading(path, "an image"):
        with path.open("rb") as file:
            head = file.read(32)
        if head[:2] in (b"II", b"MM"):
            pages, suffix = list(_tiff_pages(path, options)), ".tif"
        else:
            page, suffix = _single_page(path, head, options)
            pages = [page]
    alphas = [page[..., -1] for page in pages if page.shape[-1] in (2, 4)]
    transparent = any(alpha.min() < full_scale(alpha.dtype) for alpha in alphas)
    return Decoded(
        [page[..., : 3 if page.shape[-1] > 2 else 1] for page in pages], suffix, transparent
    )


def full_scale(dtype: np.dtype[Any]) -> float:
    return float(np.iinfo(dtype).max) if dtype.kind in "ui" else 1.0


def encode(pages: np.ndarray, path: Path) -> None:
    """Writes (pages, H, W, 1 or 3). Only TIFF holds more than one page."""
    is_grey = pages.shape[-1] == 1
    pages = np.ascontiguousarray(pages[..., 0] if is_grey else pages)
    suffix = path.suffix
    if suffix in (".tif", ".tiff"):
        photometric = "minisblack" if is_grey else "rgb"
        tifffile.imwrite(path, pages[0] if len(pages) == 1 else pages, photometric=photometric)
    elif suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(pages[0], level=2))
    else:
        Image.fromarray(pages[0]).save(path, quality=95, subsampling=0, lossless=True)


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
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; save its frames as files, or as one TIFF")
        if image.format == "PNG" and head[_PNG_DEPTH_BYTE] == 16:
            pixels = imagecodecs.png_decode(path.read_bytes())
        else:
            is_grey = image.mode in ("1", "L", "LA")
            mode = ("L" if is_grey else "RGB") + ("A" if image.has_transparency_data else "")
            pixels = np.asarray(image.convert(mode))
        orientation = image.getexif().get(_ORIENTATION_TAG, 1)
        return _upright(np.atleast_3d(pixels), orientation), _SUFFIXES[str(image.format)]


def _tiff_pages(path: Path, options: ReadOptions) -> Iterator[np.ndarray]:
    with _tiff_damage_raises(), tifffile.TiffFile(path) as tiff:
        options.check_limit("channels", len(tiff.pages), path)
        pages = [page.aspage() for page in tiff.pages]
        for page in pages:
            options.check_limit("pixels", page.imagewidth * page.imagelength, path)
            options.check_limit("channels", page.samplesperpixel * page.imagedepth, path)
        for page in pages:
            if page.is_reduced and len(pages) > 1:  # a thumbnail
                continue
            pixels = page.asarray()
            pixels = np.moveaxis(pixels, 0, -1) if page.axes[0] == "S" else np.atleast_3d(pixels)
            pixels = _upright(pixels, page.tags.valueof(_ORIENTATION_TAG, 1))
            yield from _tiff_colours(pixels, page, path)


def _tiff_colours(pixels: np.ndarray, page: Any, path: Path) -> list[np.ndarray]:
    kind, scale = page.photometric.name, full_scale(pixels.dtype)
    if pixels.dtype == bool:
        pixels, scale = pixels.astype(np.uint8) * 255, 255.0
    if kind == "PALETTE":
        return [(page.colormap.T[pixels[..., 0]] >> 8).astype(np.uint8)]
    if kind == "SEPARATED":
        light = (1 - pixels[..., :3] / scale) * (scale - pixels[..., 3:4])
        return [(light.round() if scale > 1 else light).astype(pixels.dtype)]
    if kind == "MINISWHITE":
        return [(scale - pixels[..., :1]).astype(pixels.dtype)]
    if kind == "MINISBLACK":
        has_alpha = pixels.shape[-1] == 2 and any(page.extrasamples)
        return [pixels] if has_alpha else np.split(pixels, pixels.shape[-1], -1)
    if kind == "RGB" or (kind == "YCBCR" and page.compression.name == "JPEG"):
        return [pixels[..., :4]]
    raise InputError(f"{path} is in the {kind} colour space; save it as RGB or grey")


@contextmanager
def _tiff_damage_raises() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and would go on with the ones before it."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or "invalid offset" in record.getMessage():
            raise ValueError(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    down = -1 if orientation in (3, 4, 7, 8) else 1
    across = -1 if orientation in (2, 3, 6, 7) else 1
    return pixels[::down, ::across]
