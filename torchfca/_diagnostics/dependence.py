"""Finds sources that are not independent, which biases an answer where the jackknife cannot see."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from .._core.tensors import mix
from .._separation.evidence import Evidence
from .._separation.tiling import CROSSED, PLAIN, SPECTRA, tiles_of
from .._statistics.sampling import thinning_stride
from .._statistics.tiles import energies, pair_sums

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
# Noise and compression fade by more than this at half the size, but real dependence does not.
_FADING = 2.5
_SIGNIFICANT_AT_HALF_SIZE = 3.0
_FEWEST_TILES, _MOST_TILES = 32, 8192
_NEARBY = 7  # tiles
_BLANK = 1e-10  # of the mean energy


class Dependence(NamedTuple):
    """For each source, what it adds to its error; 0 where chance explains it."""

    #: From tiles in which two outputs are loud and move as one, as a source too many makes them.
    coherence: Tensor
    #: From edges that lie in the same places, as those of two stains of one cell do.
    shared_edges: Tensor


class _Measure(NamedTuple):
    value: Tensor  # ([controls], pairs)
    significance: Tensor  # the same, in standard errors

    def findings(self, limit: float, significant: float) -> Tensor:
        """The values beyond both. The more pairs there are, the further chance reaches."""
        pairs = self.value.shape[-1]
        is_real = self.significance > math.sqrt(significant**2 + 8 * math.log(pairs))
        return self.value.where((self.value > limit) & is_real, 0)


def find_dependence(evidence: Evidence, weights: Tensor) -> Dependence:
    """Among two or more sources. Tiles are linear, so theirs are mixed from those of the fit."""
    pairs = torch.triu_indices(len(weights), len(weights), 1, device=weights.device)
    edges = evidence.white.new_zeros(pairs.shape[1])
    coherence = edges[None]
    side = min(evidence.white.shape[-2:])
    if evidence.looks_independent:
        pass  # then no source ever has a tile to itself
    elif evidence.is_signal and evidence.white.shape[-1] >= 2048:
        measure = _coherence_of_signals(evidence, weights, pairs)
        coherence = measure.findings(_LEAST_COHERENCE, _SIGNIFICANT_IN_SIGNALS)
    elif side >= 32:
        measure = _coherence_of_images(evidence, weights, pairs)
        coherence = measure.findings(_LEAST_COHERENCE, _SIGNIFICANT_IN_IMAGES)
        if side >= 64 and coherence.any():
            half = _coherence_of_images(evidence.coarser(2), weights, pairs)
            lasting = half.findings(_LEAST_COHERENCE, _SIGNIFICANT_AT_HALF_SIZE)
            coherence *= _FADING * lasting > coherence
        # Compression gives all sources the same blocks of 8 pixels; a quarter of the size has none.
        measure = _shared_edges(evidence.coarser(min(max(side // 32, 1), 4)), weights, pairs)
        edges = measure.findings(_LEAST_CORRELATION, _SIGNIFICANT_IN_IMAGES)
    table = edges.new_zeros(2, len(weights), len(weights))
    table[:, pairs[0], pairs[1]] = torch.stack([coherence.amax(0).sqrt(), edges / 2])
    return Dependence(*table.maximum(table.mT).amax(-1))


def _coherence_of_signals(evidence: Evidence, weights: Tensor, pairs: Tensor) -> _Measure:
    """The control is the same tile, turned in phase by a quarter."""
    tiles = mix(weights, tiles_of(evidence, SPECTRA))
    power = energies(tiles)
    lowest = tiles.shape[-1] // 32  # in the lowest bands, any two drifts move as one
    energy = _relative(power)[:, lowest:]
    energy = energy * (energy.mean(1, keepdim=True) > 0.01)  # less is only their side lobes
    stride, live = _thinning(energy)
    tiles, energy = tiles[..., lowest::stride].contiguous(), energy[:, ::stride]
    real, imaginary = tiles.chunk(2, 1)
    turned = pair_sums(imaginary, real) - pair_sums(real, imaginary)
    sums = torch.stack([pair_sums(tiles, tiles), turned]) / tiles.shape[1]
    return _coherence(sums, power[None, :, lowest::stride], energy[None], live, pairs)


def _coherence_of_images(evidence: Evidence, weights: Tensor, pairs: Tensor) -> _Measure:
    """The controls are a tile nearby on either side."""
    tiles = mix(weights, tiles_of(evidence, PLAIN))
    power = energies(tiles)
    energy = _relative(power)
    if evidence.valid is not None:  # gaps that all sources share would make them look alike
        energy = energy * tiles.any(0).all(0)
    stride, live = _thinning(energy)
    tiles, power, energy = (_with_neighbours(x, stride) for x in (tiles, power, energy))
    sums = torch.stack([pair_sums(tiles[0], other) for other in tiles]) / tiles.shape[2]
    return _coherence(sums, power, energy, live, pairs)


def _with_neighbours(x: Tensor, stride: int) -> Tensor:
    """(..., tiles) -> (3, ..., fewer): every `stride`-th tile, and one nearby on either side."""
    around = torch.cat([x[..., -_NEARBY:], x, x[..., :_NEARBY]], -1)
    starts = (_NEARBY, 0, 2 * _NEARBY)
    return torch.stack([around[..., start : start + x.shape[-1] : stride] for start in starts])


def _relative(energy: Tensor) -> Tensor:
    return energy / (energy.mean(1, keepdim=True) + 1e-30)


def _thinning(energy: Tensor) -> tuple[int, int]:
    """A stride that leaves enough tiles that are not blank, and about how many it leaves."""
    live = int((energy.sum(0) > _BLANK).sum())
    stride = thinning_stride(live, min(_MOST_TILES, (1 << 22) // len(energy) ** 2))
    return stride, live // stride


def _coherence(
    covariances: Tensor, power: Tensor, energy: Tensor, live: int, pairs: Tensor
) -> _Measure:
    """The mean fourth power of the correlation in loud tiles, beyond that with loud controls.

    `covariances` (k, pairs, tiles) are between tiles, and then with controls, which no real mixing
    can correlate. `power` (1 or k, s, tiles) holds the variances of the same, and `energy` those
    relative to each source's mean.
    """
    if live < _FEWEST_TILES:
        return _Measure(*covariances.new_zeros(2, len(covariances) - 1, pairs.shape[1]))
    first, second = pairs
    scales = (power + 1e-30).rsqrt()
    correlations = covariances * scales[0, first] * scales[:, second]

    # Loud is above the source's noise, the others' small leaks and the window's side lobes.
    total = energy.sum(1, keepdim=True)
    is_blank = total[0] <= _BLANK
    lowest = energy[0].masked_fill(is_blank, torch.inf).topk(live // 10 + 1, 1, False, False)
    loudness = energy / (lowest.values.amax(1, True) + _LEAK * (total + 0.03))
    own, other = loudness[0, first], loudness[:, second]
    is_quiet = (torch.maximum(own, other[0]) < _LOUD[0]) & ~is_blank
    noise = (correlations[0] * is_quiet).sum(-1, True) / is_quiet.sum(-1, True).clamp(min=1)
    is_loud = torch.minimum(own, other) > _LOUD[0] + (_LOUD[1] - _LOUD[0]) * noise.abs()

    powers = correlations.square_().square_().mul_(is_loud)
    counts = is_loud.sum(-1).clamp(min=1).expand(len(powers), -1)
    means = powers.sum(-1) / counts
    variances = (powers.square().sum(-1) / counts - means.square()) / counts
    excess = (means[0] - means[1:]) * (counts[0].minimum(counts[1:]) >= _FEWEST_TILES)
    spread = (variances[0] + variances[1:]).clamp(min=0).sqrt() + 1e-30
    return _Measure(excess, excess / spread)


def _shared_edges(evidence: Evidence, weights: Tensor, pairs: Tensor) -> _Measure:
    """The correlation of how far each tile's amplitude stands out from its neighbours'."""
    tiles = mix(weights, tiles_of(evidence, CROSSED))  # which drop any straight frame
    grid = ((side - 1) // 4 for side in evidence.white.shape[-2:])
    amplitudes = energies(tiles).sqrt().unflatten(1, (*grid, -1)).movedim(-1, 1)
    around = avg_pool2d(amplitudes, 5, 1, 2, count_include_pad=False)
    typical = amplitudes.mean((1, 2, 3), keepdim=True)
    relief = (amplitudes - around) / (around + 0.3 * typical + 1e-30)
    # Blank or masked tiles, and those beside them, would be an edge that all sources share.
    is_blank = (amplitudes.sum(0, keepdim=True) < 1e-5).float()
    relief = normalize((relief * (1 - torch.max_pool2d(is_blank, 5, 1, 2))).flatten(1))
    correlation, squares = (relief @ relief.T)[*pairs], relief.square()
    return _Measure(correlation, correlation / ((squares @ squares.T)[*pairs].sqrt() + 1e-30))
