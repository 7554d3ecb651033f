"""Resamples images under the motions that `align=True` finds."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import at_least_single


def aligned(images: Tensor, motion: Tensor, outside: float | None = None, order: int = 3) -> Tensor:
    """Resamples images (p, [C], H, W) into the first one's frame. NaN spreads only to neighbours.

    Beyond an image's edge the value is `outside`, or else that of the nearest pixel. It uses
    SciPy's cubic splines on the CPU, since PyTorch's bicubic filter displaces fine detail.
    """
    planes = at_least_single(images).numpy(force=True).reshape(len(images), -1, *images.shape[-2:])
    moved = np.empty_like(planes, order="C")
    for channel, matrix in enumerate(motion[:, :2].numpy(force=True)):
        for index, plane in enumerate(planes[channel]):
            moved[channel, index] = _resample(plane, matrix, outside, order)
    return torch.from_numpy(moved).view(images.shape).to(images.device, images.dtype)


def reversed_motion(motion: Tensor) -> Tensor:
    linear = torch.linalg.inv(motion[..., :2])
    return torch.cat([linear, -linear @ motion[..., 2:]], -1)


def filled(plane: np.ndarray) -> np.ndarray:
    """Fills each hole with the nearest valid value, so that a filter spreads no NaN and no step."""
    from scipy import ndimage  # slow to import

    holes = ~np.isfinite(plane)
    if holes.all() or not holes.any():
        return np.nan_to_num(plane, posinf=0, neginf=0) if holes.any() else plane
    nearest: np.ndarray = plane[tuple(ndimage.distance_transform_edt(holes, None, False, True))]
    return nearest


def _resample(
    plane: np.ndarray, matrix: np.ndarray, outside: float | None, order: int
) -> np.ndarray:
    from scipy import ndimage  # slow to import

    if np.array_equal(matrix, np.eye(2, 3)):
        return plane
    holes = ~np.isfinite(plane)
    if holes.all():
        return plane
    moved = ndimage.affine_transform(filled(plane), matrix, order=order, mode="nearest")
    if holes.any():
        moved[ndimage.affine_transform(holes.astype(np.float32), matrix, order=1) > 0] = np.nan
    if outside is not None:
        rows, columns = np.ogrid[: plane.shape[0], : plane.shape[1]]
        for (down, across, offset), side in zip(matrix, plane.shape, strict=True):
            moved[np.abs(down * rows + across * columns + offset - (side - 1) / 2) > side / 2] = (
                outside
            )
    return moved
