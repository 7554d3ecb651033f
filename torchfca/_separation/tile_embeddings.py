"""Cuts the evidence into the tiles that the tiled method reads."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.sampling import thinning_stride
from .._core.tiles import condensed, real_tiles
from .._tiles.pyramid import without_entries
from ..embeddings import BlockDCT, Differences, Embedding, default_stft
from .error_estimate import into_parts
from .whitened_data import Evidence

# Beside the STFT, a signal's differences are only there to find flat stretches; a sample will do.
_TILES_OF_DIFFERENCES, _LONGEST_STRIDE = 512, 5
# Smaller data have too few frames, or blocks, for a view by frequency.
SHORTEST_SIGNAL, SMALLEST_SIDE = 64, 32
# Plain differences hold less noise than crossed ones. But among more images than this, some two
# usually share a frame or a slope, which only crossed ones ignore.
_MOST_FOR_PLAIN = 3

PLAIN, CROSSED, COSINES = Differences(), Differences(crossed=True), BlockDCT()
SPECTRA = default_stft()


def uses_crossed_differences(evidence: Evidence) -> bool:
    return len(evidence.white) > _MOST_FOR_PLAIN


def cut_tiles(evidence: Evidence) -> Tensor:
    """(1, s, entries, tiles). Each of `PARTS` equal runs holds one region of every view."""
    views = []
    for embedding in _embeddings(evidence):
        tiles = tiles_of(evidence, embedding)
        if evidence.is_signal and embedding is CROSSED:
            stride = thinning_stride(tiles.shape[-1], _TILES_OF_DIFFERENCES)
            tiles = tiles[..., :: min(stride, _LONGEST_STRIDE)]
        views.append(into_parts(condensed(tiles)))
    return torch.cat(views, -1).flatten(-2)[None]


def tiles_of(evidence: Evidence, embedding: Embedding) -> Tensor:
    """(s, entries, tiles), without the entries that draw on a masked sample."""
    if embedding in evidence.memo:
        return evidence.memo[embedding]
    tiles = _by_place(evidence.embedded(embedding))
    if evidence.valid is not None:
        marks = _by_place(evidence.reach(embedding, ~evidence.valid))
        tiles = without_entries(tiles, marks.isfinite())
    if embedding in (PLAIN, CROSSED, SPECTRA):  # the tests of dependence read these again
        evidence.memo[embedding] = tiles
    return tiles


def _embeddings(evidence: Evidence) -> list[Embedding]:
    """Frequencies sort texture and pitch; differences find the smallest flat stretches."""
    if evidence.embedding is not None:
        return [evidence.embedding]
    if evidence.is_signal:
        return [CROSSED, SPECTRA] if evidence.white.shape[-1] >= SHORTEST_SIGNAL else [CROSSED]
    differences = CROSSED if uses_crossed_differences(evidence) else PLAIN
    has_blocks = min(evidence.white.shape[-2:]) >= SMALLEST_SIDE
    return [differences, COSINES] if has_blocks else [differences]


def _by_place(matrices: Tensor) -> Tensor:
    """(s, planes, N, M) -> (s, entries, tiles), with the planes of one place side by side."""
    return real_tiles(matrices).movedim(1, -1).flatten(-2)
