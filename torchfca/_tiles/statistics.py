"""Reads a batch of mixtures once, into the channels' covariances in tiles at several scales.

A linear filter that treats all channels alike preserves Z = A·X. Noise and compression damage the
finest detail most, so images are read at each level of a pyramid, and signals in bands of
frequency. All lists of scales begin with the coarsest.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.fill import outside_fill
from .._core.loud_bands import TRUST, band_weights, may_interfere
from .._core.parts import in_parts, in_runs
from .._core.patches import patch_matrices
from .._core.tensors import gram, replaced
from .._core.tiles import TILE_SIDE, real_tile_view
from .colour import RGB
from .pyramid import MIN_VALID, Level, block_means, without_entries

# Each position in an image has a tile of detail across, one of detail down, and a crossed one. They
# draw on a square of pixels with this side.
_WINDOW = TILE_SIDE + 1
# A patch matrix holds the 3×3 patches in a square of 7×7 pixels.
_PATCH, _PATCH_WINDOW = 3, 7
# A spectrogram's scales are its two highest octaves, and all that lies below them.
_OCTAVES = 3
_POSITIONS_FOR_A_CHANNEL = 350
_PART, _POSITIONS_AT_ONCE = 1 << 21, 4096
# With up to this many channels, a matrix product for each tile would be mostly overhead.
_FEW_CHANNELS = 3


@dataclass(frozen=True)
class Reading:
    """How much of an image is read."""

    #: Tiles are spread out until a scale has no more positions than this, which bounds the time.
    most_positions: float = math.inf
    #: They are never more pixels apart than this, so a larger image still gives a better answer.
    widest_spacing: int = 16
    #: The pyramid ends before a side falls below this.
    least_side: int = 8
    #: Scales with up to this many pixels are also read as patch matrices.
    patch_pixels: int = 0

    @classmethod
    def sampled(cls, channels: int, planes: int) -> Reading:
        """Enough tiles for so many channels. The planes of an image repeat each other in part."""
        return cls(most_positions=_POSITIONS_FOR_A_CHANNEL * channels / planes**0.5)

    def sides(self, height: int, width: int) -> list[tuple[int, int]]:
        """The height and the width of each level of the pyramid."""
        sides = [(height, width)]
        while min(sides[0]) >= 2 * self.least_side:
            sides.insert(0, (sides[0][0] // 2, sides[0][1] // 2))
        return sides

    def spacing(self, height: int, width: int) -> int:
        spacing = TILE_SIDE
        while (
            spacing < self.widest_spacing
            and (height // spacing) * (width // spacing) > self.most_positions
        ):
            spacing += 1
        return spacing

    def grid(self, height: int, width: int) -> tuple[int, int]:
        """The rows and columns of positions. A window may reach one pixel beyond the image."""
        spacing = self.spacing(height, width)
        reach = _WINDOW if spacing > TILE_SIDE else TILE_SIDE
        return max(height - reach, 0) // spacing + 1, max(width - reach, 0) // spacing + 1


class Statistics(NamedTuple):
    covariances: Tensor  # (B, p, p, planes, positions), 0 in a masked tile
    #: The rows and columns of positions at each level of the pyramid, or in the embedded matrix.
    grids: list[tuple[int, int]]
    #: The number of positions at each scale.
    sizes: list[int]
    #: For images (B, p, positions): the first plane's value at each position.
    brightness: Tensor | None = None
    #: Whether the first third of the planes is luma, and the rest is chroma.
    has_chroma: bool = False
    #: The patch matrices (B, p, planes, blocks, N, M) of each of the coarsest scales.
    patches: tuple[Tensor, ...] = ()
    #: (B, 1, positions): how much each tile counts, if not fully.
    trust: Tensor | None = None

    @classmethod
    def of_images(cls, images: Level, reading: Reading, has_chroma: bool = False) -> Statistics:
        """From real images (B, p, planes, H, W), without their mask and any shared fill."""
        read = partial(_read_images, reading=reading)
        part = _PART // 2 if images.planes.requires_grad else _PART  # Gradients need room too.
        covariances, brightness, *patches = in_parts(read, *images, part)
        grids = [reading.grid(*sides) for sides in reading.sides(*images.planes.shape[-2:])]
        sizes = [rows * columns for rows, columns in grids]
        return cls(covariances, grids, sizes, brightness, has_chroma, tuple(patches))

    @classmethod
    def of_matrices(cls, matrices: Tensor, markers: Tensor | None = None) -> Statistics:
        """One scale, from an embedding (B, p, [planes], N, M), without the `markers`' NaNs."""
        tiles, grid = _cut_into_tiles(matrices)
        if markers is not None:
            tiles = without_entries(tiles, _cut_into_tiles(markers)[0].isfinite())
        return cls(_tile_covariances(tiles), [grid], [math.prod(grid)])

    @classmethod
    def of_tiles(cls, tiles: Tensor) -> Statistics:
        """One scale, from tiles (B, p, entries, positions)."""
        positions = tiles.shape[-1]
        return cls(_tile_covariances(tiles[:, :, None]), [(1, positions)], [positions])

    def is_pyramid(self) -> bool:
        return self.brightness is not None

    def in_octaves(self) -> Statistics:
        """Splits the one scale of a spectrogram into octaves, and tames its loudest bands."""
        rows, columns = self.grids[0]
        by_band = self.covariances.unflatten(-1, (rows, columns))
        of_bands = by_band.sum((3, 5)).movedim(3, 1)
        interferes = may_interfere(by_band.diagonal(0, 1, 2).sum((1, 4)), of_bands)
        weights = band_weights(of_bands, interferes)
        covariances = (by_band * weights[:, None, None, None, :, None]).flatten(-2)
        trust = (
            torch.ones_like(by_band[:, 0, 0, :1])
            .masked_fill(interferes[:, None, :, None], TRUST)
            .flatten(2)
        )
        edges = [0] + [rows >> octave for octave in reversed(range(_OCTAVES))]
        return replaced(
            self,
            covariances=covariances,
            trust=trust,
            sizes=[(b - a) * columns for a, b in pairwise(edges) if b > a],
        )

    def pooled(self) -> Statistics:
        """All the tiles as one scale."""
        return Statistics(self.covariances, [(1, sum(self.sizes))], [sum(self.sizes)])

    def crossed(self) -> Statistics:
        """Of an image's three bands of detail, only the last."""
        return replaced(self, covariances=self.covariances[:, :, :, 2::3])

    def followed_by(self, finer: Statistics) -> Statistics:
        """These scales, and then the one of another embedding, dealt out over as many planes."""
        bands = self.covariances.shape[3] // finer.covariances.shape[3]
        size = finer.sizes[0] // bands
        dealt = finer.covariances[..., : bands * size].unflatten(-1, (bands, size)).flatten(3, 4)
        covariances = torch.cat([self.covariances, dealt], -1)
        trust = None if self.trust is None else pad(self.trust, (0, size), value=1)
        return replaced(self, covariances=covariances, sizes=[*self.sizes, size], trust=trust)

    def groups(self, sizes: list[int], planes: int) -> Tensor:
        """(groups, planes·positions): 1 where a tile belongs to a scale of these sizes.

        The chroma has groups of its own, after those of the luma.
        """
        like = self.covariances
        eye = torch.eye(len(sizes), dtype=like.dtype, device=like.device)
        scales = torch.cat([eye[:, k, None].expand(-1, size) for k, size in enumerate(sizes)], 1)
        groups = scales.repeat(1, planes)
        if not self.has_chroma:
            return groups
        is_luma = torch.arange(groups.shape[1], device=like.device) < groups.shape[1] // RGB
        return torch.cat([groups * is_luma, groups * ~is_luma])


def _read_images(planes: Tensor, valid: Tensor | None, reading: Reading) -> list[Tensor]:
    """The covariances, the brightness and any patch matrices, as `Statistics` holds them."""
    # The mask goes through the pyramid as one more channel, which gives each mean's coverage.
    coverage = (outside_fill(planes) if valid is None else outside_fill(planes) & valid).to(
        planes.dtype
    )
    levels = [pad(planes, (0, 0, 0, 0, 0, 0, 0, 1), value=1).mul_(coverage)]
    for _ in reading.sides(*planes.shape[-2:])[1:]:
        levels.insert(0, block_means(levels[0], (2, 2)))
    pixels, is_gap = _means_and_gaps(torch.cat([_windows(each, reading) for each in levels], -1))

    filters = _haar_filters(pixels)

    def of_windows(pixels: Tensor, is_gap: Tensor) -> Tensor:
        tiles = _filtered(filters[TILE_SIDE**2 :], pixels)
        # The first filters average the four pixels that all three bands draw on.
        kept = 1 - _filtered(filters[: TILE_SIDE**2], is_gap.to(pixels.dtype)).sign()
        return _tile_covariances(without_entries(tiles, kept).flatten(2, 3))

    covariances = in_runs(of_windows, pixels, is_gap, length=_POSITIONS_AT_ONCE)
    small = (each for each in levels if each.shape[-2] * each.shape[-1] <= reading.patch_pixels)
    patches = (_patches(each) for each in small if min(each.shape[-2:]) >= _PATCH_WINDOW)
    return [covariances, pixels.detach()[:, :, 0, _WINDOW**2 // 2], *patches]


def _means_and_gaps(with_coverage: Tensor) -> tuple[Tensor, Tensor]:
    """(B, p + 1, ...) -> the means of the valid pixels (B, p, ...), and where there are too few."""
    coverage = with_coverage[:, -1:].detach()
    return with_coverage[:, :-1] / coverage.clamp(min=MIN_VALID), coverage < MIN_VALID


def _windows(level: Tensor, reading: Reading) -> Tensor:
    """(..., H, W) -> (..., pixels of a window, positions)."""
    height, width = level.shape[-2:]
    spacing = reading.spacing(height, width)
    if spacing == TILE_SIDE:  # Without this, a small image would lose many of its tiles.
        level = pad(level, (0, max(_WINDOW - width, 1), 0, max(_WINDOW - height, 1)))
    squares = level.unfold(3, _WINDOW, spacing).unfold(4, _WINDOW, spacing)
    return squares.permute(0, 1, 2, 5, 6, 3, 4).contiguous().view(*level.shape[:3], _WINDOW**2, -1)


def _haar_filters(like: Tensor) -> Tensor:
    """(4·entries, pixels of a window): the undecimated Haar wavelet of a tile.

    With S the sums and D the differences of neighbours, it stacks S ⊗ S, S ⊗ D, D ⊗ S and D ⊗ D.
    """
    eye = torch.eye(_WINDOW, dtype=like.dtype, device=like.device)
    both = torch.stack([eye[1:] + eye[:-1], eye[1:] - eye[:-1]])
    return (both[:, None, :, None, :, None] * both[:, None, :, None, :] / 2).view(-1, _WINDOW**2)


def _filtered(filters: Tensor, windows: Tensor) -> Tensor:
    """(B, p, planes, pixels, positions) -> (B, p, planes, bands, entries, positions)."""
    flat = windows.flatten(0, 2)
    tiles = filters.expand(flat.shape[0], -1, -1).bmm(flat)
    return tiles.view(*windows.shape[:3], -1, TILE_SIDE**2, windows.shape[-1])


def _patches(level: Tensor) -> Tensor:
    """(B, p, planes, blocks, N, M). The blocks overlap a little, so that no edge is lost."""
    step = _PATCH_WINDOW - _PATCH + 1
    counts = [math.ceil((side - _PATCH + 1) / step) for side in level.shape[-2:]]
    tops, lefts = (
        torch.arange(count, device=level.device) * (side - _PATCH_WINDOW) // max(count - 1, 1)
        for side, count in zip(level.shape[-2:], counts, strict=True)
    )
    squares = level.unfold(3, _PATCH_WINDOW, 1).unfold(4, _PATCH_WINDOW, 1)
    squares, is_gap = _means_and_gaps(squares[:, :, :, tops[:, None], lefts].flatten(3, 4))
    is_whole = ~is_gap.flatten(-2).any(-1)
    return patch_matrices(squares * is_whole[..., None, None], (_PATCH, _PATCH))


def _cut_into_tiles(matrices: Tensor) -> tuple[Tensor, tuple[int, int]]:
    """(B, p, [planes], N, M) -> real tiles (B, p, planes, entries, positions), and their grid."""
    view = real_tile_view(matrices if matrices.ndim == 5 else matrices[:, :, None])
    rows, columns = view.shape[3:5]
    tiles = view.movedim((3, 4), (-2, -1)).reshape(*view.shape[:3], -1, rows * columns)
    return tiles, (rows, columns)


def _tile_covariances(tiles: Tensor) -> Tensor:
    """(B, p, planes, entries, positions) -> (B, p, p, planes, positions)."""
    if tiles.shape[1] <= _FEW_CHANNELS:
        # The gradient of a mean would divide a tensor as large as all the products.
        return (tiles[:, :, None] * tiles[:, None]).sum(-2) / tiles.shape[3]
    by_tile = gram(tiles.permute(0, 2, 4, 1, 3).contiguous())
    return by_tile.permute(0, 3, 4, 1, 2).contiguous().div_(tiles.shape[3])
