"""The evidence as coefficients in bands of frequency, for blocks of time or place."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import real_view
from .._statistics.sampling import chunk_count
from .._statistics.tiles import real_tiles, split_tiles
from ..embeddings import STFT, BlockDCT
from .evidence import Evidence
from .tiling import SHORTEST_SIGNAL, SMALLEST_SIDE

_WINDOW, _HOP = 128, 64
_FRAMES_IN_BLOCK, _BINS_IN_BAND = 8, 4
# An 8×8 block of an image has this many cosines, besides its mean.
_COSINES = 63
# A block with less than this share of the mean energy is blank.
_BLANK = 1e-8


def band_coefficients(evidence: Evidence) -> list[Tensor]:
    """Chunks (s, blocks, frames in a block, bands, entries), with a mean square of 1.

    Blocks that are blank or touch a masked sample are left out, so the list may be empty.
    """
    chunks = _blocks(evidence, evidence.white)
    if not chunks:
        return []
    energies = torch.cat([chunk.square().mean((0, 2, 3, 4)) for chunk in chunks])
    is_kept = energies > _BLANK * energies.mean()
    if evidence.valid is not None:
        marks = _blocks(evidence, evidence.reach(None, ~evidence.valid))
        is_kept &= torch.cat([chunk[0].isfinite().flatten(1).all(1) for chunk in marks])
    if not is_kept.any():
        return []
    if not is_kept.all():
        kept = torch.cat(chunks, 1)[:, is_kept]
        chunks = list(kept.tensor_split(chunk_count(kept.numel(), kept.shape[1]), 1))
    scale = energies[is_kept].mean().rsqrt()
    return [chunk.contiguous().mul_(scale) for chunk in chunks]


def _blocks(evidence: Evidence, planes: Tensor) -> list[Tensor]:
    if evidence.embedding is not None:
        tiles = real_tiles(evidence.embedded(evidence.embedding, planes))
        return [tiles.permute(0, 3, 1, 2).flatten(1, 2)[..., None, None]]
    if min(planes.shape[-2:]) >= SMALLEST_SIDE:
        images = BlockDCT()(planes).unflatten(-1, (_COSINES, -1)).transpose(-3, -2)
        return [split_tiles(images).permute(0, 4, 1, 3, 2).flatten(1, 2)[..., None]]
    signals = planes.flatten(2)
    if signals.shape[-1] < SHORTEST_SIGNAL:
        return []
    step = _FRAMES_IN_BLOCK * _HOP
    length = min(step + _WINDOW - _HOP, signals.shape[-1])
    segments = signals.unfold(-1, length, step)  # (s, planes, blocks, samples), a view
    axis = 1 if segments.shape[1] > segments.shape[2] else 2
    count = chunk_count(evidence.white.numel(), segments.shape[axis])
    return [_spectra_in_bands(chunk.flatten(1, 2)) for chunk in segments.tensor_split(count, axis)]


def _spectra_in_bands(segments: Tensor) -> Tensor:
    """(s, blocks, samples) -> (s, blocks, frames in a block, bands, entries)."""
    spectra = STFT(_WINDOW, _HOP, _WINDOW, window="hann")(segments)
    bins = spectra.shape[-2] // _BINS_IN_BAND * _BINS_IN_BAND
    frames = spectra[..., :bins, :_FRAMES_IN_BLOCK].mT
    return real_view(frames.unflatten(-1, (-1, _BINS_IN_BAND)).contiguous())
