"""Image files as mixtures, in units of their type's full scale."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._core.progress import progress
from ..._core.sampling import ENOUGH_SAMPLES, thinning_stride
from ..._core.tensors import finite_range
from ..._imaging.resampling import aligned
from ...errors import InputError
from ..mixtures import Mixtures, size_text
from ..options import ReadOptions
from .codec import decode, describe, encode
from .false_colours import false_colours, intensities
from .picture import Picture, Stack, full_scale
from .pixels import as_pixels, as_planes, linear_light, srgb_curve, to_grey, type_range

_STRAY_FRACTION, _SAMPLES_FOR_RANGE = 0.002, 200_000
# A rebuilt image is clipped if it leaves its type's range by less than this fraction, and otherwise
# rescaled.
_CLIPPED_RANGE = 0.02
# The suffixes of world files, which georeference an image of the same stem.
_WORLD_FILES = (".tfw", ".pgw", ".jgw", ".wld", ".prj")
_IF_INTERLEAVED = "; if the pages show N channels in turn, add --interleaved N"
READ_AS_GREY = "some images are grey, so all are read as grey"


class _Original(NamedTuple):
    """How an input file was stored."""

    path: Path
    dtype: np.dtype
    suffix: str
    stack: Stack
    colours: int
    alpha: np.ndarray | None
    #: (channels, 1 or 3): the false colours of grey channels.
    tints: Tensor | None = None

    @classmethod
    def from_picture(cls, picture: Picture, path: Path) -> _Original:
        is_named_right = path.suffix.lower().replace("jpeg", "jpg").startswith(picture.suffix)
        suffix = path.suffix.lower() if is_named_right else picture.suffix
        pixels = picture.pixels
        return cls(path, pixels.dtype, suffix, picture.stack, pixels.shape[-1], picture.alpha)


class ImageFiles(Mixtures):
    kind = "images"
    suffixes = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".webp")
    colours: int

    def __init__(
        self, paths: Sequence[Path], options: ReadOptions, is_one_channel: bool = False
    ) -> None:
        super().__init__(paths, options)
        files = []
        self.originals: list[_Original] = []
        for path in progress(paths, "reading"):
            picture = self._read(path)
            planes = as_planes(picture.pixels, path, options.allow_nan, picture.stack.nodata)
            if picture.stack.mask is not None:
                planes.masked_fill_(torch.from_numpy(~picture.stack.mask), torch.nan)
                self.notes.append(f"left out the pixels that the mask page of {path} excludes")
            files.append(planes)
            self.originals.append(_Original.from_picture(picture, path))
        self.dtypes = [each.dtype for each in self.originals]
        deepest = max(self.originals, key=lambda each: each.dtype.itemsize)
        self.dtype = deepest.dtype
        self.suffix = deepest.suffix
        stacks = [each.stack for each in self.originals]
        self.stack = next((stack for stack in stacks if stack.resolution or stack.axes), stacks[0])
        gaps = [stack.nodata for stack in (deepest.stack, *stacks) if stack.nodata is not None]
        self.has_mask_page = any(stack.mask is not None for stack in stacks)
        self.has_gaps = bool(gaps) or self.has_mask_page
        if gaps:
            self.stack = self.stack._replace(nodata=gaps[0])
            self.notes.append(f"left out the pixels that are marked as missing, by {gaps[0]:g}")
        if len({file.shape[1] for file in files}) > 1:
            counts = ", ".join(f"{p} has {x.shape[1]}" for p, x in zip(paths, files, strict=True))
            raise InputError(f"unequal numbers of planes: {counts}; save the same slices of each")
        if len(set(map(full_scale, self.dtypes))) > 1:
            self.notes.append(
                f"the files hold {', '.join(dtype.name for dtype in self.dtypes)}, and the "
                "report's mixing is in each type's full scale; --units input gives leaks in counts"
            )

        is_lone_colour_image = [(len(file), file.shape[2]) for file in files] == [(1, 3)]
        self.colours_are_channels = is_lone_colour_image and not is_one_channel
        if self.colours_are_channels:
            files = [files[0].transpose(0, 2)]
        elif options.false_colours and (tints := false_colours(files)):
            self.notes.append("the channels are in false colours, so their intensities are read")
            files = list(map(intensities, files, tints))
            self.originals = [
                o._replace(tints=t) for o, t in zip(self.originals, tints, strict=True)
            ]
        elif len({file.shape[2] for file in files}) > 1:
            self.notes.append(READ_AS_GREY)
            files = [to_grey(file) for file in files]
        self.colours = files[0].shape[2]
        stacked = self._stack([file.flatten(1, 2) for file in files], sample_dims=2)
        self.images = linear_light(stacked) if options.srgb else stacked

    def _read(self, path: Path) -> Picture:
        picture = decode(path, self.options, is_alone=len(self.paths) == 1)
        if self.options.interleaved is not None:
            picture = picture.deinterleaved(self.options.interleaved, path)
        pixels, stack = picture.pixels, picture.stack
        self.notes += picture.notes
        if len(self.paths) == 1 and len(pixels) == pixels.shape[-1] == 1 and len(stack.axes) == 1:
            # ImageJ calls the planes of any plain stack slices.
            self.options.check_limit("channels", pixels.shape[1], path)
            self.notes.append(
                f"{path} has no axis of channels, so its {stack.axes} axis serves{_IF_INTERLEAVED}"
            )
            order = stack.order.replace(stack.axes, "C")
            flat = stack._replace(axes="", shape=(), order=order, channel_axis=stack.axes)
            return picture._replace(pixels=pixels.swapaxes(0, 1), stack=flat, alpha=None)
        if stack.axes:
            sizes = zip(stack.shape, stack.axes, strict=True)
            # Q stands for an axis that the file does not name.
            planes = " × ".join(f"{n} {axis}".removesuffix(" Q") for n, axis in sizes)
            self.notes.append(f"{path}: read {len(pixels)} channel(s), each of {planes} planes")
        elif len(pixels) > 1:
            size = size_text(pixels.shape[2:4])
            hint = _IF_INTERLEAVED if stack.channel_axis == "Q" and len(pixels) > 3 else ""
            self.notes.append(f"{path}: read {len(pixels)} channels of {size}{hint}")
        return picture

    @property
    def aliases(self) -> list[set[str]]:
        aliases = super().aliases
        described = [channel for each in self.originals for channel in each.stack.channels]
        if len(described) == len(aliases):
            for names, channel in zip(aliases, described, strict=True):
                names.update([str(channel["Name"])] if "Name" in channel else [])
        return aliases

    @property
    def scales(self) -> list[float]:
        return [full_scale(dtype) for dtype in self._channel_dtypes]

    @property
    def _channel_dtypes(self) -> list[np.dtype]:
        return [
            dtype
            for dtype, count in zip(self.dtypes, self.groups, strict=True)
            for _ in range(count)
        ]

    def load(self) -> Tensor:
        return self.images.squeeze(1)

    def excerpt(self, keeps_frame: bool = False) -> Tensor:
        """A bounded, evenly spread sample of the planes of a stack."""
        if not self.stack.axes:
            return self.load()
        planes = self.images.unflatten(1, (-1, self.colours))
        count = planes.shape[1]
        wanted = min(max(2 * ENOUGH_SAMPLES // planes[0, 0].numel(), 3), count)
        chosen = planes[:, (2 * torch.arange(wanted) + 1) * count // (2 * wanted)]
        if keeps_frame:
            return chosen.flatten(1, 2)
        # The planes form one tall image, since `separate` would take separate planes for colours.
        return chosen.transpose(1, 2).flatten(2, 3).squeeze(1)

    def _downsample(self, whole: Tensor) -> Tensor:
        """A downsampled copy for previews. For a stack, it is the middle plane."""
        planes = super()._downsample(whole)
        if not self.stack.axes:
            return planes
        planes = planes.reshape(len(planes), -1, self.colours, *planes.shape[-2:])
        return planes[:, planes.shape[1] // 2].squeeze(1)

    def align(self, motion: Tensor) -> None:
        self.images = aligned(self.images, motion)
        place = self.originals[0].stack.place
        self.originals = [o._replace(stack=o.stack._replace(place=place)) for o in self.originals]

    def write_sources(
        self, unmixing: Tensor, folder: Path, units: Sequence[int] | None = None
    ) -> None:
        sources = progress(self._sources(unmixing), "writing", len(unmixing))
        for index, (name, source) in enumerate(sources):
            if units is None:
                self._write_source(self._stretch(source, unmixing, index), None, folder / name)
                continue
            self._note_clipping(source, self._channel_dtypes[units[index]], name)
            self._write_source(source, units[index], folder / name)

    def preview_sources(self, unmixing: Tensor) -> Tensor:
        sources = super().preview_sources(unmixing)
        if self.optics.curves is None:
            return sources
        return torch.stack([self._stretch(x, unmixing, n) for n, x in enumerate(sources)])

    def _stretch(self, source: Tensor, unmixing: Tensor, index: int) -> Tensor:
        """Stretches a source to the range 0 to 1 in place.

        Linear light looks dark, so a curve is applied.
        """
        curves = self.optics.curves
        if curves is None:
            low, high = finite_range(source)
            return source.sub_(low).div_((high - low).clamp(min=1e-30))
        fractions = torch.linalg.pinv(unmixing)[:, index].abs() / (
            curves.light[:, -1] - curves.light[:, 0]
        )
        channel = int(fractions.argmax())
        black, white = float(curves.low[channel]), float(curves.high[channel])
        darkest, lightest = curves.light[channel, [0, -1]].tolist()
        # The curve is steep near black, so one stray dark pixel would wash the picture out.
        sample = source.flatten()[:: thinning_stride(source.numel(), _SAMPLES_FOR_RANGE)]
        low, high = sample.nanquantile(sample.new_tensor([_STRAY_FRACTION, 1 - _STRAY_FRACTION]))
        light = source.sub_(low).div_((high - low).clamp(min=1e-30)).clamp_(0, 1)
        stored = curves.to_stored(light.mul_(lightest - darkest).add_(darkest), channel)
        return stored.sub_(black).div_(white - black)

    def write_as_read(self, stem: Path) -> None:
        """Writes a single channel with the tones and the type of its input file."""
        self._write_source(self.images, 0, stem)

    def holds_only_light(self, unmixing: Tensor) -> bool:
        # The bands of a map have offsets, from the atmosphere or from their calibration.
        is_map = self.has_gaps or bool(self.stack.place)
        return not is_map and super().holds_only_light(unmixing)

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        below, above = (0.0, 0.0) if self._holds_measurements else self._overshoot(projection)
        for (name, images), original in zip(self._rebuilt(projection), self.originals, strict=True):
            if self._holds_measurements:
                self._note_clipping(images, original.dtype, name)
            self._write_like(original, images.add_(below).div_(1 + below + above), folder / name)

    @property
    def _holds_measurements(self) -> bool:
        """Whether the values are likely to be counts, whose scale must be kept."""
        return self.has_gaps or self.suffix.startswith(".tif") or self.dtype.itemsize > 1

    def _overshoot(self, projection: Tensor) -> tuple[float, float]:
        """How far the rebuilt pictures leave their range at each end, if too far to clip."""
        below, above = 0.0, 0.0
        for (_, images), dtype in zip(self._rebuilt(projection), self.dtypes, strict=True):
            (least, most), (low, high) = finite_range(images), type_range(dtype)
            below, above = max(below, low - float(least)), max(above, float(most) - high)
        if below + above <= _CLIPPED_RANGE:
            return 0.0, 0.0
        self.notes.append(
            f"scaled the range {-below:.2f} to {1 + above:.2f} down, so that none clips"
        )
        return below, above

    def _note_clipping(self, images: Tensor, dtype: np.dtype, name: str) -> None:
        least, most = type_range(dtype)
        slack = 0.5 / full_scale(dtype)
        if clipped := int(((images < least - slack) | (images > most + slack)).sum()):
            self.notes.append(
                f"clipped {clipped / images.numel():.2%} of {name}, which {dtype} cannot hold"
            )

    def _write_source(self, image: Tensor, channel: int | None, stem: Path) -> None:
        """Writes one source. With a `channel`, it has that channel's type and units."""
        dtype = self.dtype if channel is None else self._channel_dtypes[channel]
        stack = self._add_mask(
            self.stack.of_a_source(channel if len(self.paths) == 1 else None), image
        )
        pixels = as_pixels(self._stored_planes(image), dtype, stack.nodata)
        suffix = self.suffix if pixels.shape[:2] == (1, 1) or self.suffix == ".tiff" else ".tif"
        encode(pixels, stack, stem.with_suffix(suffix))
        _copy_world_files(self.paths[0], stem)

    def _write_like(self, original: _Original, images: Tensor, stem: Path) -> None:
        planes = self._stored_planes(images)
        planes = planes.transpose(0, 2) if self.colours_are_channels else planes
        if original.tints is not None:
            planes = planes * original.tints[:, None, :, None, None]
        stack = self._add_mask(original.stack, images)
        if self.has_gaps and stack.nodata is None and stack.mask is None:
            stack = stack._replace(nodata=np.nan if original.dtype.kind == "f" else 0)
        pixels = as_pixels(planes, original.dtype, stack.nodata)
        if pixels.shape[-1] < original.colours:
            pixels = pixels.repeat(original.colours, -1)
        if original.alpha is not None:
            height, width = pixels.shape[2:4]
            pixels = np.concatenate([pixels, original.alpha[:, :, :height, :width]], -1)
        path = stem.with_suffix(original.suffix)
        encode(pixels, stack, path)
        _copy_world_files(original.path, stem)
        before, after = describe(original.path), describe(path)
        if before != after:
            self.notes.append(f"{path.name} is stored as {after}, but {original.path} as {before}")

    def _add_mask(self, stack: Stack, images: Tensor) -> Stack:
        """Gives the metadata a mask of the pixels that are known, if an input had one."""
        if not self.has_mask_page:
            return stack
        return stack._replace(mask=images.isfinite().flatten(0, -3).all(0).numpy())

    def _stored_planes(self, images: Tensor) -> Tensor:
        planes = images.reshape(len(images), -1, self.colours, *images.shape[-2:])
        return srgb_curve(planes) if self.options.srgb else planes


def _copy_world_files(image: Path, stem: Path) -> None:
    for suffix in _WORLD_FILES:
        if image.with_suffix(suffix).is_file():
            shutil.copyfile(image.with_suffix(suffix), stem.with_suffix(suffix))


def read_grey(path: Path) -> Tensor:
    """The first plane of an image file, as (H, W) from 0 to 1."""
    return to_grey(read_colours(path))[0]


def read_colours(path: Path) -> Tensor:
    """The first plane of an image file, as (1 or 3, H, W) from 0 to 1."""
    return as_planes(decode(path, ReadOptions()).pixels[:1, :1], path)[0, 0]
