"""Both sides of a scanned page, each without the other's ghost. It runs on the CPU."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.precision import solving
from .._optics.motion import reversed_motion
from .._statistics.sampling import thinning_stride
from ..errors import InputError
from .ghost import without_ghost
from .placement import CLEAR_PEAK, find_placement, seen_through

_SHORTEST_SIDE = 64
# Paper is taken to be as light as this share of the scan is at most.
_PAPER_QUANTILE, _SAMPLES_FOR_PAPER = 0.98, 100_000


class Page(NamedTuple):
    sides: tuple[Tensor, Tensor]  # each shaped like its scan
    #: (2, 3), from the front to the back; None if no show-through was found, and nothing changed.
    motion: Tensor | None
    #: For each side, the share of its light that solid ink behind it took from the paper.
    leaks: tuple[float, float]


def clean_page(front: Tensor, back: Tensor) -> Page:
    """From scans (C, H, W) with 0 for black, as the scanner gave them. Their sizes may differ."""
    if min(*front.shape[1:], *back.shape[1:]) < _SHORTEST_SIDE:
        raise InputError(
            f"each side needs at least {_SHORTEST_SIDE}×{_SHORTEST_SIDE} pixels; scan larger"
        )
    with solving(front.device):
        scans = [front.float(), back.float()]
        greys = [scan.mean(0) for scan in scans]
        motion, strength = find_placement(*(grey.div_(_paper(grey)) for grey in greys))
        del greys
        if strength < CLEAR_PEAK:
            return Page((front, back), None, (0.0, 0.0))
        sides, motions = [scan.clone() for scan in scans], [motion, reversed_motion(motion)]
        leaks = [0.0, 0.0]
        # The back's scan holds a ghost of the front, so the front is done again once that is gone.
        for own in (0, 1, 0):
            other = sides[1 - own]
            leaks[own] = 0.0
            for colour, scan in enumerate(scans[own]):
                plane = other[colour] if len(other) == len(scans[own]) else other.mean(0)
                # It is one sheet, and a side that is all picture does not show how light that is.
                paper = max(_paper(scan), _paper(plane))
                behind = seen_through(plane / paper, motions[own], tuple(scan.shape))
                clean, leak = without_ghost(scan / paper, behind)
                sides[own][colour] = clean.mul_(paper)
                leaks[own] += leak / len(scans[own])
    return Page((sides[0].to(front.dtype), sides[1].to(back.dtype)), motion, (leaks[0], leaks[1]))


def _paper(plane: Tensor) -> float:
    values = plane.flatten()[:: thinning_stride(plane.numel(), _SAMPLES_FOR_PAPER)]
    return max(float(torch.quantile(values, _PAPER_QUANTILE)), 1e-6)
