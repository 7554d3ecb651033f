"""Converts between a file's pixel values and tensors in units of their type's full scale."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._core.checks import check_finite
from ..._tiles.colour import LUMA_WEIGHTS
from ...errors import InputError
from ..mixtures import NAN_REMEDY
from .picture import full_scale


def to_grey(images: Tensor) -> Tensor:
    """(..., 1 or 3, H, W) -> (..., 1, H, W)."""
    if images.shape[-3] == 1:
        return images
    return (images * images.new_tensor(LUMA_WEIGHTS)[:, None, None]).sum(-3, keepdim=True)


def as_planes(
    pixels: np.ndarray, path: Path, allow_nan: bool = False, nodata: float | None = None
) -> Tensor:
    """Converts pixels to (channels, planes, 1 or 3, H, W), with NaN where they equal `nodata`."""
    pixels = np.moveaxis(pixels, -1, 2)
    # Testing a few rows first rules out most colour pictures quickly.
    if pixels.shape[2] == 3 and _is_grey(pixels[..., ::32, :]) and _is_grey(pixels):
        pixels = pixels[:, :, :1]
    if pixels.dtype.kind == "c":
        raise InputError(f"{path} holds complex values; save them as .npy")
    precision = np.float32 if _precision(pixels.dtype) == torch.float32 else np.float64
    planes = torch.from_numpy(pixels.astype(precision, order="C")).div_(full_scale(pixels.dtype))
    if nodata is not None:
        return planes.masked_fill_(torch.from_numpy(pixels == nodata), torch.nan)
    if not allow_nan:
        check_finite(planes.flatten(1, 2), str(path), NAN_REMEDY)
    return planes


def as_pixels(planes: Tensor, dtype: np.dtype, nodata: float | None = None) -> np.ndarray:
    """The inverse of `as_planes`. It clips, and may overwrite `planes`."""
    if dtype.kind != "f":
        # The largest 64-bit integer has no float, and would round up and overflow.
        beyond = 2.0 ** (8 * dtype.itemsize - (dtype.kind == "i"))
        counts = planes.to(_precision(dtype)).mul_(full_scale(dtype)).round_()
        planes = counts.clamp_(np.iinfo(dtype).min, min(full_scale(dtype), np.nextafter(beyond, 0)))
        if nodata is not None:  # A real value must not equal the no-data value.
            planes[planes == nodata] += 1 if nodata < full_scale(dtype) else -1
    if nodata is not None or dtype.kind != "f":
        planes = planes.nan_to_num(nodata or 0.0, torch.inf, -torch.inf)
    return planes.movedim(2, -1).numpy().astype(dtype, order="C")


def _is_grey(pixels: np.ndarray) -> bool:
    return bool((pixels[:, :, 1:] == pixels[:, :, :1]).all())


def type_range(dtype: np.dtype) -> tuple[float, float]:
    """The range of a pixel type, in units of its full scale."""
    if dtype.kind == "f":
        return -np.inf, np.inf
    return np.iinfo(dtype).min / full_scale(dtype), 1.0


def _precision(dtype: np.dtype) -> torch.dtype:
    return torch.float32 if np.can_cast(dtype, np.float32) else torch.float64


def linear_light(images: Tensor) -> Tensor:
    for plane in images.flatten(0, 1):  # a plane at a time bounds the memory
        plane.copy_(torch.where(plane <= 0.04045, plane / 12.92, ((plane + 0.055) / 1.055) ** 2.4))
    return images


def srgb_curve(light: Tensor) -> Tensor:
    return torch.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
