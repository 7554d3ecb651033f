"""Simulates how a device saves mixtures: with noise, in 8 bits, and as JPEG."""

from __future__ import annotations

import io
import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .._core.checks import check_count
from ..errors import InputError

WHITE = 255
# The mixtures stay this many noise deviations away from black and white, to avoid clipping.
_MARGIN = 3.0
_MAX_NOISE = 32.0


class Recorder(NamedTuple):
    #: The standard deviation of white noise, in 255ths of the full range.
    noise: float = 0.0
    #: The quality of a JPEG file, for images.
    jpeg: int | None = None

    def check(self, prefix: str = "") -> None:
        if not 0 <= self.noise <= _MAX_NOISE or math.isnan(self.noise):
            raise InputError(
                f"{prefix}noise is in grey levels, from 0 to {_MAX_NOISE:g}, not {self.noise}"
            )
        if self.jpeg is not None:
            check_count(self.jpeg, f"{prefix}jpeg, a quality,", most=100)

    @property
    def is_exact(self) -> bool:
        return not self.noise and self.jpeg is None

    def record(self, mixtures: Tensor, generator: np.random.Generator) -> Tensor:
        """Degrades mixtures (p, T) or (p, [3], H, W) of full range 1, and returns them in 255ths.

        Each channel is centred in the range, and all are scaled down together if one exceeds it.
        So the mixing stays the same.
        """
        if self.is_exact:
            return mixtures
        values = mixtures.numpy()
        axes = tuple(range(1, values.ndim))
        low, high = values.min(axes, keepdims=True), values.max(axes, keepdims=True)
        gain = min(WHITE, (WHITE - 2 * _MARGIN * self.noise) / (high - low).max())
        levels = gain * (values - (low + high) / 2) + WHITE / 2
        return self.save(torch.from_numpy(levels), generator)

    def save(self, levels: Tensor, generator: np.random.Generator) -> Tensor:
        """Adds the noise to mixtures from 0 to 255. Images are also rounded and compressed."""
        noisy = levels.numpy().copy()
        noisy += self.noise * generator.standard_normal(noisy.shape)
        if noisy.ndim == 2:
            return torch.from_numpy(noisy)
        pixels = noisy.round().clip(0, WHITE).astype(np.uint8)
        if self.jpeg is not None:
            pixels = np.stack([_through_jpeg(image, self.jpeg) for image in pixels])
        return torch.from_numpy(pixels).to(levels.dtype)


def _through_jpeg(pixels: np.ndarray, quality: int) -> np.ndarray:
    file = io.BytesIO()
    is_colour = pixels.ndim == 3
    Image.fromarray(pixels.transpose(1, 2, 0) if is_colour else pixels).save(
        file, "JPEG", quality=quality
    )
    with Image.open(file) as image:
        return np.asarray(image).transpose(2, 0, 1) if is_colour else np.asarray(image)
