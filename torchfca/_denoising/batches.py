"""Denoises a batch of images (B, p, slices, C, H, W), without waiting for the device."""

from __future__ import annotations

import itertools
import math

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.linalg import cholesky_whitening
from .._core.progress import progress
from .._core.tensors import cosine_basis, diagonal, identity, is_transformed, mix
from .._imaging.block_spectra import SIDE
from .._tiles.colour import RGB
from ..errors import InputError
from .noise import ChannelNoise, channel_ranges, estimated_noise, given_noise
from .wiener import MARGIN, STRIDE, filtered

# The side of a tile times the number of sources, on a CPU and elsewhere. The filter's memory grows
# as its square.
_TILE_EXTENT, _TILE_EXTENT_ON_A_CARD, _MIN_TILE_SIDE = 600, 2400, 48
# A CPU filters about this many pixels at once, which then stay in its cache.
_PIXELS_AT_ONCE = 1 << 17
# The blocks start this far before the image, so that they do not coincide with those of JPEG.
_SHIFT = 1
# Among spare channels, none is trusted to have less than this share of the largest noise.
_MIN_RELATIVE_NOISE = 0.01
_RIDGE = 1e-15


def as_pictures(x: Tensor, colours: int | None = None) -> Tensor:
    """(B, p, [D], H, W) -> (B, p, slices, C, H, W). By default, three planes are colours."""
    if min(x.shape[-2:]) < SIDE:
        raise InputError(
            f"images of {x.shape[-2]}×{x.shape[-1]} pixels are smaller than a block of "
            f"{SIDE}×{SIDE}; give larger ones, with the channels and colours first"
        )
    colours = colours or (RGB if x.ndim == 5 and x.shape[2] == RGB else 1)
    return x.reshape(*x.shape[:2], x.shape[2:-2].numel() // colours, colours, *x.shape[-2:])


def noise_of(images: Tensor, mixing: Tensor | None, level: Tensor | float | None) -> ChannelNoise:
    """White noise of this `level`; or with None, what the outputs and spare directions show."""
    if level is not None:
        return given_noise(images, level)
    eye = torch.eye(images.shape[1], dtype=torch.float64, device=images.device)
    if mixing is None:
        return estimated_noise(images, eye.expand(images.shape[0], -1, -1), are_unmixed=True)
    unmixing = _weighted_inverse(mixing, 1 / channel_ranges(images)[1])
    if mixing.shape[1] == mixing.shape[2]:
        return estimated_noise(images, unmixing, are_unmixed=len(eye) == 1)
    # One noisy channel reaches all the outputs and hides the others, so they are formed again.
    unexplained = eye - mixing @ unmixing
    noise = estimated_noise(images, torch.cat([unmixing, unexplained], 1), are_unmixed=False)
    unmixing = least_noisy_inverse(mixing, noise, images)
    return estimated_noise(images, torch.cat([unmixing, unexplained], 1), are_unmixed=False)


def least_noisy_inverse(mixing: Tensor | None, noise: ChannelNoise, images: Tensor) -> Tensor:
    """(AᵀΣ⁻¹A)⁻¹AᵀΣ⁻¹, for the images' noise Σ. With no spare channel, it is A⁻¹."""
    if mixing is None:
        return torch.ones_like(noise.ranges, dtype=torch.float64).diag_embed()
    if mixing.shape[1] == mixing.shape[2]:
        return _weighted_inverse(mixing, 1 / noise.ranges)
    levels = noise.levels(images).double()
    relative = levels / levels.amax(1, keepdim=True)
    return _weighted_inverse(mixing, 1 / relative.clamp(min=_MIN_RELATIVE_NOISE))


def _weighted_inverse(mixing: Tensor, weights: Tensor) -> Tensor:
    """The left inverse for channels of these `weights` (B, p). An empty source gets a row of 0."""
    weighted = weights[..., None] * mixing
    normal = weighted.mT @ weighted
    lengths = diagonal(normal)[..., None]
    ridge = (_RIDGE * mixing.shape[2] * lengths).where(lengths > 0, 1.0)
    whitening = cholesky_whitening(normal.addcmul(ridge, identity(normal)))[0]
    return whitening.mT @ (whitening @ weighted.mT) * weights[:, None]


def denoised_sources(
    images: Tensor, unmixing: Tensor, noise: ChannelNoise, shows_progress: bool = False
) -> Tensor:
    """The sources (B, s, slices, C, H, W). It works in tiles, which bounds the memory."""
    batch, _, slices, colours, height, width = images.shape
    count, is_on_cpu = unmixing.shape[1], images.is_cpu and not torch.compiler.is_compiling()
    side = max((_TILE_EXTENT if is_on_cpu else _TILE_EXTENT_ON_A_CARD) // count, _MIN_TILE_SIDE)
    size = max(_PIXELS_AT_ONCE // (count * colours * height * width), 1)
    parts = [slice(k, k + size) for k in range(0, batch, size)] if is_on_cpu else [slice(None)]
    tiles = list(itertools.product(parts, range(slices), _spans(height, side), _spans(width, side)))
    # The filter holds dozens of values for each pixel, so the backward pass computes them again.
    needs_graph = images.requires_grad or unmixing.requires_grad
    recomputes = needs_graph and torch.is_grad_enabled() and not is_transformed()
    sources = images.new_empty(batch, count, *images.shape[2:])
    for part, index, down, across in (
        progress(tiles, "denoising", shown=True) if shows_progress else tiles
    ):
        given = images[part, :, index], unmixing[part], noise.of(part), down, across
        sources[part, :, index, :, down, across] = (
            checkpoint(_denoised_tile, *given, use_reentrant=False, preserve_rng_state=False)
            if recomputes
            else _denoised_tile(*given)
        )
    return sources


def _denoised_tile(
    images: Tensor, unmixing: Tensor, noise: ChannelNoise, down: slice, across: slice
) -> Tensor:
    """(B, p, C, H, W) -> (B, s, C, h, w)."""
    colours, height, width = images.shape[2:]
    rows = _with_margin(down, height, images.device)
    columns = _with_margin(across, width, images.device)
    channels = noise.normalized(images.index_select(3, rows).index_select(4, columns))
    # The filter gets outputs of about unit range, so that its ridges suit all of them.
    weights = unmixing * noise.ranges[:, None]
    units = weights.detach().norm(dim=2, keepdim=True)
    units = units.where(units > 0, 1.0)
    weights, offsets = (
        (weights / units).to(channels.dtype),
        unmixing @ noise.darkest.double()[..., None],
    )
    cosines = cosine_basis(colours, channels).expand(images.shape[0], -1, -1)

    planes = mix(weights, channels).transpose(1, 2)
    planes = mix(cosines, planes) if colours > 1 else planes
    clean = filtered(
        planes.flatten(0, 1),
        weights[:, None].expand(-1, colours, -1, -1).flatten(0, 1),
        noise.variances(channels.mean(2), rows, columns).flatten(0, 1),
        None if noise.excess is None else noise.excess.flatten(0, 1),
    ).unflatten(0, (-1, colours))
    clean = clean.narrow(3, _SHIFT, down.stop - down.start).narrow(
        4, _SHIFT, across.stop - across.start
    )
    clean = mix(cosines.mT, clean) if colours > 1 else clean
    units, offsets = (each.to(clean.dtype)[..., None, None] for each in (units, offsets))
    return offsets.addcmul(clean.transpose(1, 2), units)


def _spans(length: int, side: int) -> list[slice]:
    """Nearly equal parts of an axis. All start on one grid of blocks, so tiles leave no seams."""
    step = STRIDE * math.ceil(length / math.ceil(length / side) / STRIDE)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]


def _with_margin(span: slice, length: int, device: torch.device) -> Tensor:
    """The indices of a span and of what the filter needs around it, reflected at the borders."""
    start = span.start - _SHIFT
    stop = span.stop + (start - span.stop) % STRIDE
    index = torch.arange(start - MARGIN, stop + MARGIN, device=device) % (2 * length)
    return torch.minimum(index, 2 * length - 1 - index)
