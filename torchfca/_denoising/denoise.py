"""`denoise`: unmixes images, and removes the noise that unmixing amplifies."""

from __future__ import annotations

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite, check_not_singular
from .._core.precision import full_precision
from .._core.progress import progress
from .._core.tensors import cosine_basis, mix
from .._tiles.colour import RGB
from ..errors import InputError
from .noise import ChannelNoise, estimated_noise, given_noise
from .wiener import BLOCK_SIDE, CELL, MARGIN, filtered

# The side of a tile times the number of sources. The filter's memory grows as its square.
_TILE_EXTENT = 600
_MIN_TILE_SIDE = 48
# Among spare channels, none is trusted to have less than this share of the largest noise.
_MIN_RELATIVE_NOISE = 0.01


def denoise(z: Tensor | Any, mixing: Tensor | Any = None, *, noise: Tensor | Any = None) -> Tensor:
    """Unmixes images with a known mixing, and removes the noise that unmixing amplifies.

    Noise is free of every source, so its Marchenko-Pastur spectrum is taken out of each output's
    patch matrices. One Wiener filter then acts on all the outputs, whose noise is correlated. The
    result is differentiable in z.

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
    images = as_pictures(z)
    matrix = _checked_mixing(mixing, z)
    with full_precision(z.device):
        if noise is None:
            model = measure_noise(images, matrix)
        else:
            model = given_noise(images, _checked_noise(noise, z))
        sources = denoised_sources(images, _least_noisy_inverse(matrix, model, images), model)
    return sources.view(-1, *z.shape[1:])


def as_pictures(z: Tensor, colours: int | None = None) -> Tensor:
    """(p, [D], H, W) -> (p, slices, C, H, W). By default, three planes are colours."""
    has_three_planes = z.ndim == 4 and z.shape[1] == RGB
    return z.reshape(len(z), -1, colours or (RGB if has_three_planes else 1), *z.shape[-2:])


def measure_noise(images: Tensor, mixing: Tensor) -> ChannelNoise:
    """The noise of images (p, slices, C, H, W), from the outputs and the spare directions."""
    unexplained = torch.linalg.svd(mixing.detach()).U[:, mixing.shape[1] :].T
    noise = estimated_noise(images, torch.cat([torch.linalg.pinv(mixing), unexplained]))
    if not len(unexplained):
        return noise
    # One noisy channel reaches all those outputs and hides the others, so they are formed again.
    unmixing = _least_noisy_inverse(mixing, noise, images)
    return estimated_noise(images, torch.cat([unmixing, unexplained]))


def _least_noisy_inverse(mixing: Tensor, noise: ChannelNoise, images: Tensor) -> Tensor:
    """(AᵀΣ⁻¹A)⁻¹AᵀΣ⁻¹, for the images' noise Σ. With no spare channel, it is A⁻¹."""
    if len(mixing) == mixing.shape[1]:
        return torch.linalg.inv(mixing)
    levels = noise.levels(images)
    relative = levels.double() / levels.max().clamp(min=torch.finfo(levels.dtype).tiny)
    weights = 1 / relative.clamp(min=_MIN_RELATIVE_NOISE)
    return torch.linalg.pinv(weights[:, None] * mixing) * weights


def denoised_sources(
    images: Tensor, unmixing: Tensor, noise: ChannelNoise, shows_progress: bool = False
) -> Tensor:
    """(p, slices, C, H, W) -> (s, slices, C, H, W). It works in tiles, which bounds the memory."""
    slices, colours, height, width = images.shape[1:]
    # The filter gets outputs of about unit range, so that its ridges suit all of them.
    weights = unmixing * noise.ranges
    units = weights.detach().norm(dim=1, keepdim=True)
    weights, units = (each.to(noise.ranges.dtype) for each in (weights / units, units))
    offsets = (unmixing @ noise.darkest.to(unmixing.dtype)).to(units.dtype)
    units, offsets = units.view(-1, 1, 1, 1), offsets.view(-1, 1, 1, 1)
    cosines = cosine_basis(colours, weights)

    sources = images.new_empty(len(unmixing), *images.shape[1:])
    side = max(_TILE_EXTENT // len(unmixing), _MIN_TILE_SIDE)
    tiles = list(itertools.product(range(slices), _spans(height, side), _spans(width, side)))
    for index, down, across in progress(tiles, "denoising", shown=shows_progress):
        rows = _with_margin(down, height, images.device)
        columns = _with_margin(across, width, images.device)
        channels = noise.normalized(images[:, index, :, rows[:, None], columns])  # (p, C, h, w)
        variances = noise.variances(channels.mean(1), rows, columns)
        planes = mix(cosines, mix(weights, channels).transpose(0, 1))  # (C, s, h, w)
        clean = [filtered(y, weights, v) for y, v in zip(planes, variances, strict=True)]
        tile = mix(cosines.T, torch.stack(clean)).transpose(0, 1)
        tile = tile[..., : down.stop - down.start, : across.stop - across.start]
        sources[:, index, :, down, across] = tile * units + offsets
    return sources


def _spans(length: int, side: int) -> list[slice]:
    """Nearly equal parts of an axis. All start on one grid of cells, so the tiles have no seams."""
    step = CELL * math.ceil(length / math.ceil(length / side) / CELL)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _with_margin(span: slice, length: int, device: torch.device) -> Tensor:
    """The indices of a span and of what the filter needs around it, reflected at the borders."""
    size = span.stop - span.start
    size += (2 - size) % CELL
    index = torch.arange(span.start - MARGIN, span.start + size + MARGIN, device=device)
    index = index % (2 * length)
    return torch.minimum(index, 2 * length - 1 - index)


def _check_images(z: Tensor) -> None:
    if z.ndim not in (3, 4) or 0 in z.shape or z.is_complex():
        raise InputError(
            f"z must be real images (p, H, W) or (p, D, H, W), not {z.dtype} of shape "
            f"{tuple(z.shape)}; pass one image as z[None], and a batch one sample at a time"
        )
    if min(z.shape[-2:]) < BLOCK_SIDE:
        raise InputError(
            f"images of {z.shape[-2]}×{z.shape[-1]} pixels are smaller than a block of "
            f"{BLOCK_SIDE}×{BLOCK_SIDE}; give larger ones, with the channels and colours first"
        )
    check_finite(z, "z")


def _checked_mixing(mixing: Any, z: Tensor) -> Tensor:
    """The mixing in double precision, on the device of z."""
    if mixing is None:
        return torch.eye(len(z), dtype=torch.float64, device=z.device)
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
