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

# These limits lie above what nearly all mixtures of unrelated photographs or voices give.
_LEAST_COHERENCE = 0.004
_LEAST_CORRELATION = 0.35
# In standard errors. Neighbouring tiles of an image are more alike than those of a spectrogram.
_SIGNIFICANT_IN_IMAGES, _SIGNIFICANT_IN_SIGNALS = 4.0, 2.5
# A loud tile has this many times the energy of the quietest tenth, which stands for the noise:
# the first if the pair's noise is uncorrelated, and the second if it is the same.
_LOUD = (3.0, 10.0)
# The share of its energy that a source may leak into another, in a good answer.
_LEAK = 6e-5
# Noise and compression fade by more than this at coarser scales, but real dependence does not.
_FADING = 8.0
_FEWEST_TILES, _MOST_TILES = 32, 8192
_MOST_ELEMENTWISE = 3  # sources


class Dependence(NamedTuple):
    """For each source, what it adds to its error; 0 where chance explains it."""

    #: From tiles in which two outputs are loud and move as one, as a source too many makes them.
    coherence: Tensor
    #: From edges that lie in the same places, as those of two stains of one cell do.
    shared_edges: Tensor


class _Measure(NamedTuple):
    value: Tensor  # (s, s), for each pair
    significance: Tensor  # (s, s), in standard errors

    def findings(self, limit: float, significant: float) -> Tensor:
        """(s, s): the values beyond both. The more pairs there are, the further chance reaches."""
        pairs = max(math.comb(len(self.value), 2), 1)
        is_real = self.significance > math.sqrt(significant**2 + 8 * math.log(pairs))
        return self.value.where((self.value > limit) & is_real, 0).fill_diagonal_(0)


def find_dependence(sources: Evidence) -> Dependence:
    nothing = sources.white.new_zeros(len(sources.white))
    if sources.looks_independent:  # then no source ever has a tile to itself
        return Dependence(nothing, nothing)
    if sources.is_signal:
        return Dependence(
            _in_signals(sources) if sources.white.shape[-1] >= 2048 else nothing, nothing
        )
    if min(sources.white.shape[-2:]) < 32:
        return Dependence(nothing, nothing)
    coherence = _coherence_of_images(sources).findings(_LEAST_COHERENCE, _SIGNIFICANT_IN_IMAGES)
    if coherence.any() and min(sources.white.shape[-2:]) >= 128:
        half, quarter = (_coherence_of_images(sources.coarser(factor)).value for factor in (2, 4))
        coherence *= _FADING * torch.minimum((half + quarter) / 2, 2 * quarter) > coherence
    # Compression gives all sources the same blocks of 8 pixels, which a quarter of the size hides.
    factor = min(max(min(sources.white.shape[-2:]) // 48, 1), 4)
    edges = _shared_edges(sources.coarser(factor))
    correlation = edges.findings(_LEAST_CORRELATION, _SIGNIFICANT_IN_IMAGES)
    return Dependence(coherence.amax(1).sqrt(), correlation.amax(1) / 2)


def _in_signals(sources: Evidence) -> Tensor:
    tiles = tiles_of(sources, STFT(256, 128, 256, window="hann"))
    lowest = tiles.shape[-1] // 32  # in the lowest bands, any two drifts move as one
    tiles, energy = tiles[..., lowest:], _relative_energies(tiles)[:, lowest:]
    energy = energy * (energy.mean(1, keepdim=True) > 0.01)  # less is only their side lobes
    live = _some(energy.sum(0) > 1e-10, len(tiles))
    units, energy = _units(tiles, live), energy[:, live]
    real, imaginary = units.chunk(2, 1)
    measure = _coherence(
        torch.stack([units, torch.cat([-imaginary, real], 1)]), energy.expand(2, -1, -1)
    )
    return measure.findings(_LEAST_COHERENCE, _SIGNIFICANT_IN_SIGNALS).amax(1).sqrt()


def _coherence_of_images(sources: Evidence) -> _Measure:
    tiles = tiles_of(sources, Differences())
    energy = _relative_energies(tiles)
    if sources.valid is not None:  # gaps that all sources share would make them look alike
        energy = energy * tiles.any(0).all(0)
    live = _some(energy.sum(0) > 1e-10, len(tiles))
    both = (live, (live - 7) % tiles.shape[-1])
    return _coherence(
        torch.stack([_units(tiles, k) for k in both]), torch.stack([energy[:, k] for k in both])
    )


def _relative_energies(tiles: Tensor) -> Tensor:
    energy = energies(tiles)
    return energy / (energy.mean(1, keepdim=True) + 1e-30)


def _some(is_live: Tensor, count: int) -> Tensor:
    live = is_live.nonzero().flatten()
    return live[:: thinning_stride(len(live), min(_MOST_TILES, (1 << 22) // count**2))]


def _units(tiles: Tensor, chosen: Tensor) -> Tensor:
    tiles = tiles.flatten(0, 1).index_select(1, chosen).unflatten(0, tiles.shape[:2])
    return tiles * (tiles.square().sum(1, keepdim=True) + 1e-30).rsqrt()


def _coherence(units: Tensor, energy: Tensor) -> _Measure:
    """The mean fourth power of the correlation in loud tiles, beyond that with loud controls.

    `units` (2, s, entries, tiles) holds the tiles, and then the controls: tiles that no real mixing
    can correlate, being turned in phase or from nearby. `energy` is (2, s, tiles).
    """
    count, length = energy.shape[1:]
    if length < _FEWEST_TILES:
        return _Measure(*energy.new_zeros(2, count, count))
    if count <= _MOST_ELEMENTWISE:  # products this small are mostly overhead
        correlations = (units[0, :, None] * units[:, None]).sum(3)  # (2, s, s, tiles)
    else:
        correlations = (units[0].permute(2, 0, 1) @ units.permute(0, 3, 2, 1)).movedim(1, -1)

    # Loud is above the source's noise, the others' small leaks and the window's side lobes.
    quiet = energy[0].topk(length // 10 + 1, largest=False, sorted=False).values.amax(1, True)
    loudness = energy / (quiet + _LEAK * (energy.sum(1, True) + 0.03))
    is_quiet = torch.maximum(loudness[0, :, None], loudness[0]) < _LOUD[0]
    noise = (correlations[0] * is_quiet).sum(-1, True) / is_quiet.sum(-1, True).clamp(min=1)
    least = _LOUD[0] + (_LOUD[1] - _LOUD[0]) * noise.abs()
    is_loud = (torch.minimum(loudness[0, :, None], loudness[:, None]) > least).float()

    counts, powers = is_loud.sum(-1).clamp(min=1), correlations.square().square_().mul_(is_loud)
    means = powers.sum(-1) / counts
    variances = (powers.square().sum(-1) / counts - means.square()) / counts
    excess = (means[0] - means[1]) * (counts.amin(0) >= _FEWEST_TILES)
    return _Measure(excess, excess / (variances.sum(0).clamp(min=0).sqrt() + 1e-30))


def _shared_edges(sources: Evidence) -> _Measure:
    """The correlation of how far each tile's amplitude stands out from its neighbours'."""
    tiles = tiles_of(sources, Differences(crossed=True))  # which drop any straight frame
    grid = ((side - 1) // 4 for side in sources.white.shape[-2:])
    amplitudes = energies(tiles).sqrt().unflatten(1, (*grid, -1)).movedim(-1, 1)
    around = avg_pool2d(amplitudes, 5, 1, 2, count_include_pad=False)
    typical = amplitudes.mean((1, 2, 3), keepdim=True)
    relief = (amplitudes - around) / (around + 0.3 * typical + 1e-30)
    # Blank or masked tiles, and those beside them, would be an edge that all sources share.
    is_blank = (amplitudes.sum(0, keepdim=True) < 1e-5).float()
    relief = normalize((relief * (1 - torch.max_pool2d(is_blank, 5, 1, 2))).flatten(1))
    correlation, squares = relief @ relief.T, relief.square()
    return _Measure(correlation, correlation / ((squares @ squares.T).sqrt() + 1e-30))
