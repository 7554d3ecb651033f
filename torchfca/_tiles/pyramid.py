"""An image pyramid, and the channels' covariances in the tiles of each of its scales.

Noise and compression bias the finest differences. Averaging neighbours preserves Z = A·X and
reduces that bias, but each halving leaves a quarter of the tiles.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from .._core.tensors import gram
from .._core.tiles import live_tiles, real_tile_view
from ..embeddings import Differences
from .colour import RGB

#: Beyond an eighth of the size, a scale is too imprecise to check the one before.
MAX_SCALES = 4
# A smaller image has under 32 tiles, too few to show the mixing.
_MIN_SIDE = 16
# A block mean or a tile is valid if at least this fraction of its samples is.
_MIN_VALID = 0.5
_ENTRIES_IN_CACHE = 1 << 19

_PLAIN, _CROSSED = Differences(input_dims=2), Differences(crossed=True, input_dims=2)


class Level(NamedTuple):
    """One level of the pyramid."""

    planes: Tensor  # (..., channels, planes, H, W), with H = 1 for signals; 0 where not valid
    valid: Tensor | None  # broadcasts to the same; None if every sample counts

    def pooled(self, factor: int) -> Level:
        """Downsamples by `factor` along each axis, averaging only the valid samples."""
        block = (min(factor, self.planes.shape[-2]), factor)
        means = _block_means(self.planes, block)
        if self.valid is None:
            return Level(means, None)
        coverage = _block_means(self.valid.to(means.dtype), block)
        valid = coverage >= _MIN_VALID
        return Level(means * valid / coverage.clamp(min=_MIN_VALID), valid)


def scale_count(height: int, width: int) -> int:
    """How many scales an image of this size has, its own included."""
    side = min(height, width)
    return 1 + sum(side >= _MIN_SIDE * 2**scale for scale in range(1, MAX_SCALES))


def levels(finest: Level, most: int) -> Iterator[Level]:
    """The images at each of their scales, the finest first."""
    level = finest
    yield level
    for _ in range(min(scale_count(*finest.planes.shape[-2:]), most) - 1):
        level = level.pooled(2)
        yield level


def without_entries(tiles: Tensor, kept: Tensor) -> Tensor:
    """Zeroes the entries of (..., entries, tiles) that are not `kept`, and rescales the rest.

    The rescaling keeps a tile's expected energy. A tile that loses over half of its entries becomes
    blank.
    """
    coverage = kept.to(tiles.dtype).mean(-2, keepdim=True)
    gain = (coverage >= _MIN_VALID) / coverage.clamp(min=_MIN_VALID).sqrt()
    return tiles * kept * gain


class TileCovariances(NamedTuple):
    """The channels' covariance in each tile of each scale."""

    values: Tensor  # (B, p, p, tiles), the finest scale first
    grids: list[tuple[int, int, int]]  # the planes, rows and columns of each scale's tiles

    def counts(self) -> list[int]:
        """The number of tiles at each scale."""
        return [math.prod(grid) for grid in self.grids]

    def live(self) -> Tensor:
        """(B, 1, tiles): 1 for a tile that is not blank."""
        total = self.values.diagonal(0, 1, 2).detach().sum(-1)[:, None]
        return live_tiles(total, total.mean(-1, keepdim=True)) * (total > 0)

    def membership(self, live: Tensor) -> Tensor:
        """(B, tiles, scales): 1 for the scale of each `live` tile."""
        return live.mT * torch.block_diag(*(live.new_ones(size, 1) for size in self.counts()))

    def is_chroma(self) -> Tensor:
        """(tiles,), for colour images: False for the first third of each scale, which is luma."""
        places = (torch.arange(count, device=self.values.device) for count in self.counts())
        return torch.cat([each >= len(each) // RGB for each in places])

    @classmethod
    def of_matrices(cls, matrices: Tensor) -> TileCovariances:
        """One scale, from an embedding (B, p, [planes], N, M)."""
        return cls._of_scales([_by_tile(matrices if matrices.ndim == 5 else matrices[:, :, None])])

    @classmethod
    def of_images(
        cls, finest: Level, most_scales: int = MAX_SCALES, crossed: bool = False
    ) -> TileCovariances:
        """All scales, from the differences of real images (B, p, planes, H, W)."""
        parts = [
            cls._of_scales(
                _tiles_of_differences(each, crossed) for each in levels(part, most_scales)
            )
            for part in _in_parts(finest)
        ]
        if len(parts) == 1:
            return parts[0]
        return cls(torch.cat([part.values for part in parts]), parts[0].grids)

    @classmethod
    def _of_scales(cls, scales: Iterable[Tensor]) -> TileCovariances:
        """From tiles (B, planes, rows, columns, p, entries)."""
        covariances, grids = [], []
        for tiles in scales:
            planes, rows, columns, _, entries = tiles.shape[1:]
            covariances.append(gram(tiles).flatten(1, 3).movedim(1, -1))
            grids.append((planes, rows, columns))
        return cls(torch.cat(covariances, -1) / entries, grids)


def _in_parts(batch: Level) -> list[Level]:
    """Splits a batch into cache-sized parts, which halves the time on a CPU.

    A GPU gets it whole.
    """
    planes, valid = batch
    if not planes.is_cpu or torch.compiler.is_compiling():
        return [batch]
    size = max(_ENTRIES_IN_CACHE // planes[0].numel(), 1)
    if size >= len(planes):
        return [batch]
    parts = planes.split(size)
    masks = [None] * len(parts) if valid is None else valid.split(size)
    return [Level(part, mask) for part, mask in zip(parts, masks, strict=True)]


def _block_means(x: Tensor, block: tuple[int, int]) -> Tensor:
    if block == (2, 2) and x.is_cpu:  # There, two sums are several times as fast as the pooling.
        height, width = (side // 2 * 2 for side in x.shape[-2:])
        rows = x[..., 0:height:2, :width] + x[..., 1:height:2, :width]
        return (rows[..., 0::2] + rows[..., 1::2]) / 4
    means = avg_pool2d(x.flatten(0, -3), block)
    return means.unflatten(0, x.shape[:-2])


def _tiles_of_differences(level: Level, crossed: bool) -> Tensor:
    tiles = _by_tile(_differences(level.planes, crossed))
    if level.valid is None:
        return tiles
    markers = torch.zeros_like(level.planes[:, :1]).masked_fill(~level.valid, torch.nan)
    kept = _by_tile(_differences(markers, crossed)).isfinite()
    return without_entries(tiles.mT, kept.mT).mT


def _differences(images: Tensor, crossed: bool) -> Tensor:
    """The differences (B, p, planes, 1 or 2, H, W) of images. The last one in each line is 0."""
    extended = pad(images.flatten(0, 2), (0, 1, 0, 1), mode="replicate")
    side_by_side = (_CROSSED if crossed else _PLAIN)(extended).unflatten(0, images.shape[:3])
    return side_by_side.unflatten(-1, (-1, images.shape[-1])).movedim(-2, -3)


def _by_tile(matrices: Tensor) -> Tensor:
    """(B, p, *planes, N, M) -> real (B, planes, rows, columns, p, entries), in a single copy."""
    return real_tile_view(matrices).movedim(1, -4).contiguous().flatten(-3).flatten(1, -5)
