"""TIFF files, read by their own axes and written back with them."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._core.memory import check_memory
from ..errors import InputError
from .options import ReadOptions
from .picture import ORIENTATION_TAG, Picture, Stack, full_scale, upright, without_alpha

_IMAGEJ_SCALES = ("unit", "spacing", "finterval", "fps", "tunit", "yunit", "zunit")
_DAMAGE = ("invalid offset", "corrupted", "missing", "failed to")
_OME_SCALES = ("PhysicalSize", "TimeIncrement")


def read_tiff(path: Path, options: ReadOptions) -> Picture:
    with _damage_raises(), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        options.check_limit("pixels", page.imagewidth * page.imagelength, path)
        series = tiff.series[0]
        if _is_stack(tiff):
            return _stack(tiff, path, options)
        options.check_limit("channels", len(tiff.pages), path)
        if tiff.is_imagej and (tiff.imagej_metadata or {}).get("images", 1) > len(tiff.pages):
            raise ValueError("it has fewer planes than its header says")
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced] or pages  # not thumbnails
        for page in pages:
            options.check_limit("pixels", page.imagewidth * page.imagelength, path)
            options.check_limit("channels", page.samplesperpixel * page.imagedepth, path)
        check_memory(12 * sum(page.size for page in pages), path)
        if len(pages) == 1 and series.size > pages[0].size:  # only its first plane has a header
            arrays = [(plane, page) for plane in series.asarray().reshape(-1, *page.shape)]
        else:
            arrays = [(page.asarray(), page) for page in pages]
        is_measured = tiff.is_imagej or tiff.is_ome
        images = [
            image for array, page in arrays for image in _colours(array, page, is_measured, path)
        ]
        if len({image.shape for image in images}) > 1:
            raise InputError(f"{path} has pages of unequal sizes; save them as separate files")
        pixels, notes = without_alpha(np.stack(images), path)
        return Picture(pixels[:, None], ".tif", notes, _style(tiff, "", ()))


def _is_stack(tiff: tifffile.TiffFile) -> bool:
    """Whether the file names axes beyond those of one picture. Q and I stand for unnamed ones."""
    kind, axes = tiff.series[0].kind, set(tiff.series[0].axes)
    is_named = tiff.is_imagej or (kind != "uniform" and not axes & set("QI"))
    return is_named and kind != "generic" and bool(axes - set("YXS"))


def _stack(tiff: tifffile.TiffFile, path: Path, options: ReadOptions) -> Picture:
    """C gives the channels, and all other axes the planes. No colour table is applied."""
    series, page = tiff.series[0], tiff.pages.first
    options.check_limit("samples", series.size, path)
    check_memory(12 * series.size, path)
    array, axes, notes = series.asarray(), series.axes, []
    if len(tiff.series) > 1:
        notes.append(f"read only the first of the {len(tiff.series)} images in {path}")
    has_colours = page.photometric == tifffile.PHOTOMETRIC.RGB and page.samplesperpixel <= 4
    if "C" not in axes and not has_colours:
        axes = axes.replace("S", "C")  # the samples of a pixel are bands
    for axis in set("CS") - set(axes):
        array, axes = array[..., None], axes + axis
    others = "".join(axis for axis in axes if axis not in "CYXS")
    array = array.transpose([axes.index(axis) for axis in f"C{others}YXS"])
    shape = array.shape[1:-3]
    planes = array.reshape(len(array), math.prod(shape), *array.shape[-3:])
    pixels, more = without_alpha(planes, path)
    return Picture(pixels, ".tif", notes + more, _style(tiff, others, shape))


def _style(tiff: tifffile.TiffFile, axes: str, shape: tuple[int, ...]) -> Stack:
    page, kind, scales = tiff.pages.first, "plain", {}
    if tiff.is_imagej:
        stored = tiff.imagej_metadata or {}
        kind, scales = "imagej", {key: stored[key] for key in _IMAGEJ_SCALES if key in stored}
    elif tiff.is_ome:
        images = tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"]
        stored = (images[0] if isinstance(images, list) else images)["Pixels"]
        kind, scales = "ome", {key: stored[key] for key in stored if key.startswith(_OME_SCALES)}
    has_size = "XResolution" in page.tags and all(0 < each < 2**32 for each in page.resolution)
    return Stack(
        kind, axes, shape, page.resolution if has_size else None, page.resolutionunit, scales
    )


def write_tiff(pixels: np.ndarray, stack: Stack, path: Path) -> None:
    """Writes (channels, planes, H, W, 1 or 3)."""
    # ImageJ knows only this order of the axes.
    array = np.moveaxis(
        pixels.reshape(len(pixels), *stack.shape, *pixels.shape[2:]), 0, len(stack.shape)
    )
    axes = f"{stack.axes}{'Q' if stack.kind == 'plain' and not stack.axes else 'C'}YXS"
    kept = [index for index, axis in enumerate(axes) if axis in "YX" or array.shape[index] > 1]
    is_grey = pixels.shape[-1] == 1
    suits_imagej = array.dtype.char in ("BHhf" if is_grey else "B") and stack.axes in "TZ"
    tifffile.imwrite(
        path,
        array.reshape([array.shape[index] for index in kept]),
        imagej=stack.kind == "imagej" and suits_imagej,
        ome=stack.kind == "ome",
        photometric="minisblack" if is_grey else "rgb",
        resolution=stack.resolution,
        resolutionunit=stack.unit if stack.resolution else None,
        metadata={"axes": "".join(axes[index] for index in kept), **stack.scales},
    )


def _colours(array: np.ndarray, page: Any, is_measured: bool, path: Path) -> list[np.ndarray]:
    """A page as images (H, W, 1 to 4). A microscope's colour table is only for display."""
    pixels = np.moveaxis(array, 0, -1) if page.axes[0] in "SZ" else np.atleast_3d(array)
    pixels = upright(pixels, page.tags.valueof(ORIENTATION_TAG, 1))
    kind, scale = page.photometric.name, full_scale(pixels.dtype)
    if kind == "PALETTE" and not is_measured and page.bitspersample <= 8:
        return [(page.colormap.T[pixels[..., 0].astype(np.uint8)] >> 8).astype(np.uint8)]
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
    if not is_colour and kind not in ("MINISBLACK", "MINISWHITE", "PALETTE"):
        raise InputError(f"{path} is in the {kind} colour space; save it as RGB or grey")
    extra = pixels[..., 3 if is_colour else 1 :]
    # One more sample is transparency if it is marked so, or mere padding if it is constant.
    if extra.shape[-1] == 1 and (
        any(page.extrasamples) or (is_colour and extra.min() == extra.max())
    ):
        return [pixels if any(page.extrasamples) else pixels[..., :3]]
    return np.split(pixels, pixels.shape[-1], -1) if extra.size else [pixels]


@contextmanager
def _damage_raises() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and would go on with the ones before it."""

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
