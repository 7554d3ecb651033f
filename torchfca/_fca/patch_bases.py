"""Bases for the small patches of an image."""

from __future__ import annotations

from typing import Any

from .._core.checks import as_float_tensor, check_count, check_finite
from .._core.tensors import seeded_permutation
from .._result import Result
from ..contrasts import Contrast
from ..errors import InputError
from .factorize import factorize


def patch_bases(
    image: Any,
    *,
    size: int = 6,
    n_patches: int = 50_000,
    n_components: int | None = None,
    contrast: str | Contrast = "kurtosis",
    seed: int = 0,
) -> Result:
    """Learns bases for the patches of a grey image, by factorising random patches as channels.

    The `sources` are the bases, ``(n_components, size, size)``; by default there are size² − 1,
    since patches are centred. Flat patches are left out.

    Args:
        image: ``(H, W)``.
        size: the side of a patch.
        n_patches: how many are drawn.
        n_components: how many bases to find.
        contrast: as in `factorize`.
        seed: of the places of the patches.

    Returns:
        A `Result`.

    >>> import torch
    >>> image = torch.rand(40, 40).cumsum(0)
    >>> patch_bases(image, size=4, n_patches=300, n_components=3).sources.shape
    torch.Size([3, 4, 4])
    """
    pixels = as_float_tensor(image, "image")
    check_count(size, "size", least=2)
    check_count(n_patches, "n_patches", least=2)
    if pixels.ndim != 2 or min(pixels.shape) < size:
        raise InputError(
            f"image must be grey, of at least {size}×{size}, not {tuple(pixels.shape)}"
        )
    check_finite(pixels, "image")
    windows = pixels.unfold(0, size, 1).unfold(1, size, 1)
    down, across = windows.shape[:2]
    order = seeded_permutation(down * across, seed)
    places = order[:n_patches].to(pixels.device)
    patches = windows[places // across, places % across]
    patches = patches[(patches != patches[:, :1, :1]).any((1, 2))]
    if len(patches) < size**2:
        raise InputError(f"image has only {len(patches)} patches that vary; use a larger one")
    centered = patches - patches.mean((1, 2), keepdim=True)
    count = size**2 - 1 if n_components is None else n_components
    return factorize(centered, contrast, n_components=count, max_iter=5000, tol=1e-4)
