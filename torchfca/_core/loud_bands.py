"""Keeps a drifting baseline and mains hum from ruling a fit on spectra.

Both fill a few bands of frequency: the lowest, or those whose power is steady. A gain that all
channels share preserves the mixing. With Cₖ the channels' covariance in such a band, its power is
multiplied by the weight of a robust estimate M of the mean covariance (Maronna, 1976):

    wₖ = 1 / (1 + tr(M⁻¹·Cₖ) / (limit·p)),    M = ⟨wₖ·Cₖ⟩.

They are left alone if the other bands hold too few sources, since the tone is then one of them.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .linalg import inverse
from .tensors import diagonal, identity

_LIMIT, _ROUNDS = 4.0, 5
# A band is steady if ⟨power⟩·⟨1/power⟩ over time is below this. Speech has pauses, and so far more.
_STEADY = 6.0
# The lowest band holds a drift above this multiple of all the others.
_DRIFT = 3.0
# A band is loud above this multiple of the median band's steady power.
_LOUD = 30.0
_ONLY_NOISE = 0.2
#: The tiles of such a band count this much, since a likelihood of log energies ignores a mere gain.
TRUST = 0.01
# Keeps M invertible if a channel is empty.
_RIDGE = 1e-12


def may_interfere(power: Tensor, covariances: Tensor) -> Tensor:
    """(B, bands): whether a band is loud, steady or the lowest, and not needed as a source.

    `power` (B, bands, times) holds the traces of the terms of `covariances` (B, bands, p, p).
    """
    power = power.detach()
    times = power.sign().sum(-1).clamp(min=1)  # Padding does not count.
    mean, steady = (
        power.sum(-1) / times,
        times / power.where(power > 0, torch.inf).reciprocal().sum(-1),
    )
    typical = steady.sort().values[:, power.shape[1] // 2, None]
    is_lowest = torch.arange(power.shape[1], device=power.device) == 0
    is_loud = mean > _LOUD * typical
    is_tone = is_loud & (mean < _STEADY * steady)
    is_left_out = is_lowest | is_tone | is_tone.roll(1, 1) | is_tone.roll(-1, 1)  # A tone leaks.
    # With M the sum over the other bands, a direction that holds only white noise adds about
    # 1/bands to tr(M⁻¹·Cₖ) in every band.
    covariances = covariances.detach().double()
    others = (covariances * ~is_left_out[..., None, None]).sum(1, keepdim=True)
    traces = (inverse(others + _ridge(others)[:, None]) * covariances).sum((2, 3))
    is_drift = is_lowest & is_loud & (traces > _DRIFT)
    return (is_tone | is_drift) & (traces.amin(1, keepdim=True) * power.shape[1] < _ONLY_NOISE)


def band_weights(covariances: Tensor, interferes: Tensor) -> Tensor:
    """(B, bands, p, p) and (B, bands) -> w (B, bands), which is 1 in the other bands."""
    bands, count = covariances.shape[1:3]
    flat = covariances.double().flatten(2)
    factors = interferes[:, None].double() * (bands / (_LIMIT * count))
    ridge, weights = _ridge(covariances), torch.ones_like(factors)
    for _ in range(_ROUNDS):
        precision = inverse(ridge + weights.bmm(flat).view(ridge.shape))
        weights = (1 + factors * precision.flatten(1)[:, None].bmm(flat.mT).relu()).reciprocal()
    return weights[:, 0].to(covariances.dtype)


def _ridge(covariances: Tensor) -> Tensor:
    largest = diagonal(covariances).detach().amax((1, 2), keepdim=True)
    return (_RIDGE * largest + 1e-30) * identity(covariances)
