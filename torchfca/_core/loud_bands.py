"""Keeps a drifting baseline and mains hum from ruling a fit on spectra.

Both fill a few bands of frequency: the lowest, or those whose power is steady. A gain that all
channels share preserves the mixing. With Cₖ the channels' covariance in such a band, its power is
multiplied by the weight of a robust estimate M of the mean covariance (Maronna, 1976):

    wₖ = 1 / (1 + tr(M⁻¹·Cₖ) / (limit·p)),    M = ⟨wₖ·Cₖ⟩.

A source that lies in such bands alone still decides its own direction.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .tensors import diagonal, identity

_LIMIT, _ROUNDS = 4.0, 5
# A band is steady if ⟨power⟩·⟨1/power⟩ over time is below this. Speech has pauses, and so far more.
_STEADY = 6.0
# It is loud above this multiple of the median band's steady power.
_LOUD = 30.0
#: The tiles of such a band count this much, since a likelihood of log energies ignores a mere gain.
TRUST = 0.01
# Keeps M invertible if a channel is empty.
_RIDGE = 1e-12


def may_interfere(power: Tensor) -> Tensor:
    """(B, bands, times) -> (B, bands): whether a band is loud, and either steady or the lowest."""
    power = power.detach()
    times = power.sign().sum(-1).clamp(min=1)  # Padding does not count.
    mean, steady = (
        power.sum(-1) / times,
        times / power.where(power > 0, torch.inf).reciprocal().sum(-1),
    )
    typical = steady.sort().values[:, power.shape[1] // 2, None]
    is_lowest = torch.arange(power.shape[1], device=power.device) == 0
    return (is_lowest | (mean < _STEADY * steady)) & (mean > _LOUD * typical)


def band_weights(covariances: Tensor, interferes: Tensor) -> Tensor:
    """(B, bands, p, p) and (B, bands) -> w (B, bands), which is 1 in the other bands."""
    bands, count = covariances.shape[1:3]
    flat = covariances.double().flatten(2)
    factors = interferes[:, None].double() * (bands / (_LIMIT * count))
    ridge = _RIDGE * diagonal(covariances).detach().amax((1, 2), keepdim=True) + 1e-30
    ridge, weights = ridge * identity(covariances), torch.ones_like(factors)
    for _ in range(_ROUNDS):
        inverse = torch.linalg.inv_ex(ridge + weights.bmm(flat).view(ridge.shape)).inverse
        weights = (1 + factors * inverse.flatten(1)[:, None].bmm(flat.mT).relu()).reciprocal()
    return weights[:, 0].to(covariances.dtype)
