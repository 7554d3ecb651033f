"""Reads a TIFF's metadata, and writes new pixels with the same metadata."""

from __future__ import annotations

import logging
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .picture import Stack, Tag

_IMAGEJ_SCALES = ("unit", "spacing", "finterval", "fps", "tunit", "yunit", "zunit")
_IMAGEJ_DISPLAY = ("mode", "Labels", "LUTs", "Ranges", "Info")
_OME_SCALES = ("PhysicalSize", "TimeIncrement")
_OME_CHANNEL = ("Name", "Color", "Fluor", "EmissionWavelength", "ExcitationWavelength")
# GeoTIFF's scale, tie points, transformation and keys, and a satellite's camera model.
_PLACE_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_BANDS_TAG, _NODATA_TAG, _PROFILE_TAG = 42112, 42113, 34675


def open_tiff(path: Path, without_ome: bool) -> tifffile.TiffFile:
    return tifffile.TiffFile(path, is_ome=False) if without_ome else tifffile.TiffFile(path)


def read_style(tiff: tifffile.TiffFile) -> Stack:
    """Reads all the metadata except the axes."""
    page = tiff.pages.first
    has_size = "XResolution" in page.tags and all(0 < each < 2**32 for each in page.resolution)
    style = Stack(
        resolution=page.resolution if has_size else None,
        unit=page.resolutionunit,
        profile=page.tags.valueof(_PROFILE_TAG),
        place=_copy_tags(page, *_PLACE_TAGS),
        bands=_copy_tags(page, _BANDS_TAG),
    )
    with suppress(TypeError, ValueError):  # if it is absent, or no number
        style = style._replace(nodata=float(page.tags.valueof(_NODATA_TAG)))
    if tiff.is_imagej:
        stored = tiff.imagej_metadata or {}
        scales, display = _those(stored, _IMAGEJ_SCALES), _those(stored, _IMAGEJ_DISPLAY)
        return style._replace(kind="imagej", scales=scales, display=display)
    if tiff.is_ome:
        image = _as_list(tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"])[0]
        stored = image["Pixels"]
        channels = (_those(each, _OME_CHANNEL) for each in _as_list(stored.get("Channel", [])))
        scales = _those(stored, _OME_SCALES)
        return style._replace(kind="ome", scales=scales, channels=tuple(channels))
    return style


def write_tiff(pixels: np.ndarray, stack: Stack, path: Path) -> None:
    """Writes (channels, planes, H, W, 1 to 4)."""
    array, axes = _in_stored_order(pixels, stack)
    colours = pixels.shape[-1]
    is_grey = colours < 3
    suits_imagej = array.dtype.char in ("BHhf" if is_grey else "B") and set(stack.axes) <= set("TZ")
    is_imagej = stack.kind == "imagej" and suits_imagej
    metadata = {"axes": axes, **stack.scales, **stack.display}
    if is_imagej and (declared := _as_imagej_declares(axes)) != axes:
        sequence = [axes.index(axis) for axis in declared]
        metadata["axes"] = declared
        # ImageJ follows no other order than its usual one and zct.
        if axes.startswith(("TCZY", "CZY")):
            array = array.reshape([array.shape[index] for index in sequence])
            metadata["order"] = "zct"
        else:
            array = array.transpose(sequence)
    if len(stack.channels) == len(pixels):
        metadata["Channel"] = list(stack.channels)
    tags = [*stack.place, *stack.bands]
    if stack.nodata is not None:
        tags.append((_NODATA_TAG, tifffile.DATATYPE.ASCII, 0, f"{stack.nodata:.17g}", True))
    tifffile.imwrite(
        path,
        array,
        imagej=is_imagej,
        ome=stack.kind == "ome",
        photometric="minisblack" if is_grey else "rgb",
        planarconfig=None if "S" not in axes else "contig" if axes[-1] == "S" else "separate",
        extrasamples=["unassalpha"] if colours in (2, 4) else None,
        resolution=stack.resolution,
        resolutionunit=stack.unit if stack.resolution else None,
        iccprofile=stack.profile_for(colours),
        extratags=tags,
        metadata=None if stack.mask is not None and stack.kind == "plain" else metadata,
    )
    if stack.mask is not None and stack.kind == "plain":
        mask_page: dict[str, Any] = {"photometric": "mask", "subfiletype": tifffile.FILETYPE.MASK}
        tifffile.imwrite(path, stack.mask, append=True, metadata=None, **mask_page)


def describe_tiff(path: Path) -> str:
    # tifffile would warn that the other files of an OME set are missing.
    logging.disable(logging.WARNING)
    try:
        with tifffile.TiffFile(path) as tiff:
            series, page = tiff.series[0], tiff.pages.first
            kind = tifffile.PHOTOMETRIC(page.photometric).name.replace("YCBCR", "RGB")
            return f"{'×'.join(map(str, series.shape))} {series.dtype} {kind}"
    finally:
        logging.disable(logging.NOTSET)


def _in_stored_order(pixels: np.ndarray, stack: Stack) -> tuple[np.ndarray, str]:
    """The pixels without their axes of length 1, and the names of the others."""
    array = pixels.reshape(len(pixels), *stack.shape, *pixels.shape[2:])
    axes = f"C{stack.axes}YXS"
    kept = [axis for axis, size in zip(axes, array.shape, strict=True) if size > 1 or axis in "YX"]
    is_as_read = set(kept) <= set(stack.order)
    usual = f"{stack.axes}CYXS"
    order = "".join(axis for axis in (stack.order if is_as_read else usual) if axis in kept)
    array = array.reshape([array.shape[axes.index(axis)] for axis in kept])
    name = stack.channel_axis if is_as_read or stack.channel_axis != "S" else "C"
    array = array.transpose([kept.index(axis) for axis in order])
    if stack.is_interleaved and order.startswith(f"{stack.axes}C"):
        return array.reshape(-1, *array.shape[2:]), order.replace("C", "")
    return array, order.replace("C", name)


def _as_imagej_declares(axes: str) -> str:
    """The axes, with those of the pages in the one order that an ImageJ header can list."""
    of_pages = "".join(axis for axis in "TZC" if axis in axes)
    return of_pages + "".join(axis for axis in axes if axis not in of_pages)


def _copy_tags(page: Any, *codes: int) -> tuple[Tag, ...]:
    tags = (page.tags[code] for code in codes if code in page.tags)
    return tuple(
        (tag.code, tag.dtype, tag.count, tag.value.encode(), True)
        if isinstance(tag.value, str)
        else (tag.code, tag.dtype, tag.count, tag.value, True)
        for tag in tags
    )


def _those(stored: dict[str, Any], starts: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in stored.items() if key.startswith(starts)}


def _as_list(element: Any) -> list[Any]:
    """Wraps a single parsed XML element in a list, as several would be."""
    return element if isinstance(element, list) else [element]
