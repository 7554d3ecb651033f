"""Imitates JPEG on any device, by quantising the block cosine transform."""

from __future__ import annotations

import io

import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad

from .._core.tensors import cosine_basis
from .._tiles.colour import LUMA_WEIGHTS, RGB
from .block_spectra import SIDE

_MID_GREY = 128


class Jpeg(nn.Module):
    """Compresses and decodes images (B, p, [C], H, W) in grey levels, as Pillow does by default.

    Each cosine coefficient c of an 8×8 block becomes q·round(c/q), for its step q. Colour is stored
    as luma, and as chroma at half the resolution.
    """

    steps: Tensor

    def __init__(self, quality: int) -> None:
        super().__init__()
        self.quality = quality
        file = io.BytesIO()
        Image.new("RGB", (SIDE, SIDE)).save(file, "JPEG", quality=quality)
        tables = Image.open(file).quantization  # type: ignore[attr-defined]
        # Integers keep their values when the module is cast to another precision.
        self.register_buffer("steps", torch.tensor([tables[0], tables[1]]), persistent=False)

    def forward(self, levels: Tensor) -> Tensor:
        height, width = levels.shape[-2:]
        is_colour = levels.ndim == 5 and levels.shape[2] == RGB
        planes = levels.reshape(-1, RGB if is_colour else 1, height, width) - _MID_GREY
        whole = 2 * SIDE if is_colour else SIDE
        planes = pad(planes, (0, -width % whole, 0, -height % whole), "replicate")
        luma_steps, chroma_steps = self.steps.to(levels, non_blocking=levels.is_cuda)
        cosines = cosine_basis(SIDE, levels)
        basis = torch.kron(cosines, cosines)
        if is_colour:
            planes = _quantized_colours(planes, basis, luma_steps, chroma_steps)
        else:
            planes = _quantized(planes, basis, luma_steps)
        return (planes[..., :height, :width] + _MID_GREY).reshape(levels.shape)

    def extra_repr(self) -> str:
        return f"quality={self.quality}"


def _quantized_colours(
    planes: Tensor, basis: Tensor, luma_steps: Tensor, chroma_steps: Tensor
) -> Tensor:
    (red, green, blue), (of_red, of_green, of_blue) = planes.split(1, 1), LUMA_WEIGHTS
    luma = of_red * red + of_green * green + of_blue * blue
    red_range, blue_range = 2 * (1 - of_red), 2 * (1 - of_blue)
    chroma = torch.cat([(red - luma) / red_range, (blue - luma) / blue_range], 1)
    chroma = _quantized(avg_pool2d(chroma, 2), basis, chroma_steps)
    redness, blueness = interpolate(chroma, scale_factor=2, mode="bilinear").split(1, 1)
    red, blue = red_range * redness, blue_range * blueness
    green = -(of_red * red + of_blue * blue) / of_green
    return _quantized(luma, basis, luma_steps) + torch.cat([red, green, blue], 1)


def _quantized(planes: Tensor, basis: Tensor, steps: Tensor) -> Tensor:
    blocks = planes.unfold(2, SIDE, SIDE).unfold(3, SIDE, SIDE)
    decoded = (blocks.flatten(-2) @ basis.T / steps).round() * steps @ basis
    return decoded.view(blocks.shape).transpose(3, 4).reshape(planes.shape)
