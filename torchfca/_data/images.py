"""Image files as mixtures: a file, a page or a colour plane to a channel, from 0 to 1."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_finite
from .._core.progress import progress
from .._core.tensors import finite_range
from .._result.motion import aligned
from ..errors import InputError
from .image_codec import decode, encode, full_scale
from .mixtures import NAN_REMEDY, Mixtures
from .options import ReadOptions

_LUMA = (0.299, 0.587, 0.114)


class ImageFiles(Mixtures):
    kind = "images"
    suffixes = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        files, depths = [], []
        for path in progress(paths, "reading"):
            decoded = decode(path, options)
            if decoded.had_transparency:
                self.notes.append(f"ignored the transparency of {path}")
            if len({page.shape for page in decoded.pages}) > 1:
                raise InputError(f"{path} has pages of unequal sizes; save them as separate files")
            files.append(_as_planes(decoded.pages, path, options.allow_nan))
            same_format = path.suffix.lower().replace("jpeg", "jpg").startswith(decoded.suffix)
            depths.append(
                (decoded.pages[0].dtype, path.suffix.lower() if same_format else decoded.suffix)
            )
        self.dtype, self.suffix = max(depths, key=lambda depth: depth[0].itemsize)

        self.planes_are_channels = [file.shape[:2] for file in files] == [(1, 3)]
        if self.planes_are_channels:
            files = [files[0].transpose(0, 1)]
        elif len({file.shape[1] for file in files}) > 1:
            self.notes.append("some images are grey, so all are read as grey")
            files = [to_grey(file) for file in files]
        stacked = self._stack(files, sample_dims=2)
        self.images = _linear_light(stacked) if options.srgb else stacked

    def load(self) -> Tensor:
        return self.images.squeeze(1)

    def align(self, motion: Tensor) -> None:
        self.images = aligned(self.images, motion)

    def write_sources(self, unmixing: Tensor, folder: Path) -> None:
        sources = progress(self._sources(unmixing), "writing", len(unmixing))
        for name, source in sources:
            low, high = finite_range(source)
            self._write(source.sub_(low).div_((high - low).clamp(min=1e-30)), folder / name)

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        low, high = 0.0, 1.0
        if self.dtype.kind != "f":
            for _, images in self._rebuilt(projection):
                low, high = min(low, float(images.min())), max(high, float(images.max()))
        if high - low > 1.02:
            self.notes.append(f"scaled the range {low:.2f} to {high:.2f} down, so that none clips")
        else:
            low, high = 0.0, 1.0
        for name, images in self._rebuilt(projection):
            pages = images[None] if self.planes_are_channels else images
            self._write(pages.sub_(low).div_(high - low), folder / name)

    def _write(self, pages: Tensor, stem: Path) -> None:
        pages = pages.reshape(len(pages), -1, *pages.shape[-2:])
        if self.options.srgb:
            pages = _srgb_curve(pages)
        if self.dtype.kind != "f":
            pages = (
                pages.clamp_(0, 1).to(_precision(self.dtype)).mul_(full_scale(self.dtype)).round_()
            )
        suffix = self.suffix if len(pages) == 1 else ".tif"
        encode(pages.movedim(1, -1).numpy().astype(self.dtype, order="C"), stem.with_suffix(suffix))


def read_grey(path: Path) -> Tensor:
    """The first page of an image file, as (H, W) from 0 to 1."""
    return to_grey(_as_planes(decode(path, ReadOptions()).pages[:1], path))[0, 0]


def to_grey(images: Tensor) -> Tensor:
    """(..., 1 or 3, H, W) -> (..., 1, H, W)."""
    if images.shape[-3] == 1:
        return images
    return (images * images.new_tensor(_LUMA)[:, None, None]).sum(-3, keepdim=True)


def _as_planes(pages: Iterable[np.ndarray], path: Path, allow_nan: bool = False) -> Tensor:
    pixels = np.stack([np.moveaxis(page, -1, 0) for page in pages])
    if pixels.shape[1] == 3 and (pixels[:, 1:] == pixels[:, :1]).all():
        pixels = pixels[:, :1]
    native = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    planes = torch.from_numpy(native).to(_precision(pixels.dtype)).div_(full_scale(pixels.dtype))
    if not allow_nan:
        check_finite(planes, str(path), NAN_REMEDY)
    return planes


def _precision(dtype: np.dtype) -> torch.dtype:
    return torch.float32 if np.can_cast(dtype, np.float32) else torch.float64


def _linear_light(images: Tensor) -> Tensor:
    for plane in images.flatten(0, 1):  # a plane at a time bounds the memory
        plane.copy_(torch.where(plane <= 0.04045, plane / 12.92, ((plane + 0.055) / 1.055) ** 2.4))
    return images


def _srgb_curve(light: Tensor) -> Tensor:
    return torch.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)
