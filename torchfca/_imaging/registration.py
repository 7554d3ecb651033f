"""Image registration: finds the similarity transform from the first image to each other one.

A grid search gives the rough motion. Gauss-Newton steps then refine it on ever finer copies, by the
block-Gaussian likelihood of tiles. They first allow any covariance in each tile, and finally use
the covariance that the unmixing implies.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, pad

from .._core.precision import exact_convolutions
from .._core.tensors import identity
from .._core.tiles import split_tiles
from .._tiles.engine import TileProblem, start_steps
from .._tiles.statistics import Statistics
from ..embeddings import Differences
from ..errors import InputError
from .resampling import aligned

_MIN_SIDE = 32
_SEARCH_PIXELS, _MAX_PIXELS = 160**2, 1200**2
_DEGREES = [2.5 * step for step in sorted(range(-8, 9), key=abs)]
_SCALES = [1.04**step for step in sorted(range(-3, 4), key=abs)]
_MAX_STEPS = 15
_SETTLED = 0.01  # pixels
# Iterative reweighting overestimates the curvature, so its steps are lengthened by this factor.
_STRIDE = 1.5
_FLOOR = 1e-3


def estimate_motion(mixtures: Tensor, mask: Tensor | None) -> Tensor:
    """Registers images (p, [C], H, W), and returns the motion (p, 2, 3) as in `Result.motion`."""
    if mixtures.ndim < 3 or min(mixtures.shape[-2:]) < _MIN_SIDE or mixtures.is_complex():
        raise InputError(
            f"aligning needs real images of at least {_MIN_SIDE}×{_MIN_SIDE}, not z of "
            f"shape {tuple(mixtures.shape)}; leave it out"
        )
    levels = _pyramid(mixtures if mask is None else mixtures.where(mask, torch.nan))
    motion = _search(levels[-1])
    for depth in reversed(range(len(levels))):
        images = levels[depth]
        if images[0].numel() <= _MAX_PIXELS:
            motion = _refine(images, motion, _free_precisions)
            if not depth or levels[depth - 1][0].numel() > _MAX_PIXELS:
                motion = _refine(images, motion, _unmixing_precisions)
        if depth:
            motion[:, :2, 2] *= 2
    return motion[:, :2].to(mixtures.device)


def _pyramid(mixtures: Tensor) -> list[Tensor]:
    """Grey copies on the CPU, each half the size of the one before, with NaN where masked.

    All are blurred a little, or the fit would favour shifts whose interpolation smooths the noise.
    """
    grey = (mixtures if mixtures.ndim == 3 else mixtures.mean(1)).cpu()
    grey = grey - grey.nanmean((1, 2), keepdim=True)
    grey = (grey / (grey.square().nanmean((1, 2), keepdim=True).sqrt() + 1e-30)).float()
    taps = grey.new_tensor([1, 4, 6, 4, 1]) / 16

    def blurred(images: Tensor) -> Tensor:
        known = images.isfinite()
        both = pad(torch.cat([images.nan_to_num(), known.float()])[:, None], (2,) * 4)
        with exact_convolutions():
            smooth = conv2d(conv2d(both, taps.view(1, 1, 1, 5)), taps.view(1, 1, 5, 1))
        total, coverage = smooth[:, 0].chunk(2)
        return (total / coverage).where(known, torch.nan)

    levels = [blurred(grey)]
    while levels[-1][0].numel() > _SEARCH_PIXELS and min(levels[-1].shape[1:]) >= 2 * _MIN_SIDE:
        levels.append(blurred(levels[-1][:, ::2, ::2]))
    return levels


def _search(images: Tensor) -> Tensor:
    """The rotation, scale and whole-pixel shift (p, 3, 3) that best match the images' edges."""
    size = images.shape[1:]
    edges = torch.hypot(*torch.gradient(images, dim=(1, 2))).sqrt()
    edges = edges.where(edges.isfinite(), edges.nanmean((1, 2), keepdim=True))
    edges = edges - avg_pool2d(edges, 7, 1, 3, count_include_pad=False)
    padded = (3 * size[0] // 2, 3 * size[1] // 2)
    reference = torch.fft.rfft2(edges[0], padded).conj()
    motion = torch.eye(3, dtype=torch.float64, device="cpu").repeat(len(images), 1, 1)
    best = edges.new_zeros(len(images))
    for degrees, scale in product(_DEGREES, _SCALES):
        angle = math.radians(degrees)
        change = motion.new_tensor([scale * math.cos(angle) - 1, scale * math.sin(angle), 0, 0])
        rotation = _similarity(change, size)
        rotated = aligned(edges[1:], rotation.expand(len(images) - 1, 3, 3), outside=0.0, order=1)
        matches = torch.fft.irfft2(torch.fft.rfft2(rotated, padded) * reference, padded)
        peaks, places = (matches / rotated.norm(dim=(1, 2), keepdim=True)).flatten(1).max(1)
        for channel in (peaks > best[1:]).nonzero().flatten().tolist():
            place = divmod(int(places[channel]), padded[1])
            shift = [(k + n // 2) % n - n // 2 for k, n in zip(place, padded, strict=True)]
            motion[channel + 1] = rotation @ _similarity(motion.new_tensor([0, 0, *shift]), size)
            best[channel + 1] = peaks[channel]
    return motion


def _refine(images: Tensor, motion: Tensor, precisions: Callable[[Tensor], Tensor]) -> Tensor:
    size = images.shape[1:]
    rows, columns = (torch.arange(n, dtype=images.dtype, device="cpu") - (n - 1) / 2 for n in size)
    rows, reach = rows[:, None], motion.new_tensor([max(size) / 2] * 2 + [1, 1])
    for _ in range(_MAX_STEPS):
        moved = aligned(images, motion, outside=torch.nan)
        down, across = torch.gradient(moved[1:], dim=(1, 2))
        derivatives = [down * rows + across * columns, across * rows - down * columns, down, across]
        tiles = split_tiles(Differences(input_dims=2)(moved))
        # (p − 1, 4, entries, tiles)
        jacobian = split_tiles(Differences()(torch.stack(derivatives, 1)))
        is_whole = (tiles.sum((0, 1)) + jacobian.sum((0, 1, 2))).isfinite()
        if is_whole.sum() < 4 * len(images):
            break
        tiles = tiles[..., is_whole]
        jacobian = jacobian[..., is_whole] / reach.float()[:, None, None]

        precision = precisions(tiles)  # (tiles, p, p)
        scores = torch.einsum("tkl,let->ket", precision[:, 1:], tiles)
        gradient = torch.einsum("kaet,ket->ka", jacobian, scores)
        hessian = torch.stack(
            [
                torch.einsum("aet,lbet->alb", own, jacobian * weights.T[:, None, None])
                for own, weights in zip(jacobian, precision[:, 1:, 1:].unbind(1), strict=True)
            ]
        )
        hessian = hessian.reshape(gradient.numel(), -1).double()
        ridge = (1e-6 * hessian.trace() + 1e-30) * identity(hessian)
        step = -_STRIDE * torch.linalg.solve(hessian + ridge, gradient.double().flatten())
        # A step moves by at most one pixel.
        step = step.view(-1, 4) / step.abs().max().clamp(min=1)
        motion = torch.cat([motion[:1], motion[1:] @ _similarity(step / reach, size)])
        if step.abs().max() < _SETTLED:
            break
    return motion


def _free_precisions(tiles: Tensor) -> Tensor:
    """Each tile's inverse covariance.

    One source dominates most tiles, so this needs no unmixing.
    """
    covariances = torch.einsum("ket,let->tkl", tiles, tiles) / tiles.shape[1]
    floor = _FLOOR * covariances.mean(0).trace() + 1e-20
    return torch.linalg.inv(covariances + floor * identity(covariances))


def _unmixing_precisions(tiles: Tensor) -> Tensor:
    problem = TileProblem(Statistics.of_tiles(tiles[None].double()))
    weights = problem.solve(start_steps(len(tiles)))[0].weights
    energy, unmixing = problem.outputs(weights)[1][0].float() + _FLOOR, weights[0].float()
    return torch.einsum("ik,it,il->tkl", unmixing, energy.reciprocal(), unmixing)


def _similarity(change: Tensor, size: torch.Size) -> Tensor:
    """The similarity transforms (..., 3, 3) about the centre, from their parameters (..., 4).

    The parameters are scale·cos(angle) − 1, scale·sin(angle), and the shifts down and across.
    """
    growth, rotation = change[..., 0], change[..., 1]
    linear = torch.stack([1 + growth, -rotation, rotation, 1 + growth], -1).unflatten(-1, (2, 2))
    center = (change.new_tensor(size) - 1) / 2
    offset = center + change[..., 2:] - linear @ center
    bottom = change.new_tensor([0, 0, 1]).expand(*change.shape[:-1], 1, 3)
    return torch.cat([torch.cat([linear, offset[..., None]], -1), bottom], -2)
