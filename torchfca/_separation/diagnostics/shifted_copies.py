"""Finds shifted copies of one source in another, which delays and misaligned images leave."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._core.tensors import squared
from ..white_batch import CROSSED
from ..whitened_data import WhitenedData
from . import limits

_MIN_LENGTH = 32
_MAX_SIGNAL_LENGTH = 1 << 15
_MAX_SIDE = 192
# A copy must show in several segments. In a signal, the copies of two equally loud sources cancel,
# so a long signal is cut into more segments, of which half must agree.
_SEGMENTS, _SEGMENTS_IF_LONG, _LONG_SIGNAL = 2, 6, 1 << 14
# A copy with a varying shift must show in this fraction of an image's patches.
_PATCH, _MAX_PATCHES, _FRACTION_OF_PATCHES = 64, 32, 0.25
# Sensor noise correlates the sources at shifts up to this.
_NOISE_REACH = 3
# The spectrum is flattened above this fraction of its mean power, which sharpens the correlation
# peak.
_FLATTENING = 0.1
# Periodic sources also match at long shifts, so a copy must exceed those peaks by this factor.
_OVER_LONG_SHIFTS = 1.3
_TINY = 1e-20


class Copy(NamedTuple):
    strengths: Tensor  # (s,): a correlation, which counts as error; or 0
    shift: str


def find_copy(sources: WhitenedData) -> Copy:
    """Correlates each source with the sum of the others, at every shift."""
    nothing = Copy(sources.white.new_zeros(len(sources.white)), "")
    if max(sources.white.shape[-2:]) < _MIN_LENGTH:
        return nothing
    detail = _detail(sources)
    return _copy_at_one_shift(detail) or _copy_at_varying_shifts(detail) or nothing


def holds_delayed_copy(signals: Tensor) -> Tensor:
    """(B, s, 1, T) -> (B,): whether `find_copy` finds one."""
    return _recurring(_segments(signals.transpose(0, 1))).amax((0, 2)) > limits.COPY_IN_SIGNALS


def _recurring(segments: Tensor) -> Tensor:
    """(s, ..., segments, h, w) -> (s or 1, ..., shifts): the correlations that several show."""
    correlations = _significant_correlations(segments)
    needed = max(segments.shape[-3] // 2, _SEGMENTS)
    return correlations.amax(-2) * (correlations.sign().sum(-2) >= needed)


def _copy_at_one_shift(detail: Tensor) -> Copy | None:
    segments = _segments(detail)
    height, width = segments.shape[2:]
    copies = _recurring(segments)
    strongest, index = copies.amax(0).max(0)
    least = limits.COPY_IN_SIGNALS if height == 1 else limits.COPY_IN_IMAGES
    if not strongest > least:
        return None
    down, across = divmod(int(index), width)
    down, across = min(down, height - down), min(across, width - across)
    shift = f"{across} sample(s)" if height == 1 else f"{across} pixel(s) across and {down} down"
    strengths = copies.amax(1).expand(len(detail))
    return Copy(strengths * (strengths > least), shift)


def _copy_at_varying_shifts(detail: Tensor) -> Copy | None:
    """Finds copies whose shift differs between patches, as after a rotation or a zoom."""
    if min(detail.shape[1:]) < 2 * _PATCH:
        return None
    patches = detail.unfold(1, _PATCH, _PATCH).unfold(2, _PATCH, _PATCH).flatten(1, 2)
    patches = patches[:, :: math.ceil(patches.shape[1] / _MAX_PATCHES)]
    peaks = _significant_correlations(patches).amax((0, 2))
    strength = peaks.quantile(1 - _FRACTION_OF_PATCHES, interpolation="lower")
    if not strength > limits.COPY_IN_IMAGES:
        return None
    return Copy(strength.expand(len(detail)), "varying amounts")


def _detail(sources: WhitenedData) -> Tensor:
    """The high-pass filtered plane (s, H, W) in which the faintest source is strongest."""
    planes = sources.white
    best = 0 if planes.shape[1] == 1 else int(planes.square().sum((2, 3)).amin(0).argmax())
    plane = planes[:, best]
    if min(plane.shape[1:]) <= 2 * _NOISE_REACH:
        return plane
    edges = CROSSED(plane)
    if (valid := sources.valid_entries(CROSSED)) is not None:
        edges = edges * valid[:, best]
    edges = pad(edges, (0, 1, 0, 1))
    # The square root keeps one strong edge from dominating.
    return edges.abs().sqrt_().copysign_(edges)


def _segments(plane: Tensor) -> Tensor:
    """The centres (..., segments, h, w) of equal segments that lie side by side in (..., H, W)."""
    height, length = plane.shape[-2:]
    count = _SEGMENTS_IF_LONG if height == 1 and length >= _LONG_SIGNAL else _SEGMENTS
    width = length // count
    longest = _MAX_SIGNAL_LENGTH if height == 1 else _MAX_SIDE
    down = _quick_fft_size(min(height, longest))
    across = _quick_fft_size(min(width, longest))
    top, left = (height - down) // 2, (width - across) // 2
    parts = plane[..., top : top + down, :].unfold(-1, width, width).transpose(-3, -2)
    return parts[..., left : left + across]


def _quick_fft_size(most: int) -> int:
    """The largest FFT length up to `most` that is a power of two times a small odd number."""
    return max(odd << int(math.log2(most / odd)) for odd in (1, 3, 5, 7, 9, 15) if odd <= most)


def _significant_correlations(segments: Tensor) -> Tensor:
    """The absolute cross-correlations (s or 1, ..., shifts), or 0 where not significant."""
    height, width = segments.shape[-2:]
    is_signal = height == 1
    if is_signal:  # Without a taper, the ends would be a click that all sources share.
        segments = segments * torch.hann_window(width, dtype=segments.dtype, device=segments.device)
    spectra = _flatten_spectra(torch.fft.rfft2(segments))
    # With two sources, the second one's correlations mirror the first one's.
    own, others = spectra.split(1) if len(spectra) == 2 else (spectra, spectra.sum(0) - spectra)
    cross = own * others.conj()
    if is_signal:
        # An extra source lies in both outputs, and correlates them symmetrically in the lag. Only a
        # delay gives the cross spectrum an imaginary part.
        cross = cross - cross.conj()
    correlation = torch.fft.irfft2(cross, (height, width), norm="forward")

    # Sensor noise is also symmetric in the lag, so small shifts keep only the antisymmetric part.
    near = torch.arange(-_NOISE_REACH, _NOISE_REACH + 1, device=segments.device)
    block = (..., (near % height)[:, None], near % width)
    correlation[block] = (correlation[block] - correlation[block].flip(-2, -1)) / 2

    strength = correlation.flatten(-2).abs_()
    chance = strength.norm(dim=-1, keepdim=True) / strength.shape[-1] ** 0.5
    threshold = limits.COPY_SIGNIFICANCE * chance
    if is_signal:
        at_long_shifts = strength[..., width // 4 : -(width // 4)].amax(-1, keepdim=True)
        threshold = threshold.maximum(_OVER_LONG_SHIFTS * at_long_shifts)
    return strength.masked_fill_(strength <= threshold, 0).clamp_(max=1)


def _flatten_spectra(spectra: Tensor) -> Tensor:
    """Divides one-sided spectra by √(power + `_FLATTENING`·mean power).

    They are then scaled to energy 1.
    """
    power = squared(spectra)
    floor = _FLATTENING * power.mean((-2, -1), keepdim=True) + _TINY
    gain = (power + floor).reciprocal_()
    energy = 2 * (power * gain).sum((-2, -1), keepdim=True) + _TINY
    return spectra.mul_((gain / energy).sqrt_())
