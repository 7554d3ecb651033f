"""Tests for dependent sources, which bias a solution in a way that the jackknife cannot see.

Both tests give a value for each pair i < j of the sources.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from ..._core.sampling import thinning_stride
from ..._core.tensors import mix
from ..._core.tiles import TILE_SIDE, energies, pair_sums
from ..tile_embeddings import CROSSED, PLAIN, SPECTRA, tiles_of
from ..whitened_data import WhitenedData
from . import limits

_MIN_SIGNAL_LENGTH, _MIN_SIDE = 2048, 32
_MIN_TILES, _MAX_TILES = 32, 4096
# With many sources, fewer tiles are read, so that all pairs together have this many.
_MAX_FOR_ALL_PAIRS = 1 << 22
# A tile counts as loud above these multiples of the noise's energy. The first applies if the noise
# of the pair is uncorrelated, and the second if it is identical.
_LOUD, _LOUD_IN_SHARED_NOISE = 3.0, 10.0
# Even in a good solution, a source may hold this fraction of the others' energy.
_LEAK = 6e-5
# The STFT window's side lobes leak about this fraction of the mean energy into every tile.
_SIDE_LOBES = 0.03
# The lowest of this many bands is left out, and so is a source with less than this fraction of its
# energy above it.
_BANDS, _ONLY_SIDE_LOBES = 32, 0.01
# In an image, the control for a tile is the tile this many places away.
_NEARBY = 7
# A tile's amplitude is compared with the mean over a square with this many tiles on a side.
_SURROUNDINGS = 5
# This fraction of the mean amplitude is added to that mean, so that flat regions show no edges.
_FLAT = 0.3
# JPEG gives all sources the same 8×8 block edges. Downsampling by this factor removes them.
_WITHOUT_BLOCKS = 4
_BLANK = 1e-10  # A blank tile has less than this fraction of the mean energy.
_TINY = 1e-30


class Dependence(NamedTuple):
    """The error that each test adds to each source (s,), or 0 if it is not significant."""

    #: From tiles in which two outputs are loud and correlated, as in an underdetermined mixture.
    coherence: Tensor
    #: From edges at the same positions in two sources, as in two stains of one cell.
    shared_edges: Tensor


class _Measure(NamedTuple):
    value: Tensor  # ([controls], pairs)
    significance: Tensor  # the value in standard errors

    def statistics(self, limit: float, significant: float) -> Tensor:
        """The values above the `limit` that are significant, given the number of pairs."""
        pairs = self.value.shape[-1]
        is_real = self.significance > math.sqrt(significant**2 + 8 * math.log(pairs))
        return self.value.where((self.value > limit) & is_real, 0)


def find_dependence(data: WhitenedData, weights: Tensor) -> Dependence:
    """Runs both tests on the sources that `weights` give, reusing the tiles of the fit."""
    count, (height, width) = len(weights), data.white.shape[-2:]
    pairs = torch.triu_indices(count, count, 1, device=weights.device)
    coherence = edges = data.white.new_zeros(pairs.shape[1])
    if data.looks_independent:
        pass  # Independent entries leave no tile to a single source, so the tests do not apply.
    elif data.is_signal and width >= _MIN_SIGNAL_LENGTH:
        measure = _coherence_of_signals(data, weights, pairs)
        coherence = measure.statistics(limits.COHERENCE, limits.SIGNIFICANCE_IN_SIGNALS).amax(0)
    elif (side := min(height, width)) >= _MIN_SIDE:
        coherence = _coherence_at_two_scales(data, weights, pairs).amax(0)
        smaller = data.coarser(min(side // _MIN_SIDE, _WITHOUT_BLOCKS))
        measure = _shared_edges(smaller, weights, pairs)
        edges = measure.statistics(limits.SHARED_EDGES, limits.SIGNIFICANCE_IN_IMAGES)

    # Each source gets the error of its worst pair.
    errors = edges.new_zeros(2, count, count)
    errors[:, pairs[0], pairs[1]] = torch.stack([coherence.sqrt(), edges / 2])
    return Dependence(*errors.maximum(errors.mT).amax(-1))


def _coherence_at_two_scales(images: WhitenedData, weights: Tensor, pairs: Tensor) -> Tensor:
    """The coherence (controls, pairs) that is significant both at full size and at half size."""
    measure = _coherence_of_images(images, weights, pairs)
    coherence = measure.statistics(limits.COHERENCE, limits.SIGNIFICANCE_IN_IMAGES)
    if min(images.white.shape[-2:]) < 2 * _MIN_SIDE or not coherence.any():
        return coherence
    measure = _coherence_of_images(images.coarser(2), weights, pairs)
    at_half_size = measure.statistics(limits.COHERENCE, limits.SIGNIFICANCE_AT_HALF_SIZE)
    return coherence * (limits.FADING * at_half_size > coherence)


def _coherence_of_signals(data: WhitenedData, weights: Tensor, pairs: Tensor) -> _Measure:
    """The coherence of signals. The control is the same tile with its phase shifted by 90°."""
    tiles = mix(weights, tiles_of(data, SPECTRA))
    power = energies(tiles)
    energy = _relative(power)
    # Any two slow drifts are correlated in the lowest bands, so those are left out.
    lowest = tiles.shape[-1] // _BANDS
    tiles, power, energy = (x[..., lowest:] for x in (tiles, power, energy))
    energy = energy * (energy.mean(1, keepdim=True) > _ONLY_SIDE_LOBES)
    stride, live = _thinning(energy)
    tiles = tiles[..., ::stride].contiguous()
    real, imaginary = tiles.chunk(2, 1)
    rotated = pair_sums(imaginary, real) - pair_sums(real, imaginary)
    covariances = torch.stack([pair_sums(tiles, tiles), rotated]) / tiles.shape[1]
    return _coherence(covariances, power[None, :, ::stride], energy[None, :, ::stride], live, pairs)


def _coherence_of_images(data: WhitenedData, weights: Tensor, pairs: Tensor) -> _Measure:
    """The coherence of images. The controls are a nearby tile on either side."""
    tiles = mix(weights, tiles_of(data, PLAIN))
    power = energies(tiles)
    energy = _relative(power)
    # Masked gaps are shared by all sources, and would look like dependence.
    if data.valid is not None:
        energy = energy * tiles.any(0).all(0)
    stride, live = _thinning(energy)
    power, energy = (torch.stack(_with_neighbours(x, stride)) for x in (power, energy))
    views = _with_neighbours(tiles, stride)
    covariances = torch.stack([pair_sums(views[0], other) for other in views]) / tiles.shape[1]
    return _coherence(covariances, power, energy, live, pairs)


def _with_neighbours(x: Tensor, stride: int) -> list[Tensor]:
    """Every `stride`-th of (..., tiles), and then the ones nearby on either side."""
    around = torch.cat([x[..., -_NEARBY:], x, x[..., :_NEARBY]], -1)
    starts = (_NEARBY, 0, 2 * _NEARBY)
    return [around[..., start : start + x.shape[-1] : stride] for start in starts]


def _relative(power: Tensor) -> Tensor:
    return power / (power.mean(1, keepdim=True) + _TINY)


def _thinning(energy: Tensor) -> tuple[int, int]:
    """A stride that leaves enough tiles that are not blank, and about how many it leaves."""
    live = int((energy.sum(0) > _BLANK).sum())
    wanted = min(_MAX_TILES, _MAX_FOR_ALL_PAIRS // len(energy) ** 2)
    stride = thinning_stride(live, wanted)
    return stride, live // stride


def _coherence(
    covariances: Tensor, power: Tensor, energy: Tensor, live: int, pairs: Tensor
) -> _Measure:
    """The mean of correlation⁴ over the tiles where both sources are loud, minus that of a control.

    Args:
        covariances: (1 + controls, pairs, tiles). The first are within a tile, and the others with
            a control, which no real mixing can correlate.
        power: (1 or 1 + controls, s, tiles), the variances of the same.
        energy: those, over each source's mean.
        live: how many tiles are not blank.
        pairs: (2, pairs), their members.
    """
    if live < _MIN_TILES:
        return _Measure(*covariances.new_zeros(2, len(covariances) - 1, pairs.shape[1]))
    first, second = pairs
    scales = (power + _TINY).rsqrt()
    correlations = covariances * scales[0, first] * scales[:, second]
    is_loud = _where_both_are_loud(correlations[0], energy, live, pairs)

    fourth_powers = correlations.square_().square_().mul_(is_loud)
    counts = is_loud.sum(-1).clamp(min=1).expand(len(fourth_powers), -1)
    means = fourth_powers.sum(-1) / counts
    variances_of_means = (fourth_powers.square().sum(-1) / counts - means.square()) / counts

    has_enough = counts[0].minimum(counts[1:]) >= _MIN_TILES
    excess = (means[0] - means[1:]) * has_enough
    standard_error = (variances_of_means[0] + variances_of_means[1:]).clamp(min=0).sqrt()
    return _Measure(excess, excess / (standard_error + _TINY))


def _where_both_are_loud(correlation: Tensor, energy: Tensor, live: int, pairs: Tensor) -> Tensor:
    """The tiles in which both sources exceed their noise and leakage.

    The shape is (1 or 1 + controls, pairs, tiles).
    """
    total = energy.sum(1, keepdim=True)
    is_blank = total[0] <= _BLANK
    noise_floor = _lowest_decile(energy[0].masked_fill(is_blank, torch.inf), live)
    leaks = _LEAK * (total + _SIDE_LOBES)
    loudness = energy / (noise_floor + leaks)
    own, other = loudness[0, pairs[0]], loudness[:, pairs[1]]

    is_quiet = (torch.maximum(own, other[0]) < _LOUD) & ~is_blank
    quiet_tiles = is_quiet.sum(-1, keepdim=True).clamp(min=1)
    shared_noise = ((correlation * is_quiet).sum(-1, keepdim=True) / quiet_tiles).abs()
    threshold = _LOUD + (_LOUD_IN_SHARED_NOISE - _LOUD) * shared_noise
    return torch.minimum(own, other) > threshold


def _lowest_decile(values: Tensor, count: int) -> Tensor:
    """The lowest decile (s, 1) among `count` values.

    It avoids `kthvalue`, which is not deterministic.
    """
    lowest = values.topk(count // 10 + 1, largest=False, sorted=False).values
    return lowest.amax(1, keepdim=True)


def _shared_edges(data: WhitenedData, weights: Tensor, pairs: Tensor) -> _Measure:
    """The correlation of the sources' local contrast, (amplitude − local mean) / local mean."""
    # Mixed second differences cancel straight borders.
    tiles = mix(weights, tiles_of(data, CROSSED))
    grid = ((side - 1) // TILE_SIDE for side in data.white.shape[-2:])
    amplitudes = energies(tiles).sqrt().unflatten(1, (*grid, -1)).movedim(-1, 1)
    reach = _SURROUNDINGS // 2
    around = avg_pool2d(amplitudes, _SURROUNDINGS, 1, reach, count_include_pad=False)
    typical = amplitudes.mean((1, 2, 3), keepdim=True)
    relief = (amplitudes - around) / (around + _FLAT * typical + _TINY)

    # Blank or masked tiles, and those beside them, would be an edge that all sources share.
    is_blank = (amplitudes.sum(0, keepdim=True) < _BLANK**0.5).float()
    is_near_blank = torch.max_pool2d(is_blank, _SURROUNDINGS, 1, reach)
    relief = normalize((relief * (1 - is_near_blank)).flatten(1))

    correlation = (relief @ relief.T)[*pairs]
    squares = relief.square()
    standard_error = (squares @ squares.T)[*pairs].sqrt()
    return _Measure(correlation, correlation / (standard_error + _TINY))
