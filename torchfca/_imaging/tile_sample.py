"""A bounded sample of a recording: a few crops, and in them some tiles at several scales."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._core.sampling import GOLDEN, PARTS
from .._core.tiles import split_tiles
from .._tiles.pyramid import Level

_MAX_PIXELS, _CROP_SIDE = 300_000, 192
_MAX_SAMPLES, _CROP_LENGTH = 1 << 17, 1 << 12
_TILES_FOR_AN_UNKNOWN = 16


def crops(level: Level) -> Level:
    """A bounded sample (p, planes, h, w) of (p, colours, H, W): all of it, or crops with detail."""
    planes, valid = level
    height, width = planes.shape[-2:]
    most = _MAX_SAMPLES if height == 1 else _MAX_PIXELS
    if height * width <= most:
        return level
    down, across = min(height, _CROP_SIDE), min(width, _CROP_LENGTH if height == 1 else _CROP_SIDE)

    def windows(x: Tensor) -> Tensor:
        return x.unfold(-2, down, down).unfold(-2, across, across)

    # A crop is scored by its least detailed channel, since it should show every source.
    detail = windows(planes)[..., ::4, :].diff().abs().mean((1, -2, -1))
    detail = (detail / detail.mean((1, 2), keepdim=True)).amin(0)
    if valid is not None:
        detail = detail * (windows(valid)[..., ::4, ::4].float().mean((0, -2, -1)) ** 4)
    wanted = max(most // (down * across), 1)
    richest = detail.flatten().argsort(descending=True, stable=True)
    richest = richest[: max(len(richest) // 2, wanted)].sort().values
    chosen = richest[_spread(len(richest), wanted, planes.device)]
    rows, columns = chosen // detail.shape[1], chosen % detail.shape[1]

    def cut(x: Tensor) -> Tensor:
        return windows(x)[..., rows, columns, :, :].flatten(-4, -3)

    return Level(cut(planes), None if valid is None else cut(valid))


class TileSample:
    """A sample of tiles of 16 differences each, ordered by position for the jackknife."""

    def __init__(self, level: Level, factors: Sequence[int], most: int) -> None:
        """Takes up to `most` tiles from each of the scales that are smaller by these `factors`.

        A tile that draws on a sample that is not valid, or that is blank, is left out.
        """
        height, width = level.planes.shape[-2:]
        shortest = width // 4 if height == 1 else min(height, width)
        self.factors = [factor for factor in factors if shortest > 4 * factor] or [1]
        nan_markers = (
            level.planes if level.valid is None else level.planes.where(level.valid, torch.nan)
        )
        ends, scales, places, offset = [], [], [], 0
        for scale, pooled in enumerate(self._scales(nan_markers)):
            pairs = _tiles_of_neighbours(pooled[0])
            differences = pooled.flatten(1)[:, pairs].diff(dim=1)[:, 0]
            sizes = differences.abs().sum((0, 2))
            usable = (sizes > 0).nonzero()[:, 0]  # NaN fails this test.
            chosen = usable[_spread(len(usable), most, usable.device)]
            ends.append(pairs[:, chosen] + offset)
            scales.append(torch.full_like(chosen, scale))
            places.append(chosen.double() / max(len(sizes), 1))
            offset += pooled[0].numel()
        order = torch.cat(places).argsort(stable=True)
        order = order[: len(order) // PARTS * PARTS]
        self.first, self.second = torch.cat(ends, 1)[:, order]
        #: (tiles,): the index into `factors` of each tile's scale.
        self.scales = torch.cat(scales)[order]

    def __len__(self) -> int:
        return len(self.scales)

    def is_enough_for(self, unknowns: int) -> bool:
        return len(self) >= _TILES_FOR_AN_UNKNOWN * unknowns

    def differences(self, planes: Tensor) -> Tensor:
        first, second = self._ends(planes)
        return second - first

    def midpoints(self, planes: Tensor) -> Tensor:
        first, second = self._ends(planes)
        return (first + second) / 2

    def _ends(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        flat = torch.cat([pooled.flatten(-3) for pooled in self._scales(planes)], -1)
        first, second = (
            flat.gather(-1, ends.flatten().expand(*flat.shape[:-1], -1)).unflatten(-1, ends.shape)
            for ends in (self.first, self.second)
        )
        return first, second

    def _scales(self, planes: Tensor) -> list[Tensor]:
        scales, done = [], 1
        for factor in self.factors:
            if factor > done:
                planes, done = Level(planes, None).pooled(factor // done).planes, factor
            scales.append(planes)
        return scales


def _tiles_of_neighbours(planes: Tensor) -> Tensor:
    """(planes, H, W) -> (2, tiles, 16): the flat indices of both ends of each difference."""
    index = torch.arange(planes.numel(), device=planes.device).view(planes.shape)
    if planes.shape[-2] == 1:
        directions = [torch.stack([index[..., :-1], index[..., 1:]])]
    else:
        here = index[:, :-1, :-1]
        directions = [
            torch.stack([here, other]) for other in (index[:, :-1, 1:], index[:, 1:, :-1])
        ]
    tiles = torch.stack([split_tiles(ends) for ends in directions], -1)
    return tiles.movedim(2, -1).flatten(1, -2)  # by plane, place and direction


def _spread(count: int, most: int, device: torch.device) -> Tensor:
    """Up to `most` evenly spread indices below `count`, jittered to share no period with rows."""
    steps = torch.arange(min(count, most), dtype=torch.float64, device=device)
    jitter = steps * GOLDEN % 1 * math.floor(count / max(len(steps), 1))
    return (steps * (count / max(len(steps), 1))).long() + jitter.long()
