"""Cuts the evidence into the tiles that the tiled method reads."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._statistics.sampling import thinning_stride
from .._statistics.tiles import condensed, energies
from ..embeddings import STFT, BlockDCT, Differences, Embedding
from .equations import into_parts
from .evidence import Evidence, by_place

# Whitened samples that differ by less than this are equal, but for single-precision rounding.
_EQUAL = 1e-6
# Beside the STFT, a signal's differences are only there to find flat stretches; a sample will do.
_TILES_OF_DIFFERENCES = 512


def cut_tiles(evidence: Evidence) -> Tensor:
    """(1, s, entries, tiles). Each of `PARTS` equal runs holds one region of every view."""
    views, blank = [], _blank_samples(evidence.white) if evidence.valid is None else None
    for embedding in _embeddings(evidence):
        tiles = evidence.tiles(embedding)
        if blank is not None:
            tiles = _without_rims(tiles, by_place(evidence.reach(embedding, blank)))
        if evidence.is_signal and evidence.embedding is None and isinstance(embedding, Differences):
            tiles = tiles[..., :: min(thinning_stride(tiles.shape[-1], _TILES_OF_DIFFERENCES), 5)]
        views.append(into_parts(condensed(tiles)))
    return torch.cat(views, -1).flatten(-2)[None]


def _embeddings(evidence: Evidence) -> list[Embedding]:
    """Frequencies sort texture and pitch; differences find the smallest flat stretches."""
    if evidence.embedding is not None:
        return [evidence.embedding]
    if evidence.is_signal:
        # A Hamming window would spill slow drifts over all frequencies.
        is_long = evidence.white.shape[-1] >= 64
        return [Differences(crossed=True), *[STFT(256, 128, 256, window="hann")] * is_long]
    return [Differences(), *[BlockDCT()] * (min(evidence.white.shape[-2:]) >= 32)]


def _without_rims(tiles: Tensor, marks: Tensor) -> Tensor:
    """Drops the tiles that touch a blank stretch, unless most do, as in a drawing.

    They hold less noise than the others, and an edge that all sources share.
    """
    is_inside = marks.isfinite().all(1, keepdim=True)
    is_live = energies(tiles).sum(0) > _EQUAL**2
    return tiles * is_inside if 2 * is_inside.sum() > is_live.sum() else tiles


def _blank_samples(white: Tensor) -> Tensor | None:
    """(planes, H, W): where all channels stay the same, as in silence or a border; None if rare."""
    side = (1, 32) if white.shape[-2] == 1 else (8, 8)
    if white.shape[-2] < side[0] or white.shape[-1] < side[1]:
        return None
    corners = white[..., :: side[0], :: side[1]]
    if (corners.diff().abs_().amax(0) < _EQUAL).float().mean() < 0.01:
        return None
    blocks = white.unfold(2, side[0], side[0]).unfold(3, side[1], side[1]).flatten(-2)
    is_flat = (blocks.amax(-1) - blocks.amin(-1)).amax(0) < _EQUAL
    # One block further, since a stretch need not end where a block does.
    near = torch.max_pool2d(is_flat.float(), 3, 1, 1)
    samples = near.repeat_interleave(side[0], 1).repeat_interleave(side[1], 2)
    ragged = (0, white.shape[-1] % side[1], 0, white.shape[-2] % side[0])
    return pad(samples, ragged, mode="replicate").bool()
