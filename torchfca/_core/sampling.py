"""Bounded, representative samples of data that are too large to fit whole."""

from __future__ import annotations

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from .tensors import diagonal, identity, squared

#: Beyond this many samples in a plane, more data cost time but hardly add accuracy.
ENOUGH_SAMPLES = 1 << 21
SIGNAL_PIECE = 1 << 14
#: The jackknife splits the data into this many contiguous parts, which are nearly independent.
PARTS = 32
_IMAGE_PIECE = 512
# A few arrays of this many entries fit in a processor's cache.
_CHUNK_ENTRIES = 1 << 18
GOLDEN = (5**0.5 - 1) / 2
_SEGMENT, _MAX_SEGMENTS = 1024, 8
# The top of the spectrum counts as empty if it holds less than this fraction of the power of the
# signals' differences.
_EMPTY = 0.01
# After decimation, the signals may fill this fraction of the new bandwidth.
_FILL = 0.6
# Decimating a shorter signal saves no time.
_MIN_KEPT = 4096
#: Neighbours are related if their correlation is above this.
RELATED = 0.3
_SAMPLES_FOR_NEIGHBOURS = 4096
#: A statistic within this many standard errors of 0 is not significant.
CHANCE = 4


def with_all_axes(mixtures: Tensor) -> Tensor:
    """Reshapes any input of `separate` to (p, colours, H, W), with H = 1 for signals."""
    planes = mixtures.reshape(len(mixtures), *[1] * (4 - mixtures.ndim), *mixtures.shape[1:])
    return planes.mT if planes.shape[-1] == 1 else planes


def representative_pieces(mixtures: Tensor) -> Tensor:
    """A bounded sample of any input of `separate`, as real pieces (p, pieces, colours, H, W)."""
    planes = with_all_axes(mixtures)
    if planes.is_complex():  # The mixing is real, so it acts on the real and imaginary parts alike.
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


def select(pieces: Iterable[Tensor], fraction: float) -> list[Tensor]:
    """An evenly spread fraction of the pieces (p, ...), and any piece that adds a new direction.

    The second kind catches a source that is active only briefly. It takes a single pass, so the
    pieces can stream from a file.
    """
    kept: list[Tensor] = []
    seen: Tensor | None = None
    for index, piece in enumerate(pieces):
        covariance = piece.flatten(1).double().cov(correction=0)
        # Multiples of the golden ratio spread evenly, and share no period with the image's rows.
        if (
            seen is None
            or math.fmod(index * GOLDEN, 1) < fraction
            or _adds_new_direction(covariance, seen)
        ):
            kept.append(piece.clone())  # a view would keep its whole block alive
            seen = covariance if seen is None else seen + covariance
    return kept


def thinning_stride(length: int, wanted: int) -> int:
    """A stride that keeps about `wanted` items. It is odd, so it shares no period with tiles."""
    return max(length // wanted, 1) | 1


def chunk_count(entries: int, most: int) -> int:
    """The number of cache-sized chunks for this many entries. It divides `PARTS`."""
    count = max(min(entries // _CHUNK_ENTRIES, most, PARTS), 1)
    return 1 << (count.bit_length() - 1)


def _adds_new_direction(covariance: Tensor, seen: Tensor) -> bool:
    """Whether a piece holds a large part of all the energy seen so far in some direction."""
    scales = diagonal(seen + covariance).clamp(min=torch.finfo(seen.dtype).tiny).rsqrt()
    new, old = (scales[:, None] * matrix * scales for matrix in (covariance, seen))
    return bool(torch.linalg.solve(old + 1e-10 * identity(old), new).trace() > 0.5)


def oversampling(white: Tensor) -> int:
    """The factor by which white signals (..., T) can be decimated without losing information.

    It reads the spectrum of their differences, since slow drifts would otherwise hide the useful
    high frequencies.
    """
    length = white.shape[-1]
    if length < 2 * _MIN_KEPT:
        return 1
    segments = white.unfold(-1, _SEGMENT + 1, length // _MAX_SEGMENTS).diff()
    taper = torch.hann_window(_SEGMENT, dtype=white.dtype, device=white.device)
    power = squared(torch.fft.rfft(segments * taper)).flatten(0, -2).sum(0).tolist()
    above, used = 0.0, len(power)
    allowed = _EMPTY * sum(power)
    while used > 1 and (above := above + power[used - 1]) < allowed:
        used -= 1
    return max(min(int(_FILL * len(power) / used), length // _MIN_KEPT), 1)


def look_independent(entries: Tensor) -> Tensor:
    """Whether the neighbours in (..., s, n) are uncorrelated, both in value and in magnitude."""
    pairs = _neighbours(entries)
    return _correlation(torch.cat([pairs, pairs.abs()], -3)) < CHANCE / pairs.shape[-1] ** 0.5


def look_smooth(entries: Tensor) -> Tensor:
    """Whether the neighbours in (..., s, n) are alike, as in a photograph and no random matrix."""
    return _correlation(_neighbours(entries)) > RELATED


def _neighbours(entries: Tensor) -> Tensor:
    stride = max(entries.shape[-1] // _SAMPLES_FOR_NEIGHBOURS, 1)
    return entries.unfold(-1, 2, stride).mT.contiguous()


def _correlation(pairs: Tensor) -> Tensor:
    """(..., s, 2, n) -> (...): the largest among the channels."""
    first, second = (pairs - pairs.mean(-1, keepdim=True)).unbind(-2)
    return ((first * second).sum(-1) / first.square().sum(-1)).abs().amax(-1)
