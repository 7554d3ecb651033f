"""Standardises and whitens each sample of a batch on its own, without waiting for the device."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import cholesky_whitening, inverse
from .._core.tensors import diagonal, gram, identity, product, real_view, source_signs

# After whitening with a ridge, a direction with less variance than this counts as empty.
_EMPTY = 1e-4
# Earlier arithmetic, such as resizing, may have added errors of this many machine epsilons.
_BITS_OF_ARITHMETIC = 4
# Each round shrinks the other directions by the ratio of their variance to the weakest kept one's.
_SUBSPACE_ROUNDS = 8


class WhiteSamples(NamedTuple):
    """channels = whitening @ (x − mean). All but the first two are in double precision."""

    channels: Tensor  # (B, s, n), 0 where masked
    mean: Tensor  # (B, p)
    whitening: Tensor  # (B, s, p)
    coloring: Tensor  # (B, p, s), its inverse
    deviations: Tensor  # (B, p, 1): the standard deviations of x
    covariance: Tensor  # (B, s, s): that of `channels`, which is the identity except for the ridge
    is_live: Tensor  # (B, s): False where one of `channels` holds only rounding

    def variances(self, weights: Tensor) -> Tensor:
        """(B, s): those of the outputs `weights @ channels`."""
        weights = weights.double()
        return (weights.bmm(self.covariance) * weights).sum(-1)

    def signs(self, weights: Tensor) -> Tensor:
        """(B, 1, s): the factors that give those outputs the signs of a `Result`."""
        return source_signs(self.coloring @ inverse(weights.double()) / self.deviations)

    def matrices(self, weights: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        """The mixing and the unmixing for outputs of variance 1, with the signs of a `Result`.

        Both are 0 for an empty channel, whose row of the `weights` must hold no other channel.
        """
        weights = weights.double()
        mixing = self.coloring.bmm(inverse(weights))
        scales = variances.masked_fill(~self.is_live, 1).sqrt()[:, None]
        signs = source_signs(mixing.detach() / self.deviations) * self.is_live[:, None]
        return mixing * (signs * scales), ((signs / scales).mT * weights).bmm(self.whitening)


def whiten_samples(
    x: Tensor, valid: Tensor | None, stored: torch.dtype, eps: float, count: int
) -> WhiteSamples:
    """Whitens x (B, p, n) over its `valid` (B, 1, n) entries, and keeps `count` components.

    The type in which x was `stored` sets the level of its rounding. `eps` is a ridge.
    """
    entries = x.shape[-1] if valid is None else valid.sum(-1, keepdim=True).clamp(min=1)
    centered, mean, unit = centered_samples(x, valid)
    # If all components are kept, a fit gives the same answer after any whitening.
    is_neutral = count == x.shape[1]
    # In single precision, a long sum's error exceeds the ridge.
    covariance = gram(real_view(centered.detach() if is_neutral else centered).double()) / entries

    # The variance of each channel's rounding is at most (resolution · its root mean square)².
    arithmetic = min(torch.finfo(stored).eps, torch.finfo(torch.float32).eps)
    resolution = torch.finfo(stored).eps + _BITS_OF_ARITHMETIC * arithmetic
    variances, offsets = diagonal(covariance).detach()[..., None], (mean.detach() / unit).abs()
    rounding = resolution**2 * variances.addcmul(offsets, offsets)
    is_varying = variances > rounding
    deviations = variances.where(is_varying, 1.0).sqrt()
    gains = is_varying / deviations
    rounding = rounding * gains.square()

    ridge = (rounding + max(eps, x.shape[1] * arithmetic)) * identity(covariance)
    whitening, coloring = _principal_whitening(ridge.addcmul(gains * covariance, gains.mT), count)
    white_rounding = whitening.detach().square().bmm(rounding)[..., 0]
    whitening = whitening * gains.mT
    white = product(whitening.to(x.dtype), centered)
    white_covariance = gram(real_view(white)).double() / entries
    is_live = diagonal(white_covariance) > white_rounding.clamp(min=_EMPTY)
    deviations = deviations * unit
    return WhiteSamples(
        white,
        mean[..., 0],
        whitening / unit.mT,
        coloring * deviations,
        deviations,
        white_covariance,
        is_live,
    )


def centered_samples(channels: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """(channels − mean) / unit, with the mean and the unit (B, p, 1).

    The unit is the peak, so that no square overflows or vanishes.
    """
    count: Tensor | int = channels.shape[-1]
    if valid is not None:
        channels, count = channels.where(valid, 0), valid.sum(-1, keepdim=True).clamp(min=1)
    values = real_view(channels.detach())
    peak = torch.maximum(values.amax(-1, keepdim=True), -values.amin(-1, keepdim=True))
    unit = peak.clamp(min=torch.finfo(peak.dtype).tiny)
    mean = channels.sum(-1, keepdim=True) / count
    centered = (channels - mean).div_(unit)
    return centered if valid is None else centered * valid, mean, unit


def _principal_whitening(correlation: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The whitening (B, s, p) of the leading principal subspace, and its inverse (B, p, s).

    The subspace comes from orthogonal iteration, since `eigh` would wait for the device.
    """
    channels = correlation.shape[-1]
    if count == channels:
        return cholesky_whitening(correlation)
    # No symmetry of the channels makes this start orthogonal to the subspace.
    places = torch.arange(count * channels, dtype=correlation.dtype, device=correlation.device)
    basis = places.square().cos().view(count, channels)
    for _ in range(_SUBSPACE_ROUNDS):
        basis = basis @ correlation
        overlaps = basis @ basis.mT
        basis = cholesky_whitening(overlaps, 1e-12 * diagonal(overlaps)[..., None])[0] @ basis
    whitening = cholesky_whitening(basis @ correlation @ basis.mT)[0] @ basis
    return whitening, correlation @ whitening.mT
