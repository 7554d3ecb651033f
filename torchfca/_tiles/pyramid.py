"""The levels of an image pyramid. Averaging neighbours preserves Z = A·X, and reduces noise."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

#: A block mean or a tile is valid if at least this fraction of its samples is.
MIN_VALID = 0.5


class Level(NamedTuple):
    """One level of the pyramid."""

    planes: Tensor  # (..., channels, planes, H, W), with H = 1 for signals; 0 where not valid
    valid: Tensor | None  # broadcasts to the same; None if every sample counts

    def pooled(self, factor: int) -> Level:
        """Downsamples by `factor` along each axis, averaging only the valid samples."""
        block = (min(factor, self.planes.shape[-2]), factor)
        means = block_means(self.planes, block)
        if self.valid is None:
            return Level(means, None)
        coverage = block_means(self.valid.to(means.dtype), block)
        valid = coverage >= MIN_VALID
        return Level(means * valid / coverage.clamp(min=MIN_VALID), valid)


def block_means(x: Tensor, block: tuple[int, int]) -> Tensor:
    # On a CPU, two sums are several times as fast as the pooling.
    if block == (2, 2) and x.is_cpu and not torch.compiler.is_compiling():
        height, width = (side // 2 * 2 for side in x.shape[-2:])
        rows = x[..., 0:height:2, :width] + x[..., 1:height:2, :width]
        return (rows[..., 0::2] + rows[..., 1::2]) / 4
    return avg_pool2d(x.flatten(0, -3), block).unflatten(0, x.shape[:-2])


def without_entries(tiles: Tensor, kept: Tensor) -> Tensor:
    """Zeroes the entries of (..., entries, tiles) that are not `kept`, and rescales the rest.

    The rescaling keeps a tile's expected energy. A tile that loses over half of its entries becomes
    blank.
    """
    kept = kept.to(tiles.dtype)
    coverage = kept.mean(-2, keepdim=True)
    return tiles * (kept * coverage.where(coverage >= MIN_VALID, torch.inf).rsqrt())
