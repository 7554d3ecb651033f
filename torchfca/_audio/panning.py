"""Underdetermined instantaneous mixtures, such as several voices panned in stereo.

Tiles of the spectrogram that hold a single source point along a column of the mixing.
"""

from __future__ import annotations

from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize

from .._core.linalg import eigh
from .._core.stft import spectrogram, waveform, window_of
from .._core.tensors import diagonal, in_double, mix, squared
from .checks import MAX_SOURCES
from .wiener import local_mean

_SECONDS = (0.032, 0.064, 0.128, 0.256)
# The number of frequencies and of frames in a tile.
_TILE = (2, 4)
# A tile with less than this fraction of the mean energy shows no clear direction.
_QUIET = 0.01
# The directions come from the third of the tiles that are nearest to rank one, and at most this
# many.
_PURE_TILES = 2000
# The bandwidth, in radians, of the kernel density estimate over directions.
_SPREAD = 0.03
# A peak is compared with a kernel this many times as wide. A uniform density gives the inverse
# ratio.
_SURROUNDINGS = 3
# A source's peak holds at least these fractions of all the chosen tiles, and of those under the
# wide kernel.
_MIN_HEIGHT = 0.02
_MIN_CONCENTRATION = 0.55
# The window of each pass, as a multiple of the chosen one. Two passes leave the outputs similar.
_PASSES = (2, 1, 2, 1)


class Panning(NamedTuple):
    """The panning directions of an instantaneous mixture, the densest first."""

    window: int  # the window length at which the fewest tiles hold several sources
    mixing: Tensor  # (p, `MAX_SOURCES`)
    sources: int  # the number of directions that are significant peaks


def fit_panning(sound: Tensor, sample_rate: float) -> Panning:
    variances, axes = eigh(in_double(sound).cov())
    spreads = (variances + 1e-10 * variances[-1]).sqrt()
    white = mix((axes / spreads).T, sound)
    candidates = {window_of(seconds, sample_rate) for seconds in _SECONDS}
    tilings = {window: _tiles(spectrogram(white, window)) for window in sorted(candidates)}
    window = min(tilings, key=lambda each: _mixed_fraction(tilings[each]))
    directions, count = _peaks(tilings[window])
    return Panning(window, normalize(axes * spreads @ in_double(directions).T, dim=0), count)


def panned_sources(sound: Tensor, mixing: Tensor, window: int) -> Tensor:
    """The sources (s, T) of an underdetermined mixture (p, T), which they mix to exactly.

    Every subset of p sources has an exact solution, and the result is a weighted mean of these. The
    first pass weights them by the tiled likelihood. Later passes weight a subset S by
    det(A_S)²·∏vₖ, with the energies vₖ of the pass before. By the Cauchy-Binet formula, that is the
    Wiener filter.
    """
    unmixings, members, volumes = _determined_subsets(mixing)
    spread = torch.eye(mixing.shape[1], dtype=sound.dtype, device=sound.device)[members]
    sources = None
    for scale in _PASSES:
        size = window * scale
        outputs = mix(unmixings.flatten(0, 1)[None], spectrogram(sound, size))
        if sources is None:
            costs = _log_energies(outputs).unflatten(1, members.shape).sum(2)
            scores = -2 * (costs + volumes.to(costs.dtype))
        else:
            logs = _log_energies(spectrogram(sources, size))
            scores = spread.sum(1) @ logs + volumes.to(logs.dtype)
        weighted = outputs.unflatten(1, members.shape) * scores.softmax(1)[:, :, None]
        spectra = mix(spread.flatten(0, 1).T[None], weighted.flatten(1, 2))
        sources = waveform(spectra, sound.shape[1])
    assert sources is not None
    return sources


def _determined_subsets(mixing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The unmixing, members and log|det|² of each subset of as many sources as the rank."""
    mixing = in_double(mixing)
    rank = int(torch.linalg.matrix_rank(normalize(mixing, dim=1), rtol=1e-4))
    members = torch.tensor([*combinations(range(mixing.shape[1]), rank)], device=mixing.device)
    columns = mixing.T[members]
    volumes = torch.linalg.det(columns @ columns.mT).clamp(min=1e-300).log()
    return torch.linalg.pinv(columns.mT), members, volumes[:, None]


def _log_energies(spectra: Tensor) -> Tensor:
    energy = local_mean(squared(spectra))
    return energy.add_(torch.finfo(energy.dtype).tiny).log_()


def _tiles(spectra: Tensor) -> Tensor:
    """(tiles, p, p): the real covariances of the louder tiles."""
    points = spectra.transpose(0, 1)
    products = (points[:, None] * points.conj()).real
    tiles = avg_pool2d(products, _TILE).flatten(2).permute(2, 0, 1)
    energy = diagonal(tiles).sum(-1)
    return tiles[energy > _QUIET * energy.mean()]


def _impurity(tiles: Tensor) -> Tensor:
    """1 − ‖C‖²/tr(C)²: 0 for a tile of rank one, which holds one source."""
    return (1 - tiles.square().sum((1, 2)) / diagonal(tiles).sum(-1).square()).clamp(min=0)


def _mixed_fraction(tiles: Tensor) -> float:
    energy = diagonal(tiles).sum(-1)
    return float(_impurity(tiles).sqrt() @ energy / energy.sum())


def _peaks(tiles: Tensor) -> tuple[Tensor, int]:
    """The densest directions (s, p) of the single-source tiles, and how many are significant."""
    purest = _impurity(tiles).argsort(stable=True)[: max(len(tiles) // 3, MAX_SOURCES)]
    pure = tiles[purest[:: max(len(purest) // _PURE_TILES, 1)]]
    directions = eigh(pure)[1][..., -1]
    squared_sines = (1 - (directions @ directions.T).square()).clamp(min=0)

    def nearness(index: Tensor | slice, spread: float) -> Tensor:
        return (-squared_sines[index] / (2 * spread**2)).exp()

    near = nearness(slice(None), _SPREAD)
    weights = torch.full_like(near[0], 1 / len(pure))
    unclaimed, peaks, count = weights, [], 0
    for _ in range(MAX_SOURCES):
        height, top = (near @ unclaimed).max(0)
        members = near[top] * unclaimed
        peaks.append(eigh(directions.T * members @ directions)[1][:, -1])
        around = nearness(top, _SURROUNDINGS * _SPREAD)
        concentration = (near[top] @ weights) / (around @ weights)
        count += bool(height > _MIN_HEIGHT and concentration > _MIN_CONCENTRATION)
        unclaimed = unclaimed * (1 - around)
    return torch.stack(peaks), count
