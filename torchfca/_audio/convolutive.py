"""Fits a convolutive mixture of up to as many sources as channels.

A cACGMM gives rough sources, which guide the fit of demixing filters. A longer STFT window covers
more of the reverberation, but leaves fewer frames, in which the sources overlap more. So the window
is doubled in rounds, each result guides the next, and the one whose sources overlap least is kept.

`separate_sound` and `nn.ConvolutiveFCA` both run this code. It takes leading axes for a batch, is
differentiable, and except in `best_round` never waits for the device.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.utils.checkpoint import checkpoint

from .._core.precision import full_precision
from .._core.progress import progress
from .._core.stft import OVERLAP, spectrogram, waveform, window_of
from .._core.tensors import is_transformed, mix, squared
from .cacgmm import MixtureModel, fit_cacgmm
from .demixing import guided_filters, mixing_of, refined_filters, with_residual
from .frequency_bands import SPARSE_SECONDS
from .whitening import WhitenedBins

#: The window length of the cACGMM.
CLUSTERING_SECONDS = 0.256
#: The shortest clip that can be fitted.
MIN_SECONDS = 0.5
#: This many of the lowest bins are best not separated, since that would amplify a constant offset.
LOWEST_BINS = 2
# The longest window, and the fewest frames that any window but the first must leave.
_MAX_SECONDS, _MIN_FRAMES = 2.0, 20
_MAX_WINDOW_AT_ONCE = 16_384
# This fraction of the mean power keeps the masks defined in silence.
_SILENT_POWER = 1e-8
# A frequency with less than this fraction of the mean power adds little to the overlap.
_EMPTY_BAND = 1e-6

#: Maps the sources' power (..., frequencies, s, frames), relative to the mixture's mean, to masks.
MaskModel = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Clip:
    """Sound (..., p, T), which is 0 where it is not `valid` (..., 1, T)."""

    sound: Tensor
    valid: Tensor
    sample_rate: float

    @classmethod
    def whole(cls, sound: Tensor, sample_rate: float) -> Clip:
        return cls(sound, torch.ones_like(sound[..., :1, :], dtype=torch.bool), sample_rate)

    def spectra(self, signals: Tensor, window: int) -> Tensor:
        """The STFT, with every frame that reaches the signals, so that padding adds only zeros."""
        return spectrogram(pad(signals, (0, window // 2)), window)

    def signals(self, spectra: Tensor) -> Tensor:
        return waveform(spectra, self.sound.shape[-1]) * self.valid


class Clustering(NamedTuple):
    bins: WhitenedBins
    model: MixtureModel
    sources: Tensor  # (..., s, T): the masks applied to the first microphone


class Round(NamedTuple):
    window: int
    mixing: Tensor  # (..., frequencies, p, s)
    unmixing: Tensor  # (..., frequencies, s, p)
    sources: Tensor  # (..., s, T), projected back to the first microphone
    is_best: Tensor  # (...): whether this round replaces all earlier ones


def kept_dimensions(rank: int, count: int) -> int:
    """At most two principal components are kept for each source, since more only add unknowns."""
    return min(rank, 2 * count)


def cluster(
    clip: Clip,
    count: int,
    dimensions: int,
    noise: Tensor | None = None,
    orders: dict[int, Tensor] | None = None,
) -> Clustering:
    """Fits a cACGMM. `noise` and `orders` are as in `fit_cacgmm`."""
    spectra = clip.spectra(clip.sound, window_of(CLUSTERING_SECONDS, clip.sample_rate))
    bins = WhitenedBins.from_spectra(spectra, dimensions)
    model = fit_cacgmm(bins, count, noise, clip.sample_rate, orders)
    return Clustering(bins, model, clip.signals(model.masks * spectra[..., :1, :]))


def demixing_rounds(
    clip: Clip, rough_sources: Tensor, dimensions: int, mask_model: MaskModel | None = None
) -> Iterator[Round]:
    """Yields the demixing filters at each window, the shortest first."""
    short = window_of(SPARSE_SECONDS, clip.sample_rate)
    reference = clip.spectra(clip.sound[..., :1, :], short)
    lengths = clip.valid.sum((-2, -1))
    mean_power = _mean_power(reference, OVERLAP * lengths / short)
    power = squared(clip.spectra(rough_sources, short)) / mean_power
    least_overlap = None
    for window in _windows(clip, is_overdetermined=dimensions > rough_sources.shape[-2]):
        masks = (mask_model or wiener_masks)(power)
        guide = clip.signals(masks * reference)
        mixing, unmixing, sources = recomputed(_demix, clip, guide, window, dimensions)
        power = squared(clip.spectra(sources, short)) / mean_power
        overlap = _overlap(power.detach())
        if least_overlap is None:
            is_best, least_overlap = torch.ones_like(overlap, dtype=torch.bool), overlap
        else:
            has_enough_frames = OVERLAP * lengths >= _MIN_FRAMES * window
            is_best = (overlap < least_overlap) & has_enough_frames
            least_overlap = overlap.where(is_best, least_overlap)
        yield Round(window, mixing, unmixing, sources, is_best)


def best_round(rounds: Iterator[Round], shows_progress: bool) -> Round:
    """Runs the rounds of a single clip, and returns the best. It waits for the device."""
    for fit in progress(rounds, "fitting", shown=shows_progress):
        if fit.is_best:
            best = fit
    return best


def recomputed(function: Callable[..., Any], clip: Clip, *arguments: Any) -> Any:
    """Calls the function. To save memory, the backward pass computes its intermediates again."""
    if not torch.is_grad_enabled() or is_transformed():
        return function(clip, *arguments)

    def precisely() -> Any:
        with full_precision(clip.sound.device):
            return function(clip, *arguments)

    return checkpoint(precisely, use_reentrant=False, preserve_rng_state=False)


def _demix(clip: Clip, guide: Tensor, window: int, dimensions: int) -> tuple[Tensor, ...]:
    """The mixing, the unmixing and the sources of a `Round`, from rough sources (..., s, T)."""
    # Long windows come with long clips, so they are fitted in bands of frequencies to save memory.
    count = max(window // _MAX_WINDOW_AT_ONCE, 1)
    bands, guides = (clip.spectra(x, window).tensor_split(count, -3) for x in (clip.sound, guide))
    fit = partial(_demixed_band, dimensions, clip.sample_rate / count)
    fits = list(map(fit, bands, guides))
    del bands, guides
    mixing, unmixing, spectra = (torch.cat(parts, -3) for parts in zip(*fits, strict=True))
    del fits
    return mixing, unmixing, clip.signals(spectra)


def _demixed_band(
    dimensions: int, band_rate: float, spectra: Tensor, guide: Tensor
) -> tuple[Tensor, ...]:
    """The mixing, the unmixing and the sources' spectra in a band, whose width is band_rate / 2."""
    bins = WhitenedBins.from_spectra(spectra, dimensions)
    filters = refined_filters(bins, guided_filters(bins, guide), band_rate)
    mixing = mixing_of(bins, filters)
    filters = with_residual(bins, filters, mixing)
    at_first_microphone = mixing[..., 0, :, None] * filters
    return mixing, filters @ bins.whitening, mix(at_first_microphone, bins.white)


def wiener_masks(power: Tensor) -> Tensor:
    """Each source's fraction of the power at each point of (..., frequencies, s, frames)."""
    return power / (power.sum(-2, keepdim=True) + _SILENT_POWER)


def _windows(clip: Clip, is_overdetermined: bool) -> list[int]:
    # Spare microphones cancel late echoes, so a shorter window may be the best.
    first = window_of(CLUSTERING_SECONDS, clip.sample_rate) * (1 if is_overdetermined else 2)
    with_enough_frames = OVERLAP * clip.sound.shape[-1] // _MIN_FRAMES
    longest = min(window_of(_MAX_SECONDS, clip.sample_rate), with_enough_frames)
    return [first << step for step in range(max((longest // first).bit_length(), 1))]


def _mean_power(spectra: Tensor, frames: Tensor) -> Tensor:
    """The mean power (..., 1, 1, 1) over this many frames, or 1 in silence."""
    total = squared(spectra).sum(-1, keepdim=True).mean((-3, -2), keepdim=True)
    return total.where(total > 0, 1.0) / frames.clamp(min=1)[..., None, None, None]


def _overlap(power: Tensor) -> Tensor:
    """The overlap ⟨(Σ|yᵢ|)² − Σ|yᵢ|²⟩ / ⟨Σ|yᵢ|²⟩ of the sources. It is 0 if they are disjoint."""
    together = power.sqrt().sum(-2).square().sum(-1)
    alone = power.sum((-2, -1))
    floor = _EMPTY_BAND * alone.mean(-1, keepdim=True)
    return ((together - alone) / (alone + floor)).mean(-1)
