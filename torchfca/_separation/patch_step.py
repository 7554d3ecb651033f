"""The leakage between sources, estimated from their patch matrices.

The equations are those of the tiles, with a source's Gram matrix G = XXᵀ/M in place of its energy.
If source i holds `leakage`ᵢⱼ of source j, the cross Gram matrix of a block is on average

    Cᵢⱼ = leakageᵢⱼ·Gⱼ + leakageⱼᵢ·Gᵢ + noiseᵢⱼ·I

Traces against Gᵢ⁻¹ and Gᵢ⁻¹Gⱼ⁻¹, summed over the blocks, give the leakage and the noise. A Gram
matrix also shows in which directions a source is quiet, such as along an edge.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.patches import patch_matrices
from .._core.tensors import diagonal, gram, identity, mix
from .._core.tiles import live_tiles
from .._tiles.multiscale import Estimate, TileSums
from .error_estimate import WEAK_CONTRAST
from .whitened_data import WhitenedData

# The side of a patch, and the number of positions along each side of a block.
_PATCH, _BLOCK = 3, 5
_WINDOW = _BLOCK + _PATCH - 1
# Each Gram matrix is raised by these fractions of its own mean eigenvalue, and of the source's.
_RIDGE, _FLOOR = 0.002, 2e-4
# The variance of an estimate from one block is that of an estimate from this many tiles.
_TILES_PER_BLOCK = 6.0
# A larger image has tiles enough, and its matrices would take longer than the rest of the fit.
_MAX_PIXELS = 200 * 200
_TINY = 1e-30


def is_small_image(data: WhitenedData) -> bool:
    return not data.is_signal and data.white[0].numel() <= _MAX_PIXELS


def patches_of(images: WhitenedData) -> Tensor:
    """(s, K, N, M): the channels' patch matrices, 0 where masked."""
    sides = images.white.shape[-2:]
    down, across = (math.ceil((side - _PATCH + 1) / _BLOCK) for side in sides)
    windows = _covering_windows(images.white, down, across)
    if images.valid is not None:
        is_valid = _covering_windows(images.valid, down, across).flatten(-2).all(-1)
        windows = windows * is_valid[..., None, None]
    return patch_matrices(windows, (_PATCH, _PATCH)).flatten(1, 3)


def _covering_windows(x: Tensor, down: int, across: int) -> Tensor:
    """(..., H, W) -> (..., down, across, h, w). They overlap a little, so that no edge is lost."""
    tops, lefts = (
        torch.arange(count, device=x.device) * (side - _WINDOW) // max(count - 1, 1)
        for side, count in zip(x.shape[-2:], (down, across), strict=True)
    )
    return x.unfold(-2, _WINDOW, 1).unfold(-2, _WINDOW, 1)[..., tops[:, None], lefts, :, :]


def patch_estimate(weights: Tensor, channels: Tensor) -> Estimate:
    """The leakage between the sources that `weights` make of the patch matrices (s, K, N, M)."""
    sources = mix(weights, channels)
    count, _, rows, columns = sources.shape
    grams = gram(sources) / columns
    energy = diagonal(grams).mean(-1)
    total_energy = energy.sum(0)
    live = live_tiles(total_energy, total_energy.mean() + _TINY)
    blocks = live.sum()

    mean_energy = energy.sum(1, keepdim=True) / blocks.clamp(min=1)
    ridge = _RIDGE * energy + _FLOOR * mean_energy + _TINY**0.5
    grams = grams + ridge[..., None, None] * identity(grams)
    precisions = torch.linalg.inv_ex(grams).inverse * live[:, None, None]
    scores = precisions @ sources

    def summed_traces(first: Tensor, second: Tensor) -> Tensor:
        """(s, s): Σ tr(firstᵢ·secondⱼᵀ)/N over the blocks."""
        return (first.flatten(1) @ second.flatten(1).T).double() / rows

    precision = diagonal(precisions).mean(-1).sum(1, keepdim=True).double()
    sums = TileSums(
        covariance=summed_traces(scores, sources) / columns,
        energy=summed_traces(precisions, grams),
        weight=precision,
        quiet_covariance=summed_traces(scores, scores) / columns,
        quiet_energy=precision,
        quiet_weight=summed_traces(precisions, precisions),
        own_energy=((energy + ridge) @ live)[:, None].double(),
        precision=precision,
        tiles=blocks.expand(count, 1).double(),
    )
    # On average, the inverse of a Wishart matrix is too large by this factor.
    reciprocal_bias = columns / (columns - rows - 1)
    leakage, variance = sums.estimate(reciprocal_bias=reciprocal_bias)
    is_identifiable = sums.contrast() > WEAK_CONTRAST
    return Estimate(leakage, (variance / _TILES_PER_BLOCK).where(is_identifiable, 1.0))
