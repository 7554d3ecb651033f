"""Finds the traces that delays, echoes and misaligned images leave in the sources."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import squared
from .._separation.evidence import Evidence
from .._separation.tiling import CROSSED

_LONGEST_SIGNAL = 1 << 15
_LONGEST_SIDE = 512
_FRAME = 128
_PATCH = 64
_MOST_PATCHES = 32
# A copy counts if it is this strong, and this many standard errors from chance.
# Unrelated images reach 0.1 through the blocks of their own JPEG files; true copies pass 0.18.
_LEAST_IN_SIGNALS, _LEAST_IN_IMAGES = 0.05, 0.12
_LEAST_SIGNIFICANCE = 5.0
_NOISE_REACH = 3


class _Copy(NamedTuple):
    strengths: Tensor  # (s,): a correlation, which counts as error
    shift: str


def find_copy(sources: Evidence) -> _Copy:
    """Correlates each source with the sum of the others, at every shift."""
    planes, nothing = sources.white, _Copy(sources.white.new_zeros(len(sources.white)), "")
    if max(planes.shape[-2:]) < 32:
        return nothing
    best = 0 if planes.shape[1] == 1 else int(planes.square().sum((2, 3)).amin(0).argmax())
    plane = planes[:, best]
    if min(plane.shape[1:]) > _NOISE_REACH * 2:
        plane = CROSSED(plane)  # drops the smooth shading
        if sources.valid is not None:
            plane = plane * sources.reach(CROSSED, ~sources.valid)[:, best].isfinite()
        plane = pad(plane, (0, 1, 0, 1))
        plane = plane.abs().sqrt_().copysign_(plane)  # so that one strong edge cannot dominate
    elif plane.shape[1] == 1:
        plane = _levelled(plane)
    return _steady_echo(plane) or _local_echo(plane) or nothing


def _levelled(signals: Tensor) -> Tensor:
    """Evens out the loudness, since two bursts that coincide correlate by chance."""
    frames = pad(signals, (0, -signals.shape[-1] % _FRAME)).unflatten(-1, (-1, _FRAME))
    energy = frames.square().mean(-1, keepdim=True)
    return (frames * (energy + 0.003 * energy.mean(-2, keepdim=True)).rsqrt()).flatten(-2)


def _steady_echo(plane: Tensor) -> _Copy | None:
    """One shift that shows in several separate stretches of the data."""
    height, is_signal = plane.shape[1], plane.shape[1] == 1
    # Copies of two sources can cancel over a whole recording, but not while one is the louder.
    count = 6 if is_signal and plane.shape[2] >= 1 << 14 else 2
    width, longest = plane.shape[2] // count, _LONGEST_SIGNAL if is_signal else _LONGEST_SIDE
    down, across = (_quick_fft_size(min(side, longest)) for side in (height, width))
    top, left = (height - down) // 2, (width - across) // 2
    stretches = plane[:, top : top + down].unfold(2, width, width).transpose(1, 2)
    correlations = _significant_correlations(stretches[..., left : left + across])
    repeated = (correlations > 0).sum(1) >= min(count, 3)
    copies = correlations.amax(1) * repeated
    strength, index = copies.amax(0).max(0)
    least = _LEAST_IN_SIGNALS if is_signal else _LEAST_IN_IMAGES
    if not strength > least:
        return None
    y, x = divmod(int(index), across)
    y, x = min(y, down - y), min(x, across - x)
    shift = f"{x} sample(s)" if is_signal else f"{x} pixel(s) across and {y} down"
    strengths = copies.amax(1).expand(len(plane))
    return _Copy(strengths * (strengths > least), shift)


def _local_echo(plane: Tensor) -> _Copy | None:
    """Small shifts that vary over an image, as turning or scaling gives, in a quarter of it."""
    if min(plane.shape[1:]) < 2 * _PATCH:
        return None
    patches = plane.unfold(1, _PATCH, _PATCH).unfold(2, _PATCH, _PATCH).flatten(1, 2)
    patches = patches[:, :: math.ceil(patches.shape[1] / _MOST_PATCHES)]
    peaks = _significant_correlations(patches).amax((0, 2))
    strength = peaks.quantile(0.75, interpolation="lower")
    is_copy = strength > _LEAST_IN_IMAGES
    return _Copy(strength.expand(len(plane)), "varying amounts") if is_copy else None


def _quick_fft_size(most: int) -> int:
    return max(odd << int(math.log2(most / odd)) for odd in (1, 3, 5, 7, 9, 15) if odd <= most)


def _significant_correlations(pieces: Tensor) -> Tensor:
    """(s, pieces, h, w) -> (s or 1, pieces, shifts): |correlation|, or 0 if within chance."""
    if pieces.shape[-2] == 1:  # cut ends would be a click that all sources share
        taper = torch.hann_window(pieces.shape[-1], dtype=pieces.dtype, device=pieces.device)
        pieces = pieces * taper
    spectra = torch.fft.rfft2(pieces)
    # With the peaks of the spectrum cut down, a copy shows at one sharp shift.
    power = squared(spectra)
    gain = (power + (0.1 * power.mean((-2, -1), keepdim=True) + 1e-20)).reciprocal_()
    spectra *= (gain / (2 * (power * gain).sum((-2, -1), keepdim=True) + 1e-20)).sqrt_()
    # Of two sources, the second's correlations only mirror the first's.
    own, others = spectra.split(1) if len(spectra) == 2 else (spectra, spectra.sum(0) - spectra)
    cross = own * others.conj()
    if pieces.shape[-2] == 1:
        # A source too many lies in both signals, and its echoes and pitch correlate them alike
        # either way. Only a delay gives the spectrum an imaginary part.
        cross = cross - cross.conj()
    correlation = torch.fft.irfft2(cross, pieces.shape[-2:], norm="forward")

    # Sensor noise correlates the sources too, but only at small shifts, and alike either way.
    near = torch.arange(-_NOISE_REACH, _NOISE_REACH + 1, device=pieces.device)
    block = (..., (near % pieces.shape[-2])[:, None], near % pieces.shape[-1])
    correlation[block] = (correlation[block] - correlation[block].flip(-2, -1)) / 2

    strength = correlation.flatten(-2).abs_()
    chance = torch.linalg.vector_norm(strength, dim=-1, keepdim=True) / strength.shape[-1] ** 0.5
    threshold = _LEAST_SIGNIFICANCE * chance
    if pieces.shape[-2] == 1:  # periodic sources match at long shifts as well as at short ones
        quarter = pieces.shape[-1] // 4
        threshold = threshold.maximum(1.3 * strength[..., quarter:-quarter].amax(-1, keepdim=True))
    return strength.masked_fill_(strength <= threshold, 0).clamp_(max=1)
