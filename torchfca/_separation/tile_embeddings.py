"""Embeds the whitened data and cuts them into tiles, for the tiled method and the diagnostics."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.sampling import thinning_stride
from .._core.tiles import condensed, real_tiles
from .._tiles.pyramid import without_entries
from ..embeddings import BlockDCT, Differences, Embedding, default_stft
from .error_estimate import into_parts
from .whitened_data import WhitenedData

# Beside the STFT, a signal's differences serve only to find flat segments, so a sample of them is
# enough.
_TILES_OF_DIFFERENCES, _MAX_STRIDE = 512, 5
# Smaller data have too few frames or blocks for the STFT or the block DCT.
MIN_SIGNAL_LENGTH, MIN_SIDE = 64, 32
# First differences hold less noise than mixed second differences. But among more images than this,
# two usually share a border or a gradient, which only the second kind cancels.
_MAX_FOR_PLAIN = 3

PLAIN, CROSSED, COSINES = Differences(), Differences(crossed=True), BlockDCT()
SPECTRA = default_stft()


def uses_crossed_differences(data: WhitenedData) -> bool:
    return len(data.white) > _MAX_FOR_PLAIN


def cut_tiles(data: WhitenedData) -> Tensor:
    """The tiles (1, s, entries, tiles). Each jackknife part holds one region of every embedding."""
    views = []
    for embedding in _embeddings(data):
        tiles = tiles_of(data, embedding)
        if data.is_signal and embedding is CROSSED:
            stride = thinning_stride(tiles.shape[-1], _TILES_OF_DIFFERENCES)
            tiles = tiles[..., :: min(stride, _MAX_STRIDE)]
        views.append(into_parts(condensed(tiles)))
    return torch.cat(views, -1).flatten(-2)[None]


def tiles_of(data: WhitenedData, embedding: Embedding) -> Tensor:
    """(s, entries, tiles), without the entries that draw on a masked sample."""
    if embedding in data.memo:
        return data.memo[embedding]
    tiles = _by_place(data.embedded(embedding))
    if data.valid is not None:
        nan_markers = _by_place(data.reach(embedding, ~data.valid))
        tiles = without_entries(tiles, nan_markers.isfinite())
    if embedding in (PLAIN, CROSSED, SPECTRA):  # The diagnostics read these again.
        data.memo[embedding] = tiles
    return tiles


def _embeddings(data: WhitenedData) -> list[Embedding]:
    """The embeddings to tile.

    A frequency transform finds texture, and differences find flat regions.
    """
    if data.embedding is not None:
        return [data.embedding]
    if data.is_signal:
        return [CROSSED, SPECTRA] if data.white.shape[-1] >= MIN_SIGNAL_LENGTH else [CROSSED]
    differences = CROSSED if uses_crossed_differences(data) else PLAIN
    has_blocks = min(data.white.shape[-2:]) >= MIN_SIDE
    return [differences, COSINES] if has_blocks else [differences]


def _by_place(matrices: Tensor) -> Tensor:
    """Tiles (s, entries, tiles) of (s, planes, N, M), with the planes at one position adjacent."""
    return real_tiles(matrices).movedim(1, -1).flatten(-2)
