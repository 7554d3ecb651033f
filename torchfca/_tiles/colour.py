"""Colour images as luma and chroma, which are evidence of different precision.

JPEG stores the chroma at half the resolution and quantises it coarsely, so its fine detail is
mostly compression error. The fit rests on the luma, and uses the chroma as far as the two agree.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._core.tensors import cosine_basis, diagonal, gram, identity

#: Images with this many planes are read as colour images.
RGB = 3
#: The weights of red, green and blue in a grey image, and in JPEG's luma.
LUMA_WEIGHTS = (0.299, 0.587, 0.114)
# The luma must hold this fraction of the detail of every source. It holds about 0.9 in photographs,
# and a third in a stack of three unrelated images.
_MIN_LUMA_FRACTION = 0.45
# Detail is measured between the means of blocks with this side, so that noise hardly counts.
_BLOCK = 4
# Lets the test pass in directions that hold no source at all.
_RIDGE = 1e-5


def decorrelated_planes(images: Tensor) -> Tensor:
    """(..., C, H, W) -> its cosine transform along C. For RGB, the first plane is the luma."""
    planes = cosine_basis(images.shape[-3], images) @ images.flatten(-2)
    return planes.view(images.shape)


def luma_suffices(images: Tensor) -> Tensor:
    """Whether every source shows in the luma: (B, p, pieces·3, H, W), decorrelated -> (B,).

    With L and T the channels' covariance of detail in the luma and in all planes, it tests whether
    L − fraction·T is positive definite. A source that differs only in hue fails the test.
    """
    means = avg_pool2d(images.detach().flatten(0, 1), _BLOCK).unflatten(0, images.shape[:2])
    detail = torch.cat([means.diff(dim=axis).flatten(-2) for axis in (-2, -1)], -1).double()
    luma, total = (gram(planes.flatten(2)) for planes in (detail[:, :, ::RGB], detail))
    ridge = _RIDGE * diagonal(total).mean(-1)[:, None, None] * identity(total)
    return torch.linalg.cholesky_ex(luma - _MIN_LUMA_FRACTION * total + ridge).info == 0
