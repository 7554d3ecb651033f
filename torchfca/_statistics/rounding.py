"""How finely data were rounded, whatever type holds them now."""

from __future__ import annotations

import torch
from torch import Tensor

from .sampling import thinning_stride

_SAMPLES = 2048


def rounding_steps(channels: Tensor, dtype: torch.dtype) -> Tensor:
    """(p, n) -> (p,): the spacing of each channel's grid, or else that of its floating point."""
    values = channels[:, :: thinning_stride(channels.shape[1], _SAMPLES)].double().sort().values
    gaps = values.diff()
    is_single = (values.float() == values).all(-1)
    eps = torch.finfo(dtype).eps
    spacing = values.new_tensor([eps, max(eps, torch.finfo(torch.float32).eps)])[is_single.long()]
    floating = spacing * values.abs().mean(-1)
    distinct = gaps > 4 * floating[:, None]
    smallest = torch.where(distinct, gaps, torch.inf).amin(-1)
    multiples = gaps / smallest[:, None]
    short = distinct & (multiples < 20)
    on_grid = ((multiples - multiples.round()).abs() < 0.1) | ~short
    # A few levels are a square wave's, not a converter's.
    is_dense = short.sum(-1) >= (distinct.sum(-1) // 2).clamp(min=16)
    return torch.where(on_grid.all(-1) & is_dense, smallest, floating)


def looks_like_rounding(signals: Tensor, loudness: Tensor) -> Tensor:
    """(k, n) twice -> (k,): whether the steps between samples are as near Gaussian as rounding's.

    Floating point rounds loud samples more coarsely, so the steps may also follow the loudness.
    """
    steps = signals.diff()
    around = loudness[..., 1:] + loudness[..., :-1] + 0.2 * loudness.mean(-1, keepdim=True)
    steps = torch.stack([steps, steps / around])
    flatness = steps.abs().mean(-1) / steps.square().mean(-1).sqrt()  # 0.80 if Gaussian
    return ((flatness > 0.7) & (flatness < 0.85)).any(0)
