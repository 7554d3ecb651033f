"""The noise of the channels at every pixel: that of the sensor, and the error of JPEG."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import at_least_single, cosine_basis
from .._imaging.block_spectra import SIDE, sampled_blocks
from .._imaging.jpeg_noise import jpeg_variances
from .sensor_noise import sensor_variances

# The noise is measured on at most this many blocks over all channels, but on this many in each.
_MAX_BLOCKS, _MIN_BLOCKS = 1 << 15, 512


@dataclass(frozen=True)
class ChannelNoise:
    """The noise of images (p, slices, C, H, W), in units of each channel's range.

    The C colours are decorrelated by a cosine transform, whose first plane is the luma.
    """

    darkest: Tensor  # (p,)
    ranges: Tensor  # (p,)
    sensor: Tensor  # (C, p, 2): the variance at the darkest and at the brightest value
    jpeg: Tensor | None = None  # (p, down, across): the luma's error in each 8×8 block

    def normalized(self, pixels: Tensor) -> Tensor:
        """Brings pixels (p, ...) to the range from 0 to 1."""
        shape = (-1, *[1] * (pixels.ndim - 1))
        return (at_least_single(pixels) - self.darkest.view(shape)) / self.ranges.view(shape)

    def variances(self, brightness: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
        """The variances (C, p, h, w) at these rows and columns, of this brightness (p, h, w)."""
        in_the_dark, in_the_light = self.sensor[..., None, None].unbind(2)
        variances = in_the_dark + (in_the_light - in_the_dark) * brightness
        if self.jpeg is None:
            return variances
        down, across = (
            (index // SIDE).clamp(max=count - 1)
            for index, count in zip((rows, columns), self.jpeg.shape[1:], strict=True)
        )
        luma = variances[0] + self.jpeg[:, down[:, None], across]
        return torch.cat([luma[None], variances[1:]])

    def levels(self, z: Tensor) -> Tensor:
        """The root mean square (p,) of the noise in the images, in their own units."""
        brightness = self.normalized(_sample(z)).flatten(1).mean(1)
        in_the_dark, in_the_light = self.sensor.mean(0).unbind(1)
        variances = in_the_dark.lerp(in_the_light, brightness)
        if self.jpeg is not None:
            variances = variances + self.jpeg.mean((1, 2)) / len(self.sensor)
        return variances.sqrt() * self.ranges


def given_noise(z: Tensor, deviations: Tensor) -> ChannelNoise:
    """White noise of these standard deviations (p,), in the units of z (p, slices, C, H, W)."""
    darkest, ranges = _ranges(z)
    variances = (deviations / ranges).square()
    return ChannelNoise(darkest, ranges, variances[:, None].expand(z.shape[2], -1, 2))


def estimated_noise(z: Tensor, directions: Tensor) -> ChannelNoise:
    """Measures the noise of z (p, slices, C, H, W), in the combinations `directions` (p, p)."""
    darkest, ranges = _ranges(z)
    unknown = ChannelNoise(darkest, ranges, torch.empty(0))
    blocks = unknown.normalized(_sample(z))  # (p, C, n, 8, 8)
    planes = torch.einsum("dc,pc...->dp...", cosine_basis(z.shape[2], blocks), blocks)
    brightness = blocks.mean(1)
    sensor = [sensor_variances(plane, brightness, directions * ranges) for plane in planes]
    return ChannelNoise(darkest, ranges, torch.stack(sensor), _jpeg_errors(z.detach(), ranges))


def _sample(z: Tensor) -> Tensor:
    """(p, slices, C, H, W) -> evenly spread blocks (p, C, n, 8, 8)."""
    return sampled_blocks(z.transpose(1, 2), max(_MAX_BLOCKS // len(z), _MIN_BLOCKS))


def _ranges(z: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's darkest value and its range. A constant channel gets a range of 1."""
    extremes = torch.stack([torch.stack(channel.aminmax()) for channel in z.detach()])
    darkest, brightest = at_least_single(extremes).unbind(1)
    return darkest, (brightest - darkest).where(brightest > darkest, 1.0)


def _jpeg_errors(z: Tensor, ranges: Tensor) -> Tensor | None:
    """The luma's error in single pictures, or None if no channel has been through JPEG."""
    slices, colours, height, width = z.shape[1:]
    found = [jpeg_variances(channel[0]) for channel in z] if slices == 1 else []
    if all(variances is None for variances in found):
        return None
    none = ranges.new_zeros(height // SIDE, width // SIDE)
    variances = torch.stack([none if each is None else each for each in found])
    # The first plane of the cosine transform is √C times the colours' mean.
    return colours * variances / ranges[:, None, None] ** 2
