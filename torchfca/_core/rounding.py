"""Estimates the quantisation step of data, whatever type they are now stored in."""

from __future__ import annotations

import torch
from torch import Tensor

from .sampling import thinning_stride

_SAMPLES = 2048
# Two values that differ by fewer floating-point steps than this count as equal.
_SAME_VALUE = 4
# On a uniform grid, gaps up to this multiple of the smallest are whole multiples of it, to within
# this tolerance.
_MAX_GAP, _OFF_THE_GRID = 20, 0.1
# Fewer distinct values suggest a discrete signal, such as a square wave, and not quantisation.
_MIN_LEVELS = 16
# The mean absolute value of a Gaussian is 0.80 of its root mean square.
_GAUSSIAN_FLATNESS = (0.7, 0.85)
# In the test for floating-point rounding, the amplitude is raised by this fraction of its mean.
_QUIET = 0.2


def rounding_steps(channels: Tensor, dtype: torch.dtype) -> Tensor:
    """(p, n) -> (p,): each channel's quantisation step, or else its floating-point resolution."""
    values = channels[:, :: thinning_stride(channels.shape[1], _SAMPLES)].double().sort().values
    own_eps = torch.finfo(dtype).eps
    single_eps = max(own_eps, torch.finfo(torch.float32).eps)
    was_single = (values.float() == values).all(-1)
    eps = values.new_tensor([own_eps, single_eps])[was_single.long()]
    floating = eps * values.abs().mean(-1)

    gaps = values.diff()
    is_gap = gaps > _SAME_VALUE * floating[:, None]
    smallest = torch.where(is_gap, gaps, torch.inf).amin(-1)
    multiples = gaps / smallest[:, None]
    is_short = is_gap & (multiples < _MAX_GAP)
    is_whole = (multiples - multiples.round()).abs() < _OFF_THE_GRID
    is_grid = (is_whole | ~is_short).all(-1)
    is_dense = is_short.sum(-1) >= (is_gap.sum(-1) // 2).clamp(min=_MIN_LEVELS)
    return torch.where(is_grid & is_dense, smallest, floating)


def looks_like_rounding(signals: Tensor, loudness: Tensor) -> Tensor:
    """Whether the differences of each signal (k, n) are nearly Gaussian, as those of rounding are.

    Floating-point rounding grows with the amplitude, so the differences are also tested after
    division by the `loudness` (k, n).
    """
    steps = signals.diff()
    around = loudness[..., 1:] + loudness[..., :-1] + _QUIET * loudness.mean(-1, keepdim=True)
    readings = torch.stack([steps, steps / around])
    flatness = readings.abs().mean(-1) / readings.square().mean(-1).sqrt()
    low, high = _GAUSSIAN_FLATNESS
    return ((flatness > low) & (flatness < high)).any(0)
