"""Cuts the evidence into the tiles that the tiled method reads."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._statistics.sampling import thinning_stride
from ..contrasts import Tiles
from ..embeddings import STFT, BlockDCT, Differences, Embedding
from .equations import PARTS, into_parts
from .evidence import Evidence

#: The energy of single-precision rounding in whitened data, with a margin.
LEAST_ENERGY = 1e-10
_BLANK = 1e-6


class Tiling(NamedTuple):
    #: (parts, s, entries, tiles). A part holds the same region of every plane and embedding.
    tiles: Tensor
    #: (tiles,): how many of a tile's entries white noise leaves independent.
    freedom: Tensor
    #: (parts, 1, tiles): the share of a tile outside silence and blank borders, which lack noise.
    exposure: Tensor


def cut_tiles(evidence: Evidence) -> Tiling:
    views = _views(evidence)

    def cut(white: Tensor) -> list[Tensor]:
        return [_tiles(replace(evidence, white=white), embedding) for embedding, _ in views]

    cuts = cut(evidence.white)
    freedom = [
        tiles.new_full(tiles.shape[3:], share * tiles.shape[2])
        for tiles, (_, share) in zip(cuts, views, strict=True)
    ]
    tiles = torch.cat(cuts, 3)
    total = energies(tiles).sum(1, keepdim=True)
    padding = PARTS * len(cuts)
    if (total < _BLANK**2).count_nonzero() < padding + 0.001 * total.numel():
        return Tiling(tiles, torch.cat(freedom), (total >= _BLANK**2).float())
    is_blank = _blank_samples(evidence.white)
    # The embeddings are linear, so noise put through them shows where each tile draws from.
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(is_blank.shape, generator=generator, dtype=tiles.dtype, device="cpu")
    noise = noise.to(tiles.device) - 0.5
    exposed, whole = energies(torch.cat(cut(torch.stack([noise * ~is_blank, noise])), 3)).unbind(1)
    exposure = (exposed / whole).nan_to_num(0.0).unsqueeze(1)
    return Tiling(tiles, torch.cat(freedom), exposure.masked_fill(exposure > 0.9, 1.0))


def energies(tiles: Tensor) -> Tensor:
    return tiles.square().mean(-2)


def _views(evidence: Evidence) -> list[tuple[Embedding, float]]:
    """Embeddings, each with the share of a tile's entries that white noise leaves independent.

    Frequencies sort texture and pitch; differences find the smallest flat stretches.
    """
    if evidence.embedding is not None:
        return [(evidence.embedding, 1.0)]
    differences = (Differences(crossed=True), 0.53)
    if evidence.is_signal and evidence.white.shape[-1] >= 64:
        # A Hamming window would spill slow drifts over all frequencies.
        return [differences, (STFT(256, 128, 256, window="hann"), 0.7)]
    return (
        [differences, (BlockDCT(), 1.0)] if min(evidence.white.shape[-2:]) >= 32 else [differences]
    )


def _tiles(evidence: Evidence, embedding: Embedding) -> Tensor:
    matrices = evidence.embedded(embedding)
    tiles = Tiles((2, 4) if matrices.is_complex() else (4, 4)).split(matrices)
    if matrices.shape[-2] == 1 and evidence.embedding is None:
        # Beside the STFT, a signal's differences are there to find flats; a sample will do.
        tiles = tiles[:, :, :: min(thinning_stride(tiles.shape[2], 512), 5)]
    return into_parts(tiles.transpose(1, 2).flatten(1, 2)).mT


def _blank_samples(white: Tensor) -> Tensor:
    """(planes, H, W): where every channel repeats a neighbour, both across and down."""

    def repeats(x: Tensor) -> Tensor:
        same = x.diff().abs_().amax(0) < _BLANK
        return pad(same, (1, 0)) | pad(same, (0, 1))

    return repeats(white) if white.shape[-2] == 1 else repeats(white) & repeats(white.mT).mT
