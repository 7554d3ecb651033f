"""How much of their band signals use."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import squared

_SEGMENT, _MOST_SEGMENTS = 1024, 8
# A band is empty if it holds less than this share of the power of the signals' differences.
_EMPTY = 0.01
# The share of the new band that the signals may fill.
_FILL = 0.6
# Thinning a shorter signal saves no time.
_FEWEST_KEPT = 4096


def oversampling(white: Tensor) -> int:
    """The k for which every k-th sample of white signals (..., T) holds all that they tell.

    It reads their differences, since drifting signals have little power at the top but much detail.
    """
    length = white.shape[-1]
    if length < 2 * _FEWEST_KEPT:
        return 1
    segments = white.unfold(-1, _SEGMENT + 1, length // _MOST_SEGMENTS).diff()
    taper = torch.hann_window(_SEGMENT, dtype=white.dtype, device=white.device)
    power = squared(torch.fft.rfft(segments * taper)).flatten(0, -2).sum(0).tolist()
    above, used = 0.0, len(power)
    allowed = _EMPTY * sum(power)
    while used > 1 and (above := above + power[used - 1]) < allowed:
        used -= 1
    return max(min(int(_FILL * len(power) / used), length // _FEWEST_KEPT), 1)
