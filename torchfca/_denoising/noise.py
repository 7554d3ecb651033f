"""The noise of the channels at every pixel: that of the sensor, and the error of JPEG."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.tensors import at_least_single, cosine_basis, mix
from .._imaging.block_spectra import SIDE, block_spectra, sampled_blocks
from .._imaging.jpeg_noise import jpeg_variances
from .._tiles.colour import RGB
from .camera_noise import excess_variances
from .sensor_noise import sensor_variances

# The noise is measured on at most this many blocks over all channels, but on this many in each.
_MAX_BLOCKS, _MIN_BLOCKS = 1 << 15, 512
# A block is clipped with this many pixels at a channel's brightest value, or at its darkest. Faint
# light leaves many pixels at the darkest value without any clipping.
_CLIPPED_PIXELS = 4, 62


class ChannelNoise(NamedTuple):
    """The noise of images (B, p, slices, C, H, W), in units of each channel's range.

    The C colours are decorrelated by a cosine transform, whose first plane is the luma.
    """

    darkest: Tensor  # (B, p)
    ranges: Tensor  # (B, p)
    sensor: Tensor  # (B, C, p, 2): the white noise's variance at the darkest and brightest value
    excess: Tensor | None = None  # (B, C, p, 15): what correlated noise adds, by frequency
    jpeg: Tensor | None = None  # (B, p, down, across): the luma's error in each 8×8 block

    def of(self, samples: slice) -> ChannelNoise:
        fields: list[Any] = [None if field is None else field[samples] for field in self]
        return ChannelNoise(*fields)

    def normalized(self, pixels: Tensor) -> Tensor:
        """Brings pixels (B, p, ...) to the range from 0 to 1."""
        shape = (*pixels.shape[:2], *[1] * (pixels.ndim - 2))
        return (at_least_single(pixels) - self.darkest.view(shape)) / self.ranges.view(shape)

    def variances(self, brightness: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The white noise (B, C, p, h, w) at these rows and columns, of brightness (B, p, h, w)."""
        in_the_dark, in_the_light = self.sensor[..., None, None].unbind(3)
        variances = in_the_dark.addcmul(in_the_light - in_the_dark, brightness[:, None]).relu()
        if self.jpeg is None:
            return variances
        down, across = (
            (index // SIDE).clamp(max=count - 1)
            for index, count in zip((rows, columns), self.jpeg.shape[2:], strict=True)
        )
        luma = variances[:, :1] + self.jpeg[:, None, :, down[:, None], across]
        return torch.cat([luma, variances[:, 1:]], 1)

    def levels(self, images: Tensor) -> Tensor:
        """The root mean square (B, p) of the noise in the images, in their own units."""
        brightness = self.normalized(_sample(images)).flatten(2).mean(2)
        in_the_dark, in_the_light = self.sensor.mean(1).unbind(2)
        variances = in_the_dark.lerp(in_the_light, brightness).relu()
        if self.excess is not None:
            variances = variances + self.excess.mean((1, 3))
        if self.jpeg is not None:
            variances = variances + self.jpeg.mean((2, 3)) / self.sensor.shape[1]
        return (variances + torch.finfo(variances.dtype).tiny).sqrt() * self.ranges

    def with_jpeg(self, images: Tensor) -> ChannelNoise:
        """Adds the error of JPEG in one set of single pictures. This waits for the device."""
        slices, colours, height, width = images.shape[2:]
        found = [jpeg_variances(each[0]) for each in images[0].detach()] if slices == 1 else []
        if all(variances is None for variances in found):
            return self
        none = self.ranges.new_zeros(height // SIDE, width // SIDE)
        variances = torch.stack([none if each is None else each for each in found])
        # The first plane of the cosine transform is √C times the colours' mean.
        return self._replace(jpeg=colours * variances / self.ranges[..., None, None] ** 2)


def given_noise(images: Tensor, deviations: Tensor | float) -> ChannelNoise:
    """White noise of these standard deviations (p,), in the units of the images."""
    darkest, ranges = channel_ranges(images)
    variances = (deviations / ranges).square()[:, None, :, None]
    return ChannelNoise(darkest, ranges, variances.expand(-1, images.shape[3], -1, 2))


def estimated_noise(images: Tensor, directions: Tensor, are_unmixed: bool) -> ChannelNoise:
    """Measures the noise in the combinations `directions` (B, r, p) of the channels.

    Correlated noise is sought only in colour images that `are_unmixed` already. In mixtures, each
    source's own would be taken for it, and then be amplified.
    """
    darkest, ranges = channel_ranges(images)
    blocks = ChannelNoise(darkest, ranges, ranges).normalized(_sample(images))  # (B, p, C, n, 8, 8)
    brightness = blocks.mean(2).flatten(-2)
    at_ends = (brightness >= 1).sum(-1), (brightness <= 0).sum(-1)
    is_clipped = (at_ends[0] >= _CLIPPED_PIXELS[0]) | (at_ends[1] >= _CLIPPED_PIXELS[1])
    is_constant = (at_ends[1] == SIDE**2).all(2, keepdim=True)
    is_fill = (brightness.amax(-1) == brightness.amin(-1)).all(1)
    is_usable = (~is_clipped | is_constant).all(1) & ~is_fill

    cosines = cosine_basis(images.shape[3], blocks).expand(*blocks.shape[:2], -1, -1)
    spectra, light = block_spectra(mix(cosines, blocks)).transpose(1, 2), brightness.mean(-1)
    sensor = sensor_variances(spectra, light, is_usable, directions * ranges[:, None])
    if not (are_unmixed and images.shape[3] == RGB):
        return ChannelNoise(darkest, ranges, sensor)
    return ChannelNoise(
        darkest, ranges, sensor, excess_variances(spectra, light, is_usable, sensor)
    )


def channel_ranges(images: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's darkest value and its range. A constant channel gets a range of 1."""
    axes, values = tuple(range(2, images.ndim)), images.detach()
    darkest, brightest = at_least_single(values.amin(axes)), at_least_single(values.amax(axes))
    return darkest, (brightest - darkest).where(brightest > darkest, 1.0)


def _sample(images: Tensor) -> Tensor:
    """(B, p, slices, C, H, W) -> evenly spread blocks (B, p, C, n, 8, 8)."""
    return sampled_blocks(images.transpose(2, 3), max(_MAX_BLOCKS // images.shape[1], _MIN_BLOCKS))
