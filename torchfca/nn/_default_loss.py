"""The loss of `FCA(p)`, which suits photographs, signals, free matrices and scalars.

Its local term reads patch matrices or tiles of a spectrogram, where real images and sounds are
nearly free. Where neighbouring entries are unrelated, as in a random matrix, those show little. A
global term is then added, on the whole matrices or on a signal's values.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.layouts import Stack
from .._core.sampling import RELATED
from .._core.tensors import squared
from .._tiles.colour import RGB
from ..contrasts import LogDet, Tiles
from ..contrasts._base import for_layout
from ..contrasts._classical import EntryEntropy
from ..embeddings import Patches
from ._objective import SteadySTFT, Term

#: With a lower floor, tiles that quantisation has made flat dominate in 8-bit images.
TILE_FLOOR = 5e-4
PATCH_RIDGE, NOISE_WEIGHT, DOWNSAMPLING = 0.003, 2.0, 3
_BLOCK_SIDE, _MIN_SIGNAL_LENGTH = 8, 128

_SPECTRA = Term(SteadySTFT(), Tiles(floor=TILE_FLOOR))
_PATCHES = {
    (factor, is_colour): Term(
        Patches(downsample=factor, input_dims=3, average_planes=is_colour),
        for_layout(LogDet(PATCH_RIDGE), Stack()),
        noise_weight=NOISE_WEIGHT,
    )
    for factor in range(1, DOWNSAMPLING + 1)
    for is_colour in (False, True)
}
_WHOLE, _VALUES = Term(None, LogDet()), Term(None, EntryEntropy())


def default_terms(y: Tensor) -> list[Term]:
    """The local term for a batch, if its samples are large enough for one; and the global term."""
    if y.ndim <= 3:
        has_spectra = y.ndim == 3 and y.shape[2] >= _MIN_SIGNAL_LENGTH and not y.is_complex()
        return [_SPECTRA, _VALUES] if has_spectra else [_VALUES]
    side = min(y.shape[-2:])
    if side < _BLOCK_SIDE:
        return [_VALUES if side == 1 else _WHOLE]
    factor = next(each for each in range(DOWNSAMPLING, 0, -1) if side >= each * _BLOCK_SIDE)
    return [_PATCHES[factor, y.ndim == 5 and y.shape[2] == RGB], _WHOLE]


def neighbour_sums(centered: Tensor) -> Tensor:
    """(2,): the sums of the products of neighbours along the last axis, and of the squares."""
    y = centered.detach()
    return torch.stack([(y[..., 1:] * y[..., :-1].conj()).real.sum(), squared(y).sum()]).double()


def are_unrelated(sums: Tensor) -> Tensor:
    return sums[0].abs() < RELATED * sums[1]
