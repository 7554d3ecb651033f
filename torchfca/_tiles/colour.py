"""Colour images as luma and chroma, which are evidence of different precision.

JPEG stores the chroma at half the resolution and quantises it coarsely, so its fine detail is
mostly compression error.
"""

from __future__ import annotations

from torch import Tensor

from .._core.tensors import cosine_basis, product

#: Images with this many planes are read as colour images.
RGB = 3
#: The weights of red, green and blue in a grey image, and in JPEG's luma.
LUMA_WEIGHTS = (0.299, 0.587, 0.114)


def decorrelated_planes(images: Tensor) -> Tensor:
    """(..., C, H, W) -> its cosine transform along C. For RGB, the first plane is the luma."""
    planes = product(cosine_basis(images.shape[-3], images), images.flatten(-2))
    return planes.view(images.shape)
