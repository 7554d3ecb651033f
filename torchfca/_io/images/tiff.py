"""Reads TIFF files according to the axes that they declare."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..._core.memory import check_memory
from ...errors import InputError
from ..options import ReadOptions
from .picture import ORIENTATION_TAG, Picture, full_scale, is_display_table, upright
from .tiff_style import open_tiff, read_style

_DAMAGE = ("invalid offset", "corrupted", "missing", "failed to")


def read_tiff(path: Path, options: ReadOptions, is_alone: bool) -> Picture:
    is_member = _is_member(path, is_alone)
    with _damage_raises(), open_tiff(path, without_ome=is_member) as tiff:
        page = tiff.pages.first
        options.check_limit("pixels", page.imagewidth * page.imagelength, path)
        series = tiff.series[0]
        if _is_stack(tiff):
            return _stack(tiff, path, options)
        options.check_limit("channels", len(tiff.pages), path)
        if tiff.is_imagej and (tiff.imagej_metadata or {}).get("images", 1) > len(tiff.pages):
            raise ValueError("it has fewer planes than its header says")
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced] or pages  # Thumbnails are left out.
        masks = [page for page in pages if _is_mask(page)]
        pages = [page for page in pages if not _is_mask(page)]
        if not pages:  # A mask that is given alone is a picture.
            pages, masks = masks, []
        for page in pages:
            options.check_limit("pixels", page.imagewidth * page.imagelength, path)
            options.check_limit("channels", page.samplesperpixel * page.imagedepth, path)
        check_memory(12 * sum(page.size for page in pages), path)
        if len(pages) == 1 and series.size > pages[0].size:  # only its first plane has a header
            arrays = [(plane, page) for plane in series.asarray().reshape(-1, *page.shape)]
        else:
            arrays = [(page.asarray(), page) for page in pages]
        is_measured = tiff.is_imagej or tiff.is_ome or is_member
        images = [
            image for array, page in arrays for image in _colours(array, page, is_measured, path)
        ]
        if len({image.shape for image in images}) > 1:
            raise InputError(f"{path} has pages of unequal sizes; save them as separate files")
        style, pixels = read_style(tiff), np.stack(images)
        if masks:
            orientation = pages[0].tags.valueof(ORIENTATION_TAG, 1)
            known = [upright(mask.asarray() != 0, orientation) for mask in masks]
            style = style._replace(mask=np.all(known, 0).reshape(pixels.shape[1:3]))
        if is_member and not is_alone and len(pages) > 1:  # each member is one channel
            style = style._replace(axes="Z", shape=(len(pixels),))
            return Picture.from_pixels(pixels[None], ".tif", style, path)
        if len(arrays) == 1:
            has_bands = len(images) > 1
            order = page.axes.replace("S", "C") if has_bands else page.axes
            style = style._replace(order=order, channel_axis="S")
        elif style.kind == "plain":
            style = style._replace(channel_axis="Q")
        return Picture.from_pixels(pixels[:, None], ".tif", style, path)


def _is_mask(page: Any) -> bool:
    return bool(page.is_mask or page.photometric == tifffile.PHOTOMETRIC.MASK)


def _is_member(path: Path, is_alone: bool) -> bool:
    """Whether to read only the file's own pages, though it is part of an OME set of files."""
    with tifffile.TiffFile(path) as tiff:
        header = tiff.ome_metadata or ""
    names = set(re.findall(r'FileName="([^"]+)"', header))
    is_whole = all((path.parent / name).exists() for name in names)
    return "BinaryOnly" in header or (len(names) > 1 and not (is_alone and is_whole))


def _is_stack(tiff: tifffile.TiffFile) -> bool:
    """Whether the file names axes beyond those of one picture. Q and I stand for unnamed ones."""
    kind, axes = tiff.series[0].kind, set(tiff.series[0].axes)
    is_named = tiff.is_imagej or (kind != "uniform" and not axes & set("QI"))
    return is_named and kind != "generic" and bool(axes - set("YXS"))


def _stack(tiff: tifffile.TiffFile, path: Path, options: ReadOptions) -> Picture:
    """Reads a stack with the C axis as channels and all others as planes, without colour tables."""
    series, page = tiff.series[0], tiff.pages.first
    options.check_limit("samples", series.size, path)
    check_memory(12 * series.size, path)
    array, axes, notes = series.asarray(), series.axes, []
    if tiff.is_imagej:
        array, axes = _in_imagej_order(array, axes, tiff.imagej_metadata or {})
    stored_axes = axes
    if len(tiff.series) > 1:
        notes.append(f"read only the first of the {len(tiff.series)} images in {path}")
    has_colours = page.photometric == tifffile.PHOTOMETRIC.RGB and page.samplesperpixel <= 4
    if "C" not in axes and not has_colours:
        axes = axes.replace("S", "C")  # the samples of a pixel are bands
    style = read_style(tiff)._replace(order=axes, channel_axis="C" if axes == stored_axes else "S")
    for axis in set("CS") - set(axes):
        array, axes = array[..., None], axes + axis
    others = "".join(axis for axis in axes if axis not in "CYXS")
    array = array.transpose([axes.index(axis) for axis in f"C{others}YXS"])
    shape = array.shape[1:-3]
    planes = array.reshape(len(array), math.prod(shape), *array.shape[-3:])
    picture = Picture.from_pixels(planes, ".tif", style._replace(axes=others, shape=shape), path)
    return picture._replace(notes=notes + picture.notes)


def _in_imagej_order(
    array: np.ndarray, axes: str, metadata: dict[str, Any]
) -> tuple[np.ndarray, str]:
    """Follows the `order` of the pages, fastest axis first, which an older tifffile ignores."""
    order = str(metadata.get("order", "")).upper().removeprefix("XY")
    if sorted(order) != sorted("CZT"):
        return array, axes
    of_pages = "".join(axis for axis in reversed(order) if axis in axes)
    stored = of_pages + axes[len(of_pages) :]
    return array.reshape([array.shape[axes.index(axis)] for axis in stored]), stored


def _colours(array: np.ndarray, page: Any, is_measured: bool, path: Path) -> list[np.ndarray]:
    """Reads a page as images (H, W, 1 to 4). A microscope's colour table is not applied."""
    pixels = np.moveaxis(array, 0, -1) if page.axes[0] in "SZ" else np.atleast_3d(array)
    pixels = upright(pixels, page.tags.valueof(ORIENTATION_TAG, 1))
    kind, scale = page.photometric.name, full_scale(pixels.dtype)
    if kind == "PALETTE" and not is_measured and page.bitspersample <= 8:
        colours, indices = (page.colormap.T >> 8).astype(np.uint8), pixels[..., 0].astype(np.uint8)
        if not is_display_table(colours, indices):
            return [colours[indices]]
    if pixels.dtype == bool:
        pixels, scale = pixels.astype(np.uint8) * 255, 255.0
    elif pixels.dtype.kind == "u":
        scale = 2**page.bitspersample - 1
    if kind == "SEPARATED":
        light = (1 - pixels[..., :3] / scale) * (scale - pixels[..., 3:4])
        return [(light.round() if scale > 1 else light).astype(pixels.dtype)]
    if kind == "MINISWHITE" and not is_measured and pixels.shape[-1] <= 2:
        return [(scale - pixels[..., :1]).astype(pixels.dtype)]
    is_colour = kind == "RGB" or (kind == "YCBCR" and page.compression.name == "JPEG")
    if not is_colour and kind not in ("MINISBLACK", "MINISWHITE", "PALETTE", "MASK"):
        raise InputError(f"{path} is in the {kind} colour space; save it as RGB or grey")
    extra = pixels[..., 3 if is_colour else 1 :]
    # An extra sample is dropped if it is marked as alpha, or if it is constant padding.
    if extra.shape[-1] == 1 and (
        any(page.extrasamples) or (is_colour and extra.min() == extra.max())
    ):
        return [pixels if any(page.extrasamples) else pixels[..., :3]]
    return np.split(pixels, pixels.shape[-1], -1) if extra.size else [pixels]


@contextmanager
def _damage_raises() -> Iterator[None]:
    """Raises tifffile's logged errors, since it would return only the readable pages."""

    def refuse(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if record.levelno >= logging.ERROR or any(sign in message for sign in _DAMAGE):
            raise ValueError(message)
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
