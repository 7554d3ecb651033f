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

import numpy as np
from PIL import Image

from ..._core.memory import check_memory
from ...errors import InputError
from ..mixtures import reading
from ..options import ReadOptions
from .picture import ORIENTATION_TAG, Picture, Stack, is_display_table, upright
from .tiff import read_tiff
from .tiff_style import describe_tiff, write_tiff

_SUFFIXES = {
    "PNG": ".png",
    "JPEG": ".jpg",
    "MPO": ".jpg",
    "BMP": ".bmp",
    "WEBP": ".webp",
    "PPM": ".png",
}
_PNG_DEPTH_BYTE, _PNG_HEADER_BYTES = 24, 33
_TIFF_MARKS = (b"II", b"MM")
_PNG_COLOUR_CHUNKS = (b"sRGB", b"gAMA", b"cHRM")
_MAX_EXIF_BYTES = 65_000  # The most that JPEG can hold.
_INCH, _CENTIMETRE = 2, 3  # These are TIFF's codes for the units of resolution.
_FINEST_DPI = 2**16  # The highest that JPEG can hold.


def decode(path: Path, options: ReadOptions, is_alone: bool = True) -> Picture:
    """Decodes an image file. `is_alone` is False if other files of its set are read with it."""
    with reading(path, "an image"):
        with path.open("rb") as file:
            head = file.read(32)
        if head[:2] in _TIFF_MARKS:
            return read_tiff(path, options, is_alone)
        page, suffix, stack = _single_page(path, head, options)
    return Picture.from_pixels(page[None, None], suffix, stack, path)


def encode(pixels: np.ndarray, stack: Stack, path: Path) -> None:
    """Writes (channels, planes, H, W, 1 to 4). Only TIFF holds more than one plane."""
    if path.suffix in (".tif", ".tiff"):
        write_tiff(pixels, stack, path)
        return
    page = np.ascontiguousarray(pixels[0, 0, ..., 0] if pixels.shape[-1] == 1 else pixels[0, 0])
    dpi, profile = _dots_per_inch(stack), stack.profile_for(pixels.shape[-1])
    if path.suffix == ".png":
        import imagecodecs

        png = bytes(imagecodecs.png_encode(page, level=2))
        chunks = _png_chunks(dpi, profile, stack.exif) + stack.colour_chunks
        path.write_bytes(png[:_PNG_HEADER_BYTES] + chunks + png[_PNG_HEADER_BYTES:])
    else:
        given: dict[str, Any] = {"dpi": dpi, "icc_profile": profile, "exif": stack.exif}
        extra = {name: value for name, value in given.items() if value}
        Image.fromarray(page).save(path, quality=95, subsampling=0, lossless=True, **extra)


def describe(path: Path) -> str:
    """The shape and the kind of a file's pixels as they are stored, from its header."""
    with path.open("rb") as file:
        is_tiff = file.read(2) in _TIFF_MARKS
    if is_tiff:
        return describe_tiff(path)
    with _own_pixel_limit(), Image.open(path) as image:
        return f"{image.height}×{image.width} {image.mode}"


@contextmanager
def _own_pixel_limit() -> Iterator[None]:
    """Disables Pillow's pixel limit, which would override the one that the user can raise."""
    limit = Image.MAX_IMAGE_PIXELS
    Image.MAX_IMAGE_PIXELS = None
    try:
        yield
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _single_page(path: Path, head: bytes, options: ReadOptions) -> tuple[np.ndarray, str, Stack]:
    with (
        _own_pixel_limit(),
        Image.open(path, formats=["PNG", "JPEG", "BMP", "WEBP", "PPM"]) as image,
    ):
        options.check_limit("pixels", image.width * image.height, path)
        check_memory(12 * image.width * image.height * len(image.getbands()), path)
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; save its frames as files, or as one TIFF")
        if image.format == "PNG" and head[_PNG_DEPTH_BYTE] == 16:
            import imagecodecs

            pixels = imagecodecs.png_decode(path.read_bytes())
        elif image.mode == "I":  # a PGM of 16 bits
            pixels = np.asarray(image).astype(np.uint16)
        elif image.mode == "F" or _shows_intensities(image):
            pixels = np.asarray(image)
        else:
            is_grey = image.mode in ("1", "L", "LA")
            mode = ("L" if is_grey else "RGB") + ("A" if image.has_transparency_data else "")
            pixels = np.asarray(image.convert(mode))
        exif = image.getexif()
        orientation = exif.pop(ORIENTATION_TAG, 1)
        stack = _resolution(image, is_turned=orientation in (5, 6, 7, 8))._replace(
            profile=image.info.get("icc_profile"),
            colour_chunks=_colour_chunks(path) if image.format == "PNG" else b"",
            exif=_pack_exif(exif),
        )
        return upright(np.atleast_3d(pixels), orientation), _SUFFIXES[str(image.format)], stack


def _shows_intensities(image: Image.Image) -> bool:
    if image.mode != "P" or image.has_transparency_data:
        return False
    return is_display_table(np.reshape(image.getpalette() or [], (-1, 3)), np.asarray(image))


def _pack_exif(exif: Image.Exif) -> bytes:
    """The EXIF bytes without the thumbnail, which shows the mixture.

    Damaged entries are skipped.
    """
    try:
        packed = exif.tobytes() if exif else b""
    except Exception:
        return b""
    return packed if len(packed) < _MAX_EXIF_BYTES else b""


def _colour_chunks(path: Path) -> bytes:
    kept = b""
    with path.open("rb") as file:
        file.seek(_PNG_HEADER_BYTES)
        while (head := file.read(8))[4:] not in (b"IDAT", b""):
            content = file.read(int.from_bytes(head[:4]) + 4)  # This includes the chunk's checksum.
            kept += head + content if head[4:] in _PNG_COLOUR_CHUNKS else b""
    return kept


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


def _png_chunks(dpi: tuple[float, float] | None, profile: bytes | None, exif: bytes) -> bytes:
    chunks = []
    if dpi:
        dots_a_metre = (round(each / 0.0254) for each in dpi)
        chunks.append(b"pHYs" + struct.pack(">IIB", *dots_a_metre, 1))
    if profile:
        chunks.append(b"iCCP" + b"ICC Profile\0\0" + zlib.compress(profile))
    if exif:
        chunks.append(b"eXIf" + exif.removeprefix(b"Exif\0\0"))
    return b"".join(
        struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        for chunk in chunks
    )
