"""Determined convolutive separation: a complex demixing matrix at each frequency of a long STFT.

A longer window covers more of the reverberation, but leaves fewer frames, in which the sources
overlap more. So the window is doubled step by step, and each solution guides the next.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.progress import progress
from .._core.stft import OVERLAP, spectrogram, waveform, window_of
from .._core.tensors import identity, in_double, mix, row_norms, squared
from .._tiles.likelihood import Stage, solve_tiles
from .frequency_bands import SPARSE_SECONDS, TINY, over_hertz, ratio_masks
from .whitening import WhitenedBins

# The shortest and the longest window, and the fewest frames that each must leave.
_FIRST_SECONDS, _FRAMES_TO_CLUSTER = 0.256, 100
_LONGEST_SECONDS, _FRAMES_TO_UNMIX = 2.0, 30
# This fraction of the mean power is added to each point's, so that silent points cannot dominate.
_POWER_FLOOR = 0.02
_NEIGHBOURS_HERTZ = 16.0
_PROJECTION_SWEEPS, _SHARPENING_STEPS = 2, 2
# This many of the lowest bins are not separated, since that would amplify a constant offset.
_LOWEST_BINS = 2
# The spectral flatness of stationary Gaussian noise: its geometric over its arithmetic mean power.
_FLATNESS_OF_NOISE = 0.56
# In an empty band, a small multiple of the identity keeps the rows distinct, and a ridge keeps the
# matrices invertible.
_TRACE, _RIDGE = 1e-4, 1e-6


class Unmixed(NamedTuple):
    window: int
    mixing: Tensor  # (frequencies, p, s)
    unmixing: Tensor  # (frequencies, s, p)
    # the sources projected back to the first microphone, in frames of `SPARSE_SECONDS`
    sparse: Tensor


def windows(length: int, sample_rate: float) -> list[int]:
    """The window lengths that are worth trying on a clip of this length, the shortest first."""

    def longest(seconds: float, frames: int) -> int:
        with_enough_frames = 1 << ((OVERLAP * length // frames).bit_length() - 1)
        return min(window_of(seconds, sample_rate), with_enough_frames)

    first = longest(_FIRST_SECONDS, _FRAMES_TO_CLUSTER)
    last = longest(_LONGEST_SECONDS, _FRAMES_TO_UNMIX)
    return [first << step for step in range((last // first).bit_length())]


def unmix_convolutive(
    sound: Tensor,
    masks: Tensor,
    dimensions: int,
    sample_rate: float,
    shows_progress: bool,
) -> Unmixed:
    """Fits demixing filters from cACGMM `masks`, at the window where the sources overlap least."""
    count, length = masks.shape[1], sound.shape[1]
    best, short = None, window_of(SPARSE_SECONDS, sample_rate)
    first, *longer = windows(length, sample_rate)
    guide = masks * spectrogram(sound[:1], first)
    at_reference = spectrogram(sound[:1], short)
    # In an overdetermined mixture, spare microphones cancel late echoes, so the first window may be
    # the best.
    candidates = [first, *longer] if dimensions > count else longer
    for window in progress(candidates, "fitting", shown=shows_progress):
        bins = WhitenedBins.of(spectrogram(sound, window), dimensions)
        if best is not None:
            guide = ratio_masks(squared(best.sparse)) * at_reference
        guide = spectrogram(waveform(guide, length), window)
        weights = _refined_by_likelihood(bins, _iterative_projection(bins, guide), sample_rate)
        mixing = bins.coloring @ _right_inverse(weights)
        weights = _with_residual(bins, weights, mixing)
        sources = waveform(mix(mixing[:, :1].mT * weights, bins.white), length)
        sparse = spectrogram(sources, short)
        if best is not None and overlap(sparse) >= overlap(best.sparse):
            break
        best = Unmixed(window, mixing, weights @ bins.whitening, sparse)
    assert best is not None
    best.unmixing[:_LOWEST_BINS] = identity(best.unmixing)[:count]
    best.mixing[:_LOWEST_BINS] = best.unmixing[:_LOWEST_BINS].mT
    return best


def unmixed_once(bins: WhitenedBins, guide: Tensor) -> Tensor:
    """The sources (frequencies, s, frames) after one round of iterative projection
    from a `guide`.
    """
    weights = _iterative_projection(bins, guide)
    at_reference = bins.coloring[:, :1] @ _right_inverse(weights)
    return mix(at_reference.mT * weights, bins.white)


def overlap(spectra: Tensor) -> float:
    """The overlap ⟨(Σ|yᵢ|)² − Σ|yᵢ|²⟩ / ⟨Σ|yᵢ|²⟩ of the sources. It is 0 if they are disjoint."""
    power = squared(spectra)
    together = power.sqrt().sum(1).square().mean(1)
    alone = power.sum(1).mean(1)
    return float(((together - alone) / (alone + _RIDGE * alone.mean())).mean())


def _iterative_projection(bins: WhitenedBins, guide: Tensor) -> Tensor:
    """Demixing filters (frequencies, s, d) by iterative projection (Ono, 2011).

    The `guide` is a rough estimate of each source, and gives its variance. With Vₖ = ⟨xxᴴ /
    |guideₖ|²⟩, and aₖ the k-th column of the filters' right inverse, filter k becomes (Vₖ⁻¹aₖ)ᴴ.
    This also works for overdetermined mixtures.
    """
    count = guide.shape[1]
    weights = _unit(in_double(guide @ bins.white.mH))
    weights = _unit(weights + _TRACE * identity(weights)[:count])
    power = squared(guide)
    relative_power = power / (power.mean(2, keepdim=True) + TINY)
    covariances = bins.covariances((relative_power + _POWER_FLOOR).reciprocal())
    inverses = torch.linalg.inv(covariances + _RIDGE * identity(weights))
    for _ in range(_PROJECTION_SWEEPS):
        for source in range(count):
            column = _right_inverse(weights)[..., source, None]
            weights[:, source] = _unit((inverses[:, source] @ column)[..., 0].conj())
    return weights


def _refined_by_likelihood(bins: WhitenedBins, weights: Tensor, sample_rate: float) -> Tensor:
    """Refines the filters by the tiled likelihood, with the energy of nearby bins as its floor."""
    unchanged = identity(weights.mT).expand(len(weights), -1, -1)
    sources = mix(weights, bins.white)
    floor = over_hertz(squared(sources), _NEIGHBOURS_HERTZ, sample_rate) + _POWER_FLOOR
    stage = Stage(floor, _SHARPENING_STEPS)
    change = solve_tiles(sources[:, :, None], [stage], unchanged).weights
    return _unit(change @ weights)


def _with_residual(bins: WhitenedBins, weights: Tensor, mixing: Tensor) -> Tensor:
    """Adds the residual at the first microphone to the sources, unless it is stationary noise.

    Only an overdetermined mixture leaves a residual. It is divided in proportion to the sources'
    power.
    """
    if weights.shape[1] == weights.shape[2]:
        return weights
    at_reference = mixing[:, :1]
    rest = bins.coloring[:, :1] - at_reference @ weights
    power = squared(mix(rest, bins.white)) + TINY
    flatness = power.log().mean(2, keepdim=True).exp() / power.mean(2, keepdim=True)
    kept = (1 - flatness / _FLATNESS_OF_NOISE).clamp(min=0)
    masks = at_reference.mH / (squared(at_reference).sum(2, keepdim=True) + TINY)
    return weights + kept * masks * rest


def _unit(rows: Tensor) -> Tensor:
    return rows / row_norms(rows).clamp(min=TINY)


def _right_inverse(weights: Tensor) -> Tensor:
    overlaps = weights @ weights.mH
    return torch.linalg.solve(overlaps + _RIDGE**2 * identity(overlaps), weights).mH
