"""Removes show-through from the scans of both sides of a page. It runs on the CPU.

With paper at 1, let ink = 1 − the other side. Light that crosses the sheet is dimmed by that ink
and blurred, and the scanner's tone curve adds a nonlinearity. So

    scan = side·(1 − dimming) − shade

where `dimming` and `shade` are each a sum of Gaussian blurs of ink and of ink². Both are 0 where
the other side is blank, so a side keeps its tones.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.precision import solving
from .._core.sampling import PARTS, thinning_stride
from .._core.tensors import identity
from .._tiles.pyramid import Level
from ..errors import InputError
from .blur import WIDTHS, Spectra, gaussians, tabulated_frequencies
from .page_registration import CLEAR_PEAK, find_placement, local_match, resampled_side
from .page_surround import find_surrounds
from .regression import Regression, tile_weights
from .resampling import reversed_motion
from .tile_sample import TileSample, crops

_MIN_SIDE = 64
# The brightness of the paper is estimated as this quantile of the scan.
_PAPER_QUANTILE, _SAMPLES_FOR_PAPER = 0.98, 100_000
_FACTORS, _MAX_TILES = (1, 2, 4), 2500
_STEPS = 8
# Print is mostly black or white, so the ink² and shade terms are poorly determined. A ridge of this
# fraction of their curvature shrinks them towards 0.
_SHRINKAGE = 0.3
_MAX_DIMMING = 0.8


class Page(NamedTuple):
    sides: tuple[Tensor, Tensor]  # each shaped like its scan
    #: (2, 3), from the front to the back; None if no show-through was found, and nothing changed.
    motion: Tensor | None
    #: For each side, the fraction by which solid ink on the other side darkens the paper.
    leaks: tuple[float, float]
    #: Roughly the fraction of the show-through that can still be detected in the cleaned sides.
    remaining: float


def clean_page(front: Tensor, back: Tensor) -> Page:
    """Cleans two scans (C, H, W), with 0 for black and in their own orientations and sizes."""
    if min(*front.shape[1:], *back.shape[1:]) < _MIN_SIDE:
        raise InputError(f"each side needs at least {_MIN_SIDE}×{_MIN_SIDE} pixels; scan larger")
    with solving(front.device):
        scans = [front.float(), back.float()]
        greys = [_grey(scan) for scan in scans]
        motion, strength = find_placement(*greys)
        if strength < CLEAR_PEAK:
            return Page((front, back), None, (0.0, 0.0), 1.0)
        surrounds = find_surrounds(greys[0], greys[1], motion)
        sides, motions = [scan.clone() for scan in scans], [motion, reversed_motion(motion)]
        leaks = [0.0, 0.0]
        # The back's scan holds show-through of the front, so the front is cleaned again from the
        # cleaned back.
        for own in (0, 1, 0):
            other = sides[1 - own]
            leaks[own] = 0.0
            for colour, scan in enumerate(scans[own]):
                plane = other[colour] if len(other) == len(scans[own]) else other.mean(0)
                # Both sides have the same paper, and a side that is all picture does not show its
                # brightness.
                paper = max(_paper(scan), _paper(plane))
                printed = (plane / paper).masked_fill_(surrounds[1 - own], 1)
                behind = resampled_side(printed, motions[own], tuple(scan.shape))
                clean, leak = remove_show_through(scan / paper, behind, ~surrounds[own])
                sides[own][colour] = scan.where(surrounds[own], clean.mul_(paper))
                leaks[own] += leak / len(scans[own])
        before = _show_through(greys, surrounds, motion)
        after = _show_through([_grey(side) for side in sides], surrounds, motion)
    cleaned = sides[0].to(front.dtype), sides[1].to(back.dtype)
    return Page(cleaned, motion, (leaks[0], leaks[1]), after / before if before else 1.0)


def _grey(scan: Tensor) -> Tensor:
    """(C, H, W) -> (H, W), with the paper at 1."""
    grey = scan.mean(0)
    return grey.div_(_paper(grey))


def _show_through(greys: list[Tensor], surrounds: list[Tensor], motion: Tensor) -> float:
    front, back = (grey.masked_fill(mask, 1) for grey, mask in zip(greys, surrounds, strict=True))
    return local_match(front, back, motion)


def _paper(plane: Tensor) -> float:
    values = plane.flatten()[:: thinning_stride(plane.numel(), _SAMPLES_FOR_PAPER)]
    return max(float(torch.quantile(values, _PAPER_QUANTILE)), 1e-6)


def remove_show_through(scan: Tensor, behind: Tensor, is_paper: Tensor) -> tuple[Tensor, float]:
    """The clean side (H, W), and the fraction by which solid ink `behind` darkened its paper."""
    from scipy.fft import next_fast_len  # slow to import

    coefficients, (height, width) = _fit_coefficients(scan, behind, is_paper), scan.shape
    # The FFT is padded to a fast length. A4 at 300 dpi has 4·877 rows, which is several times
    # slower.
    margins = [(0, next_fast_len(side, real=True) - side) for side in scan.shape]
    ink = np.pad((1 - behind).numpy(), margins, mode="symmetric")
    spectra = Spectra(np.stack([ink, ink * ink]))
    responses = coefficients @ gaussians(tabulated_frequencies(), WIDTHS)
    both = spectra.mixed(responses.permute(2, 0, 1)).images()
    dimming, shade = torch.from_numpy(both)[:, :height, :width]
    return _remove_show_through(scan, dimming, shade), float(coefficients.sum())


def _remove_show_through(scan: Tensor, dimming: Tensor, shade: Tensor) -> Tensor:
    return (scan + shade).div_(1 - dimming.clamp(max=_MAX_DIMMING))


def _fit_coefficients(scan: Tensor, behind: Tensor, is_paper: Tensor) -> Tensor:
    """Fits the coefficients (dimming and shade, powers of ink, widths) by weighted regression."""
    level = crops(Level(torch.stack([scan, behind])[:, None], is_paper[None]))
    scanned, ink = level.planes[0], 1 - level.planes[1]
    sample = TileSample(level, _FACTORS, _MAX_TILES)
    coefficients = torch.zeros(2, 2, len(WIDTHS), dtype=torch.float64, device="cpu")
    if not sample.is_enough_for(coefficients.numel()):
        return coefficients
    spectra = Spectra(torch.stack([ink, ink * ink]).numpy())
    blurs = torch.stack([torch.from_numpy(spectra.blurred(w).images()) for w in WIDTHS], 1)
    ink_edges = sample.differences(blurs.flatten(0, 1))  # The first is the unblurred ink.
    is_shrunk = torch.ones_like(coefficients)
    is_shrunk[0, 0] = 0

    for _ in range(_STEPS):
        dimming, shade = torch.tensordot(coefficients.float(), blurs, 2)
        side = _remove_show_through(scanned, dimming, shade)
        edges = sample.differences(side)
        # Only the ink's edges are regressors. With the side's own edges, the fit would just flatten
        # the side.
        gain = 1 / (1 - sample.midpoints(dimming).clamp(max=_MAX_DIMMING))
        regressors = torch.cat([sample.midpoints(side) * ink_edges, ink_edges]) * gain
        weights = tile_weights(torch.stack([edges, ink_edges[0]]))[0]
        regression = Regression.from_regressors(edges, regressors, weights)
        shrinkage = _SHRINKAGE * is_shrunk.flatten() * regression.curvature.diagonal()
        prior = Regression(
            shrinkage * identity(regression.curvature), shrinkage * coefficients.flatten() / PARTS
        )
        coefficients = coefficients - regression.plus(prior).coefficients().view_as(coefficients)
    return coefficients
