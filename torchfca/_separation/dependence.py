"""Finds sources that are not independent, which biases an answer where the jackknife cannot see."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from .._statistics.sampling import thinning_stride
from .._statistics.tiles import energies
from ..embeddings import STFT, Differences
from .evidence import Evidence
from .tiling import tiles_of

# Both limits lie above what unrelated photographs and voices gave, in several hundred mixtures.
_LEAST_COHERENCE = 0.004
_LEAST_CORRELATION = 0.25
_SIGNIFICANCE = 3.0
# A loud tile has this many times the energy of the quietest tenth. Most of a spectrogram is noise.
_LOUD_IN_IMAGES, _LOUD_IN_SIGNALS = 3.0, 5.0
# The share of its energy that a source may leak into another, in a good answer.
_LEAK = 3e-4
_MOST_TILES = 8192
_FEWEST_TILES = 32


class Dependence(NamedTuple):
    """For each source, what it adds to its error; 0 where chance explains it."""

    #: From tiles in which two outputs are loud and move as one, as a source too many makes them.
    coherence: Tensor
    #: From edges that lie in the same places, as those of two stains of one cell do.
    shared_edges: Tensor


def find_dependence(sources: Evidence) -> Dependence:
    if sources.is_signal:
        if sources.white.shape[-1] < 2048:
            return Dependence(*sources.white.new_zeros(2, len(sources.white)))
        tiles = tiles_of(sources, STFT(256, 128, 256, window="hann"))
        # Without the lowest band, where any two steady offsets move as one.
        tiles = tiles[..., tiles.shape[-1] // 64 :]
        real, imaginary = tiles.chunk(2, 1)
        coherence = _coherence(tiles, torch.cat([-imaginary, real], 1), _LOUD_IN_SIGNALS)
        return _per_source(coherence, (torch.zeros_like(coherence[0]),) * 2)
    # At half the resolution, noise and compression fade, and crossed differences drop any frame.
    factor = 2 if min(sources.white.shape[-2:]) >= 128 else 1
    fine = _of_images(sources.coarser(factor))
    found = _per_source(*fine)
    if factor == 1 or not torch.cat(found).any():
        return found
    # What compression leaves at that scale is gone at the next, but real dependence stays.
    coarse = _of_images(sources.coarser(2 * factor))
    return _per_source(*((a * (4 * b > a), t) for (a, t), (b, _) in zip(fine, coarse, strict=True)))


_Measure = tuple[Tensor, Tensor]  # (s, s) twice: a value for each pair, and its significance


def _of_images(sources: Evidence) -> tuple[_Measure, _Measure]:
    height, width = ((side - 1) // 4 for side in sources.white.shape[-2:])
    if height * width < _FEWEST_TILES or min(height, width) < 2:
        nothing = sources.white.new_zeros(len(sources.white), len(sources.white))
        return (nothing, nothing), (nothing, nothing)
    tiles = tiles_of(sources, Differences(crossed=True))
    amplitudes = energies(tiles).sqrt().unflatten(1, (height, width, -1)).movedim(-1, 1)
    return _coherence(tiles, tiles.roll(3, -1), _LOUD_IN_IMAGES), _shared_edges(amplitudes)


def _coherence(tiles: Tensor, controls: Tensor, loud: float) -> _Measure:
    """The mean fourth power of the correlation in loud tiles, beyond that with the controls.

    Controls are tiles that no real mixing can correlate: turned in phase, or from elsewhere.
    """
    count, live = len(tiles), (energies(tiles).sum(0) > 1e-10).nonzero().flatten()
    if len(live) < _FEWEST_TILES:
        return tiles.new_zeros(count, count), tiles.new_zeros(count, count)
    chosen = live[:: thinning_stride(len(live), min(_MOST_TILES, (1 << 22) // count**2))]
    energy = energies(tiles[..., chosen])
    units, others = (normalize(x.permute(2, 0, 1)[chosen], dim=-1) for x in (tiles, controls))
    excess = (units @ units.mT) ** 4 - (units @ others.mT) ** 4
    # Loud is above the source's noise, the others' small leaks and the window's side lobes.
    energy = (energy / (energy.mean(1, keepdim=True) + 1e-30)).T
    is_loud = energy > loud * energy.quantile(0.1, 0) + _LEAK * (energy.sum(1, keepdim=True) + 0.03)
    is_loud = is_loud[..., None] & is_loud[:, None]
    excess *= is_loud
    total = excess.sum(0)
    return total / is_loud.sum(0).clamp(min=1), total / (excess.square().sum(0).sqrt() + 1e-30)


def _shared_edges(amplitudes: Tensor) -> _Measure:
    """The correlation of how far each tile stands out from its neighbours: (s, planes, h, w)."""
    around = avg_pool2d(amplitudes, 5, 1, 2, count_include_pad=False)
    typical = amplitudes.mean((1, 2, 3), keepdim=True)
    relief = (amplitudes - around) / (around + 0.3 * typical + 1e-30)
    # Blank or masked tiles, and those beside them, would be an edge that all sources share.
    is_blank = (amplitudes.sum(0, keepdim=True) < 1e-5).float()
    relief = (relief * (1 - torch.max_pool2d(is_blank, 5, 1, 2))).flatten(1)
    relief = relief / (relief.norm(dim=1, keepdim=True) + 1e-30)
    correlation, squares = relief @ relief.T, relief.square()
    return correlation, correlation / ((squares @ squares.T).sqrt() + 1e-30)


def _per_source(coherence: _Measure, edges: _Measure) -> Dependence:
    count = len(coherence[0])
    # The more pairs there are, the further chance takes the largest.
    least = math.sqrt(_SIGNIFICANCE**2 + 4 * math.log(max(count * (count - 1) / 2, 1)))

    def largest(measure: _Measure, limit: float) -> Tensor:
        value, significance = measure
        return (value * (value > limit) * (significance > least)).fill_diagonal_(0).amax(1)

    return Dependence(
        largest(coherence, _LEAST_COHERENCE).abs().sqrt(), largest(edges, _LEAST_CORRELATION) / 2
    )
