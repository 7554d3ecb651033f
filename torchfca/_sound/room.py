"""Unmixes a room: at each frequency of a long STFT, its mixing is instantaneous and complex.

A long window holds more of the echoes, but leaves few frames, in which the sources overlap more.
So the window is doubled step by step, and each answer guides the next.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.progress import progress
from .._core.stft import OVERLAP, spectrogram, waveform, window_of
from .._core.tensors import identity, in_double, mix, row_norms, squared
from .._solvers.tiled import Stage, solve_tiles
from .bands import SPARSE_SECONDS, over_hertz
from .bins import Bins

_FIRST_SECONDS, _LONGEST_SECONDS = 0.256, 2.0
_FRAMES_TO_CLUSTER, _FRAMES_TO_UNMIX = 100, 30
_FLOOR = 0.02
_NEIGHBOURS_HERTZ = 16.0


class Unmixed(NamedTuple):
    window: int
    mixing: Tensor  # (frequencies, p, s)
    unmixing: Tensor  # (frequencies, s, p)
    sparse: Tensor  # the sources at the first microphone, in frames of `SPARSE_SECONDS`


def windows(length: int, sample_rate: float) -> list[int]:
    """Those worth trying on a clip of this length, the shortest first."""

    def longest(seconds: float, frames: int) -> int:
        with_enough_frames = 1 << ((OVERLAP * length // frames).bit_length() - 1)
        return min(window_of(seconds, sample_rate), with_enough_frames)

    first = longest(_FIRST_SECONDS, _FRAMES_TO_CLUSTER)
    last = longest(_LONGEST_SECONDS, _FRAMES_TO_UNMIX)
    return [first << step for step in range((last // first).bit_length())]


def unmix_room(
    sound: Tensor,
    shares: Tensor,
    dimensions: int,
    sample_rate: float,
    shows_progress: bool,
) -> Unmixed:
    """From the clusters' `shares`. It stops at the window that leaves the sources least overlap."""
    count, length = shares.shape[1], sound.shape[1]
    best, short = None, window_of(SPARSE_SECONDS, sample_rate)
    first, *longer = windows(length, sample_rate)
    guide = shares * spectrogram(sound[:1], first)
    heard = spectrogram(sound[:1], short)
    # Spare microphones can cancel echoes that outlast the window, so the first may be the best.
    candidates = [first, *longer] if dimensions > count else longer
    for window in progress(candidates, "fitting", shown=shows_progress):
        bins = Bins.of(spectrogram(sound, window), dimensions)
        if best is not None:
            power = squared(best.sparse)
            guide = power / (power.sum(1, keepdim=True) + 1e-30) * heard
        guide = spectrogram(waveform(guide, length), window)
        weights = _sharpened(bins, _guided(bins, guide), sample_rate)
        mixing = bins.coloring @ _right_inverse(weights)
        weights = _with_the_rest(bins, weights, mixing)
        sources = waveform(mix(mixing[:, :1].mT * weights, bins.white), length)
        sparse = spectrogram(sources, short)
        if best is not None and overlap(sparse) >= overlap(best.sparse):
            break
        best = Unmixed(window, mixing, weights @ bins.whitening, sparse)
    assert best is not None
    # Nothing tells sources apart in the lowest two bins, where a constant offset would be blown up.
    best.unmixing[:2] = identity(best.unmixing)[:count]
    best.mixing[:2] = best.unmixing[:2].mT
    return best


def unmixed_once(bins: Bins, guide: Tensor) -> Tensor:
    """A quick answer (frequencies, s, frames), at the window of a rough `guide` to the sources."""
    weights = _guided(bins, guide)
    heard = bins.coloring[:, :1] @ _right_inverse(weights)
    return mix(heard.mT * weights, bins.white)


def overlap(spectra: Tensor) -> float:
    """The mean product of different sources' amplitudes, over their power, at each frequency."""
    power = squared(spectra)
    together, alone = power.sqrt().sum(1).square().mean(1), power.sum(1).mean(1)
    return float(((together - alone) / (alone + 1e-6 * alone.mean())).mean())


def _guided(bins: Bins, guide: Tensor) -> Tensor:
    """The filters (frequencies, s, d) that are quietest where a rough `guide` to each source is.

    This is iterative projection (Ono, 2011), which also puts spare microphones to use.
    """
    weights = in_double(guide @ bins.white.mH)
    # A trace of a fixed start keeps the rows apart in an empty band.
    start = identity(weights)[: weights.shape[1]]
    weights = _unit(_unit(weights) + 1e-4 * start)
    power = squared(guide)
    quietness = (power / (power.mean(2, keepdim=True) + 1e-30) + _FLOOR).reciprocal()
    inverses = torch.linalg.inv(bins.covariances(quietness) + 1e-6 * identity(weights))
    for source in [*range(weights.shape[1])] * 2:
        row = inverses[:, source] @ _right_inverse(weights)[..., source, None]
        weights[:, source] = _unit(row[..., 0].conj())
    return weights


def _sharpened(bins: Bins, weights: Tensor, sample_rate: float) -> Tensor:
    """The tiled likelihood at each frequency, with the neighbours' energy as its floor."""
    start = identity(weights.mT).expand(len(weights), -1, -1)
    sources = mix(weights, bins.white)
    floor = over_hertz(squared(sources), _NEIGHBOURS_HERTZ, sample_rate) + _FLOOR
    change = solve_tiles(sources[:, :, None], [Stage(floor, steps=2)], start).weights
    return _unit(change @ weights)


def _with_the_rest(bins: Bins, weights: Tensor, mixing: Tensor) -> Tensor:
    """Shares out what spare microphones leave over at the first, unless it is steady noise."""
    if weights.shape[1] == weights.shape[2]:
        return weights
    heard = mixing[:, :1]
    rest = bins.coloring[:, :1] - heard @ weights
    power = squared(mix(rest, bins.white)) + 1e-30
    # The geometric mean of steady noise's power is 0.56 of its mean.
    noise = power.log().mean(2, keepdim=True).exp() / (0.56 * power.mean(2, keepdim=True))
    shares = heard.mH / (squared(heard).sum(2, keepdim=True) + 1e-30)
    return weights + (1 - noise).clamp(min=0) * shares * rest


def _unit(rows: Tensor) -> Tensor:
    return rows / row_norms(rows).clamp(min=1e-30)


def _right_inverse(weights: Tensor) -> Tensor:
    overlaps = weights @ weights.mH
    return torch.linalg.solve(overlaps + 1e-12 * identity(overlaps), weights).mH
