"""A fair, bounded share of data too large to be worth fitting whole."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .tensors import diagonal, identity, squared

#: Beyond this many samples a plane, more data cost time but no longer buy accuracy.
ENOUGH_SAMPLES = 1 << 21
SIGNAL_PIECE = 1 << 14
#: For the jackknife. Neighbouring samples are correlated, but parts this large hardly are.
PARTS = 32
_IMAGE_PIECE = 512
# A few arrays of this many entries fit in a processor's cache.
_CHUNK_ENTRIES = 1 << 18
GOLDEN = (5**0.5 - 1) / 2
_SEGMENT, _MOST_SEGMENTS = 1024, 8
# A band is empty if it holds less than this share of the power of the signals' differences.
_EMPTY = 0.01
# The share of the new band that the signals may fill.
_FILL = 0.6
# Thinning a shorter signal saves no time.
_FEWEST_KEPT = 4096


def with_all_axes(mixtures: Tensor) -> Tensor:
    """Any input of `separate` -> (p, colours, H, W), with H = 1 for signals."""
    planes = mixtures.reshape(len(mixtures), *[1] * (4 - mixtures.ndim), *mixtures.shape[1:])
    return planes.mT if planes.shape[-1] == 1 else planes


def representative_pieces(mixtures: Tensor) -> Tensor:
    """Any input of `separate` -> real (p, pieces, colours, H, W), with H = 1 for signals."""
    planes = with_all_axes(mixtures)
    if planes.is_complex():  # the mixing is real, so it acts on both parts alike
        planes = torch.cat([planes.real, planes.imag], 1)
    height, width = planes.shape[-2:]
    if height * width <= ENOUGH_SAMPLES:
        return planes[:, None]
    down = min(height, _IMAGE_PIECE)
    across = min(width, SIGNAL_PIECE if height == 1 else _IMAGE_PIECE)
    # The last piece of a row or column overlaps its neighbour, so that no margin is left out.
    tops = [min(top, height - down) for top in range(0, height, down)]
    lefts = [min(left, width - across) for left in range(0, width, across)]
    pieces = [planes[..., y : y + down, x : x + across] for y in tops for x in lefts]
    return torch.stack(select(pieces, ENOUGH_SAMPLES / (height * width)), 1)


def select(pieces: Iterable[Tensor], share: float) -> list[Tensor]:
    """An evenly spread share of pieces (p, ...), and any that show what the spread has not.

    The second kind catches a source that is heard only briefly. One pass serves, so the pieces can
    stream from a file.
    """
    kept: list[Tensor] = []
    seen: Tensor | None = None
    for index, piece in enumerate(pieces):
        covariance = piece.flatten(1).double().cov(correction=0)
        # Steps of the golden ratio spread evenly without falling into step with the image's rows.
        if (
            seen is None
            or math.fmod(index * GOLDEN, 1) < share
            or _adds_new_direction(covariance, seen)
        ):
            kept.append(piece.clone())  # a view would keep its whole block alive
            seen = covariance if seen is None else seen + covariance
    return kept


def thinning_stride(length: int, wanted: int) -> int:
    """Keeps about `wanted` items. It is odd, so it cannot fall into step with blocks or tiles."""
    return max(length // wanted, 1) | 1


def chunk_count(entries: int, most: int) -> int:
    """Into how many chunks to cut this many entries. It divides `PARTS`."""
    count = max(min(entries // _CHUNK_ENTRIES, most, PARTS), 1)
    return 1 << (count.bit_length() - 1)


def _adds_new_direction(covariance: Tensor, seen: Tensor) -> bool:
    """Whether, in some direction, a piece holds a good share of all the energy seen so far."""
    scales = diagonal(seen + covariance).clamp(min=torch.finfo(seen.dtype).tiny).rsqrt()
    new, old = (scales[:, None] * matrix * scales for matrix in (covariance, seen))
    return bool(torch.linalg.solve(old + 1e-10 * identity(old), new).trace() > 0.5)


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
