"""Fits tone curves and blur, alone or alternately, on a sample of the data."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.sampling import with_all_axes
from .._tiles.pyramid import Level
from .blur_fit import fit_blur
from .optics import Optics
from .tile_sample import crops
from .tone_curve_fit import fit_curves

_ROUNDS = 2


def fit_optics(
    mixtures: Tensor, mask: Tensor | None, mixing: Tensor, fits_curves: bool, fits_blur: bool
) -> Optics:
    """Fits the corrections for a real input of `separate`, from its uncorrected `mixing` (p, s)."""
    planes = with_all_axes(mixtures)
    valid = None if mask is None else with_all_axes(mask.expand(mixtures.shape[1:])[None])[0]
    low, high = zip(*((x if valid is None else x[valid]).aminmax() for x in planes), strict=True)
    ends = torch.stack(low), torch.stack(high)
    level = crops(Level(planes, valid))
    fits_blur = fits_blur and mixing.shape[0] == mixing.shape[1]

    # The blur is fitted first, since it is mistaken for a curve more easily than the reverse.
    curves, blur = None, fit_blur(level, mixing) if fits_blur else None
    for _ in range(_ROUNDS if fits_curves else 0):
        mixing = mixing if blur is None else blur.mixing()[0].to(mixing)
        curves = fit_curves(level, ends, torch.linalg.pinv(mixing), blur)
        if curves is None or not fits_blur:
            break
        blur = fit_blur(level._replace(planes=curves.linearized(level.planes)), mixing)
    return Optics(curves=curves, blur=blur)
