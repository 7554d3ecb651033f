"""Cuts the evidence into the tiles that the tiled method reads."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._statistics.sampling import thinning_stride
from .._statistics.tiles import condensed, energies, real_tiles
from ..embeddings import STFT, BlockDCT, Differences, Embedding
from .equations import into_parts
from .evidence import Evidence

# Whitened samples that differ by less than this are equal, but for single-precision rounding.
_EQUAL = 1e-6
# Beside the STFT, a signal's differences are only there to find flat stretches; a sample will do.
_TILES_OF_DIFFERENCES = 512


def cut_tiles(evidence: Evidence, crossed: bool) -> Tensor:
    """(1, s, entries, tiles). Each of `PARTS` equal runs holds one region of every view."""
    views = []
    for embedding in _embeddings(evidence, crossed):
        tiles = tiles_of(evidence, embedding)
        if evidence.is_signal and evidence.embedding is None and isinstance(embedding, Differences):
            tiles = tiles[..., :: min(thinning_stride(tiles.shape[-1], _TILES_OF_DIFFERENCES), 5)]
        views.append(into_parts(condensed(tiles)))
    return torch.cat(views, -1).flatten(-2)[None]


def tiles_of(evidence: Evidence, embedding: Embedding) -> Tensor:
    """(s, entries, tiles), blank where a mask or a blank stretch spoils them."""
    tiles = _by_place(evidence.embedded(embedding))
    if evidence.valid is not None:
        return _without_entries(tiles, _by_place(evidence.reach(embedding, ~evidence.valid)))
    if (blank := _blank_samples(evidence.white)) is not None:
        return _without_rims(tiles, _by_place(evidence.reach(embedding, blank)))
    return tiles


def _embeddings(evidence: Evidence, crossed: bool) -> list[Embedding]:
    """Frequencies sort texture and pitch; differences find the smallest flat stretches."""
    if evidence.embedding is not None:
        return [evidence.embedding]
    if evidence.is_signal:
        # A Hamming window would spill slow drifts over all frequencies.
        is_long = evidence.white.shape[-1] >= 64
        return [Differences(crossed=True), *[STFT(256, 128, 256, window="hann")] * is_long]
    return [Differences(crossed=crossed), *[BlockDCT()] * (min(evidence.white.shape[-2:]) >= 32)]


def _by_place(matrices: Tensor) -> Tensor:
    """(s, planes, N, M) -> (s, entries, tiles), with the planes of one place side by side."""
    return real_tiles(matrices).movedim(1, -1).flatten(-2)


def _without_entries(tiles: Tensor, marks: Tensor) -> Tensor:
    """Drops the entries that are marked NaN, and the tiles that lose more than half."""
    kept = marks.isfinite()
    share = kept.float().mean(1, keepdim=True)
    return tiles * kept * ((share >= 0.5) / share.clamp(min=0.5).sqrt())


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
