"""Tests for dependent sources, which bias a solution in a way that the jackknife cannot see.

Both tests give a value for each pair i < j of the sources, in each problem of a batch.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from ..._core.loud_bands import may_interfere
from ..._core.sampling import thinning_stride
from ..._core.tensors import gram
from ..._core.tiles import TILE_SIDE, energies, pair_sums
from ..white_batch import CROSSED, PLAIN, SPECTRA, WhiteBatch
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
    """The error that each test adds to each source (B, s), or 0 if it is not significant."""

    #: From tiles in which two outputs are loud and correlated, as in an underdetermined mixture.
    coherence: Tensor
    #: From edges at the same positions in two sources, as in two stains of one cell.
    shared_edges: Tensor


class _Measure(NamedTuple):
    value: Tensor  # (B, controls or 1, pairs)
    significance: Tensor  # the value in standard errors

    def statistics(self, limit: float, significant: float) -> Tensor:
        """The values above the `limit` that are significant, given the number of pairs."""
        pairs = self.value.shape[-1]
        is_real = self.significance > math.sqrt(significant**2 + 8 * math.log(pairs))
        return self.value.where((self.value > limit) & is_real, 0)


def find_dependence(channels: WhiteBatch, weights: Tensor) -> Dependence:
    """Runs both tests on the sources that `weights` (B, s, s) give."""
    problems, count, _, height, width = channels.planes.shape
    pairs = _pairs(weights)
    coherence = edges = channels.planes.new_zeros(problems, 1, pairs.shape[1])
    if channels.is_signal and width >= _MIN_SIGNAL_LENGTH:
        measure = _coherence_of_signals(channels.mixed(weights).tiles(SPECTRA))
        coherence = measure.statistics(limits.COHERENCE, limits.SIGNIFICANCE_IN_SIGNALS)
    elif (side := min(height, width)) >= _MIN_SIDE:
        coherence = _coherence_at_two_scales(channels.mixed(weights))
        measure = _shared_edges(
            channels.coarser(min(side // _MIN_SIDE, _WITHOUT_BLOCKS)).mixed(weights)
        )
        edges = measure.statistics(limits.SHARED_EDGES, limits.SIGNIFICANCE_IN_IMAGES)

    # Each source gets the error of its worst pair.
    errors = edges.new_zeros(2, problems, count, count)
    errors[..., pairs[0], pairs[1]] = torch.stack([coherence.amax(1).sqrt(), edges[:, 0] / 2])
    return Dependence(*errors.maximum(errors.mT).amax(-1))


def may_be_dependent(channels: WhiteBatch, weights: Tensor) -> Tensor:
    """(B,): whether `find_dependence`, or a search for shifted copies, might find something.

    Images are tested at reduced sizes first, and at a lower significance. A copy of one source in
    another fails these tests too.
    """
    if channels.is_signal:
        tiles = channels.mixed(weights).tiles(SPECTRA)
        coherence = _coherence_of_signals(tiles).statistics(
            limits.COHERENCE, limits.SIGNIFICANCE_IN_SIGNALS
        )
        return coherence.flatten(1).any(1)
    side = min(channels.planes.shape[-2:])
    halving = 1 if side < 2 * _MIN_SIDE else 2
    sources = channels.coarser(halving).mixed(weights)
    coherence = _coherence_of_images(sources).statistics(
        limits.COHERENCE, limits.SIGNIFICANCE_AT_HALF_SIZE
    )
    is_coherent = coherence.flatten(1).any(1)
    if halving > 1 and len(some := is_coherent.nonzero()[:, 0]):
        measure = _coherence_of_images(channels.select(some).mixed(weights[some]))
        confirmed = measure.statistics(limits.COHERENCE, limits.SIGNIFICANCE_IN_IMAGES)
        is_coherent[some] = confirmed.flatten(1).any(1)
    smaller = sources.coarser(min(side // _MIN_SIDE, _WITHOUT_BLOCKS) // halving)
    edges = _shared_edges(smaller).statistics(limits.SHARED_EDGES, limits.SIGNIFICANCE_AT_HALF_SIZE)
    return is_coherent | edges.flatten(1).any(1)


def _pairs(by_source: Tensor) -> Tensor:
    """(2, pairs): the members of each pair, for any tensor (B, s, ...)."""
    count = by_source.shape[1]
    return torch.triu_indices(count, count, 1, device=by_source.device)


def _coherence_at_two_scales(sources: WhiteBatch) -> Tensor:
    """The coherence that is significant both at full size and at half size."""
    measure = _coherence_of_images(sources)
    coherence = measure.statistics(limits.COHERENCE, limits.SIGNIFICANCE_IN_IMAGES)
    if min(sources.planes.shape[-2:]) < 2 * _MIN_SIDE or not coherence.any():
        return coherence
    measure = _coherence_of_images(sources.coarser(2))
    at_half_size = measure.statistics(limits.COHERENCE, limits.SIGNIFICANCE_AT_HALF_SIZE)
    return coherence * (limits.FADING * at_half_size > coherence)


def _coherence_of_signals(tiles: Tensor) -> _Measure:
    """From tiles of the STFT. The control is the same tile with its phase shifted by 90°."""
    power = energies(tiles)
    energy = _relative(power)
    # Mains hum is an extra source, but one that the fit has left out.
    bands = SPECTRA.n_fft // TILE_SIDE
    by_band = tiles.unflatten(-1, (bands, -1)).movedim(3, 1)
    interferes = may_interfere(by_band.square().sum((2, 3)), gram(by_band.flatten(3)))
    energy = (energy.unflatten(-1, (bands, -1)) * ~interferes[:, None, :, None]).flatten(2)
    # Any two slow drifts are correlated in the lowest bands, so those are left out.
    lowest = tiles.shape[-1] // _BANDS
    tiles, power, energy = (x[..., lowest:] for x in (tiles, power, energy))
    energy = energy * (energy.mean(-1, keepdim=True) > _ONLY_SIDE_LOBES)
    stride = _stride(energy)
    tiles, power, energy = (x[..., ::stride] for x in (tiles, power, energy))
    real, imaginary = tiles.chunk(2, 2)
    rotated = pair_sums(imaginary, real) - pair_sums(real, imaginary)
    covariances = torch.stack([pair_sums(tiles, tiles), rotated], 1) / tiles.shape[2]
    return _coherence(covariances, power[:, None], energy[:, None])


def _coherence_of_images(sources: WhiteBatch) -> _Measure:
    """The controls are a nearby tile on either side."""
    tiles = sources.tiles(PLAIN)
    power = energies(tiles)
    energy = _relative(power)
    # Masked gaps are shared by all sources, and would look like dependence.
    if sources.valid is not None:
        energy = energy * tiles.any(1, keepdim=True).all(2)
    stride = _stride(energy)
    power, energy = (torch.stack(_with_neighbours(x, stride), 1) for x in (power, energy))
    views = _with_neighbours(tiles, stride)
    covariances = torch.stack([pair_sums(views[0], other) for other in views], 1) / tiles.shape[2]
    return _coherence(covariances, power, energy)


def _with_neighbours(x: Tensor, stride: int) -> list[Tensor]:
    """Every `stride`-th of (..., tiles), and then the ones nearby on either side."""
    around = torch.cat([x[..., -_NEARBY:], x, x[..., :_NEARBY]], -1)
    starts = (_NEARBY, 0, 2 * _NEARBY)
    return [around[..., start : start + x.shape[-1] : stride] for start in starts]


def _relative(power: Tensor) -> Tensor:
    return power / (power.mean(-1, keepdim=True) + _TINY)


def _stride(energy: Tensor) -> int:
    count, tiles = energy.shape[1:]
    return thinning_stride(tiles, min(_MAX_TILES, _MAX_FOR_ALL_PAIRS // count**2))


def _coherence(covariances: Tensor, power: Tensor, energy: Tensor) -> _Measure:
    """The mean of correlation⁴ over the tiles where both sources are loud, minus that of a control.

    Args:
        covariances: (B, 1 + controls, pairs, tiles). The first are within a tile, and the others
            with a control, which no real mixing can correlate.
        power: (B, 1 or 1 + controls, s, tiles), the variances of the same.
        energy: those, over each source's mean.
    """
    first, second = pairs = _pairs(power[:, 0])
    scales = (power + _TINY).rsqrt()
    correlations = covariances * scales[:, :1, first] * scales[:, :, second]
    is_loud = _where_both_are_loud(correlations[:, :1], energy, pairs).to(correlations.dtype)

    fourth_powers = correlations.square_().square_().mul_(is_loud)
    counts = is_loud.sum(-1).clamp(min=1).expand(fourth_powers.shape[:-1])
    means = fourth_powers.sum(-1) / counts
    variances_of_means = (fourth_powers.square().sum(-1) / counts - means.square()) / counts

    has_enough = counts[:, :1].minimum(counts[:, 1:]) >= _MIN_TILES
    excess = (means[:, :1] - means[:, 1:]) * has_enough
    standard_error = (variances_of_means[:, :1] + variances_of_means[:, 1:]).clamp(min=0).sqrt()
    return _Measure(excess, excess / (standard_error + _TINY))


def _where_both_are_loud(correlation: Tensor, energy: Tensor, pairs: Tensor) -> Tensor:
    """The tiles in which both sources exceed their noise and leakage.

    The shape is (B, 1 or 1 + controls, pairs, tiles).
    """
    total = energy.sum(2, keepdim=True)
    is_blank = total[:, :1] <= _BLANK
    leaks = _LEAK * (total + _SIDE_LOBES)
    loudness = energy / (_lowest_decile(energy[:, :1], is_blank) + leaks)
    own, other = loudness[:, :1, pairs[0]], loudness[:, :, pairs[1]]

    is_quiet = (torch.maximum(own, other[:, :1]) < _LOUD) & ~is_blank
    quiet_tiles = is_quiet.sum(-1, keepdim=True).clamp(min=1)
    shared_noise = ((correlation * is_quiet).sum(-1, keepdim=True) / quiet_tiles).abs()
    threshold = _LOUD + (_LOUD_IN_SHARED_NOISE - _LOUD) * shared_noise
    return torch.minimum(own, other) > threshold


def _lowest_decile(values: Tensor, is_blank: Tensor) -> Tensor:
    """(..., tiles) -> (..., 1). It avoids `kthvalue`, which is not deterministic."""
    lowest = values.masked_fill(is_blank, torch.inf).topk(values.shape[-1] // 10 + 1, largest=False)
    return lowest.values.take_along_dim((~is_blank).sum(-1, keepdim=True) // 10, -1)


def _shared_edges(sources: WhiteBatch) -> _Measure:
    """The correlation of the sources' local contrast, (amplitude − local mean) / local mean."""
    # Mixed second differences cancel straight borders.
    grid = [(side - 1) // TILE_SIDE for side in sources.planes.shape[-2:]]
    amplitudes = energies(sources.tiles(CROSSED)).sqrt().unflatten(2, (-1, *grid))
    window = _SURROUNDINGS, 1, _SURROUNDINGS // 2
    around = avg_pool2d(amplitudes.flatten(0, 1), *window, count_include_pad=False).view_as(
        amplitudes
    )
    typical = amplitudes.mean((2, 3, 4), keepdim=True)
    relief = (amplitudes - around) / (around + _FLAT * typical + _TINY)

    # Blank or masked tiles, and those beside them, would be an edge that all sources share.
    is_near_blank = torch.max_pool2d((amplitudes.sum(1) < _BLANK**0.5).float(), *window)
    relief = normalize((relief * (1 - is_near_blank[:, None])).flatten(2), dim=2)

    first, second = _pairs(relief)
    correlation, variance = ((x @ x.mT)[:, None, first, second] for x in (relief, relief.square()))
    return _Measure(correlation, correlation / (variance.sqrt() + _TINY))
