"""More sources than channels, in a mix with no delays."""

from __future__ import annotations

from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, normalize, pad

from .._core.spectra import eigh
from .._core.stft import spectrogram, waveform, window_of
from .._core.tensors import diagonal, in_double, mix, squared

_SECONDS = (0.032, 0.064, 0.128, 0.256)
_PURE_TILES = 2000
# The angle, in radians, within which a tile's direction counts towards a source's.
_SPREAD = 0.03
# The window of each pass, as a multiple of the chosen one. A change of window adds evidence.
_PASSES = (2, 1, 2, 1)
_NEIGHBOUR_WEIGHT = 0.15


def fit_panning(sound: Tensor, count: int, sample_rate: float) -> tuple[int, Tensor]:
    """The window in which the fewest tiles are mixed, and the mixing (p, s)."""
    variances, axes = eigh(in_double(sound).cov())
    spreads = (variances + 1e-10 * variances[-1]).sqrt()
    white = mix((axes / spreads).T, sound)
    candidates = {window_of(seconds, sample_rate) for seconds in _SECONDS}
    tilings = {window: _tiles(spectrogram(white, window)) for window in sorted(candidates)}
    window = min(tilings, key=lambda each: _mixed_share(tilings[each]))
    directions = _peaks(tilings[window], count)
    return window, normalize(axes * spreads @ in_double(directions).T, dim=0)


def panned_sources(sound: Tensor, mixing: Tensor, window: int) -> Tensor:
    """(p, T) -> (s, T), so that `mixing @ sources` is the sound.

    Any p of the sources explain the sound exactly. The answer is a mean of these explanations,
    weighted first by their tiled likelihood, and then so that it is the Wiener filter's.
    """
    unmixings, members, volumes = _explanations(mixing)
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


def _explanations(mixing: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each set of as many sources as the rank: its unmixing, its members and its log|det|²."""
    mixing = in_double(mixing)
    rank = int(torch.linalg.matrix_rank(normalize(mixing, dim=1), rtol=1e-4))
    members = torch.tensor([*combinations(range(mixing.shape[1]), rank)], device=mixing.device)
    columns = mixing.T[members]
    volumes = torch.linalg.det(columns @ columns.mT).clamp(min=1e-300).log()
    return torch.linalg.pinv(columns.mT), members, volumes[:, None]


def _log_energies(spectra: Tensor) -> Tensor:
    """Of the 3×3 points around each, of which the nearer count for more."""
    energy = pad(squared(spectra), (1, 1, 0, 0, 1, 1))
    energy = energy[1:-1].add(energy[:-2] + energy[2:], alpha=_NEIGHBOUR_WEIGHT)
    energy = energy[..., 1:-1].add(energy[..., :-2] + energy[..., 2:], alpha=_NEIGHBOUR_WEIGHT)
    return energy.add_(torch.finfo(energy.dtype).tiny).log_()


def _tiles(spectra: Tensor) -> Tensor:
    """(tiles, p, p): the real covariances of the louder tiles of 2×4 points."""
    points = spectra.transpose(0, 1)
    products = (points[:, None] * points.conj()).real
    tiles = avg_pool2d(products, (2, 4)).flatten(2).permute(2, 0, 1)
    energy = diagonal(tiles).sum(-1)
    return tiles[energy > 0.01 * energy.mean()]


def _impurity(tiles: Tensor) -> Tensor:
    """0 for a tile of rank one, which holds one source."""
    return (1 - tiles.square().sum((1, 2)) / diagonal(tiles).sum(-1).square()).clamp(min=0)


def _mixed_share(tiles: Tensor) -> float:
    energy = diagonal(tiles).sum(-1)
    return float(_impurity(tiles).sqrt() @ energy / energy.sum())


def _peaks(tiles: Tensor, count: int) -> Tensor:
    """The densest directions (s, p) among those of the purest tiles."""
    purest = _impurity(tiles).argsort(stable=True)[: max(len(tiles) // 3, count)]
    pure = tiles[purest[:: max(len(purest) // _PURE_TILES, 1)]]
    directions = eigh(pure)[1][..., -1]
    squared_sines = (1 - (directions @ directions.T).square()).clamp(min=0)
    nearness = (-squared_sines / (2 * _SPREAD**2)).exp()
    weights = (_impurity(pure) + _SPREAD**2).reciprocal()
    peaks = []
    for _ in range(count):
        top = (nearness @ weights).argmax()
        near = nearness[top] * weights
        peaks.append(eigh(directions.T * near @ directions)[1][:, -1])
        weights = weights * (1 - nearness[top] ** 0.1)
    return torch.stack(peaks)
