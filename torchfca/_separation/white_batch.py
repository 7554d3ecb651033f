"""A batch of whitened problems, as the tiled method and the diagnostics read it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import mix
from .._core.tiles import TILE_SHAPE, real_tiles
from .._tiles.colour import RGB
from .._tiles.pyramid import Level, without_entries
from .._tiles.statistics import Reading, Statistics
from ..embeddings import BlockDCT, Differences, Embedding, default_stft
from ..errors import InputError

PLAIN, CROSSED = Differences(), Differences(crossed=True)
SPECTRA, COSINES = default_stft(), BlockDCT()
#: Smaller data have too few frames for the STFT, or too few blocks for the cosine transform.
MIN_SIGNAL_LENGTH, MIN_SIDE_FOR_COSINES = 64, 32
_SMALL_IMAGE, _PATCH_PIXELS = 200 * 200, 80 * 80


class WhiteBatch(NamedTuple):
    planes: Tensor  # (B, s, planes, H, W), with H = 1 for signals; 0 where not valid
    valid: Tensor | None = None  # (B, 1, planes, H, W)
    #: Whether the first third of the planes is luma, and the rest is chroma.
    has_chroma: bool = False
    #: The user's embedding, which replaces the method's own.
    embedding: Embedding | None = None

    @property
    def is_signal(self) -> bool:
        return self.planes.shape[-2] == 1

    def select(self, problems: Tensor) -> WhiteBatch:
        valid = None if self.valid is None else self.valid[problems]
        return WhiteBatch(self.planes[problems], valid, self.has_chroma, self.embedding)

    def mixed(self, weights: Tensor) -> WhiteBatch:
        return self._replace(planes=mix(weights, self.planes))

    def luma(self) -> WhiteBatch:
        """Without the chroma, whose fine detail is often mostly compression error."""
        if not self.has_chroma:
            return self
        kept = slice(self.planes.shape[2] // RGB)
        return WhiteBatch(
            self.planes[:, :, kept], None if self.valid is None else self.valid[:, :, kept]
        )

    def coarser(self, factor: int) -> WhiteBatch:
        """Downsampled by the means of `factor` neighbours along each axis."""
        level = Level(self.planes, self.valid)
        for step in [2, 2] if factor == 4 else [factor] * (factor > 1):  # Halving is faster.
            level = level.pooled(step)
        return WhiteBatch(*level, self.has_chroma, self.embedding)

    def statistics(self, is_whole: bool = False, with_patches: bool = False) -> Statistics:
        """Of all tiles or of a sample. Patch matrices are worth their time only in small images."""
        if self.embedding is not None:
            return self.statistics_of(self.embedding)
        if not self.is_signal:
            is_whole = is_whole or self.valid is not None
            reading = Reading() if is_whole else Reading.sampled(*self.planes.shape[1:3])
            if with_patches and self.planes.shape[-2:].numel() <= _SMALL_IMAGE:
                reading = replace(reading, patch_pixels=_PATCH_PIXELS)
            return Statistics.of_images(Level(self.planes, self.valid), reading, self.has_chroma)
        if self.planes.shape[-1] < MIN_SIGNAL_LENGTH:
            return self.statistics_of(CROSSED)
        return self.statistics_of(SPECTRA).in_octaves()

    def statistics_of(self, embedding: Embedding) -> Statistics:
        return Statistics.of_matrices(embedded(self.planes, embedding), self._markers(embedding))

    def tiles(self, embedding: Embedding, shape: tuple[int, int] = TILE_SHAPE) -> Tensor:
        """(B, s, entries, tiles), without the entries that draw on a masked sample."""
        tiles = real_tiles(embedded(self.planes, embedding), shape)
        if (markers := self._markers(embedding)) is None:
            return tiles
        return without_entries(tiles, real_tiles(markers, shape).isfinite())

    def _markers(self, embedding: Embedding) -> Tensor | None:
        return None if self.valid is None else nan_markers(self.valid, embedding)


def embedded(planes: Tensor, embedding: Embedding | None) -> Tensor:
    """(..., planes, H, W) -> (..., planes, N, M). A stack of matrices becomes one tall matrix."""
    if embedding is None:
        return planes
    is_signal = planes.shape[-2] == 1
    if embedding.input_dims == (2 if is_signal else 1):
        raise InputError(f"the embedding {embedding} does not take this kind of z; drop it")
    channels = planes.flatten(0, -4)
    if is_signal:
        matrices = embedding(channels.flatten(0, 2)).unflatten(0, channels.shape[:2])
    else:
        matrices = embedding(channels)
    matrices = matrices.flatten(2, -2) if matrices.ndim > 4 else matrices
    return matrices.unflatten(0, planes.shape[:-3])


def nan_markers(valid: Tensor, embedding: Embedding | None) -> Tensor:
    """The embedding of a mask (..., 1, planes, H, W), with NaN wherever a masked sample reaches."""
    return embedded(
        torch.zeros_like(valid, dtype=torch.float32).masked_fill_(~valid, torch.nan), embedding
    )
