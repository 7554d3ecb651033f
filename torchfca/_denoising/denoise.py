"""`denoise`: unmixes images, and removes the noise that unmixing amplifies."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite, check_not_singular
from .._core.precision import full_precision
from ..errors import InputError
from .batches import as_pictures, denoised_sources, least_noisy_inverse, noise_of
from .noise import ChannelNoise


def denoise(z: Tensor | Any, mixing: Tensor | Any = None, *, noise: Tensor | Any = None) -> Tensor:
    """Unmixes images with a known mixing, and removes the noise that unmixing amplifies.

    One Wiener filter acts on a sliding cosine transform of all the outputs, whose noise is
    correlated. The result is differentiable in z. For a batch, use `nn.Denoise`.

    Args:
        z: the mixtures ``(p, H, W)`` or ``(p, D, H, W)``, of at least 8×8 pixels. Three planes are
            read as colours, and any other number as the slices of a stack.
        mixing: ``(p, s)``, such as that of a `Result` or a layer. With None, each channel is its
            own source.
        noise: the standard deviation of the channels' noise, as one number or one for each. By
            default it is estimated, with its dependence on brightness and the error of JPEG.

    Returns:
        The sources ``(s, [D], H, W)``, with their means, such that z ≈ mixing @ sources.

    >>> ramps = torch.linspace(0, 1, 64).expand(64, 64)
    >>> sources, mixing = torch.stack([ramps, ramps.T]), torch.tensor([[0.7, 0.3], [0.4, 0.6]])
    >>> z = torch.tensordot(mixing, sources, 1) + 0.01 * torch.randn(2, 64, 64)
    >>> bool((denoise(z, mixing) - sources).std() < 0.01)  # The plain inverse leaves 0.025.
    True
    """
    z = as_float_tensor(z, "z")
    _check_images(z)
    images = as_pictures(z[None])
    matrix = None if mixing is None else _checked_mixing(mixing, z)[None]
    with full_precision(z.device):
        if noise is None:
            model = measure_noise(images, matrix)
        else:
            model = noise_of(images, matrix, _checked_noise(noise, z))
        sources = denoised_sources(images, least_noisy_inverse(matrix, model, images), model)
    return sources.view(-1, *z.shape[1:])


def measure_noise(images: Tensor, mixing: Tensor | None) -> ChannelNoise:
    """The noise of one sample (1, p, slices, C, H, W), with the error of JPEG."""
    return noise_of(images, mixing, None).with_jpeg(images)


def _check_images(z: Tensor) -> None:
    if z.ndim not in (3, 4) or 0 in z.shape or z.is_complex():
        raise InputError(
            f"z must be real images (p, H, W) or (p, D, H, W), not {z.dtype} of shape "
            f"{tuple(z.shape)}; pass one image as z[None], and a batch to nn.Denoise"
        )
    check_finite(z, "z")


def _checked_mixing(mixing: Any, z: Tensor) -> Tensor:
    """The mixing in double precision, on the device of z."""
    matrix = as_float_tensor(mixing, "mixing")
    is_tall = matrix.ndim == 2 and len(z) == len(matrix) >= matrix.shape[1] > 0
    if not is_tall or matrix.is_complex():
        raise InputError(
            f"mixing has the shape {tuple(matrix.shape)}, but z has {len(z)} channels; give a real "
            "matrix with a row for each channel, and a column for each of at most as many sources"
        )
    matrix = matrix.to(z.device, torch.float64)
    check_finite(matrix, "mixing")
    check_not_singular(matrix, "mixing")
    return matrix


def _checked_noise(noise: Any, z: Tensor) -> Tensor:
    deviations = as_float_tensor(noise, "noise")
    fits = deviations.shape in ((), (1,), (len(z),)) and not deviations.is_complex()
    if not (fits and (deviations.isfinite() & (deviations >= 0)).all()):
        raise InputError(
            f"noise must be a standard deviation of at least 0, or one for each of the {len(z)} "
            f"channels, not {noise!r:.60}"
        )
    return deviations.to(z.device, torch.promote_types(z.dtype, torch.float32)).expand(len(z))
