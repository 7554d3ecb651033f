"""Standardises and whitens each sample of a batch on its own."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import cholesky_whitening
from .._core.tensors import diagonal, gram, real_view
from ._batches import in_working_precision, masked, mix_batch

# After whitening with a ridge, a direction with less variance than this counts as empty.
_EMPTY = 1e-4
# Earlier arithmetic, such as resizing, may have added errors of this many machine epsilons.
_BITS_OF_ARITHMETIC = 4


class WhiteSamples(NamedTuple):
    """channels = whitening @ (x − mean). All but the first two are in double precision."""

    channels: Tensor  # (B, p, n), 0 where masked
    mean: Tensor  # (B, p)
    whitening: Tensor  # (B, p, p)
    coloring: Tensor  # (B, p, p), its inverse
    deviations: Tensor  # (B, p, 1): the standard deviations of x
    covariance: Tensor  # (B, p, p): that of `channels`, which is the identity except for the ridge
    is_live: Tensor  # (B, p): False where one of `channels` holds only rounding


def whiten_samples(x: Tensor, valid: Tensor | None, eps: float) -> WhiteSamples:
    """Whitens x (B, p, n) over its `valid` (B, 1, n) entries.

    The type of x sets the rounding level.
    """
    channels = in_working_precision(x)
    count = _count(x, valid)
    centered, mean, unit = centered_samples(channels, valid)
    covariance = _mean_products(centered, count)

    # The variance of each channel's rounding is at most (resolution · its root mean square)².
    arithmetic = torch.finfo(torch.promote_types(x.dtype, torch.float32)).eps
    resolution = torch.finfo(x.dtype).eps + _BITS_OF_ARITHMETIC * arithmetic
    variances = diagonal(covariance).detach()[..., None]
    rounding = resolution**2 * (variances + (mean.detach() / unit).abs().double() ** 2)
    is_varying = variances > rounding
    deviations = variances.where(is_varying, 1.0).sqrt()
    gains = is_varying / deviations
    rounding = rounding * gains**2

    ridge = rounding + max(eps, x.shape[1] * arithmetic)
    whitening, coloring = cholesky_whitening(gains * covariance * gains.mT, ridge)
    white = mix_batch(whitening * gains.mT, centered)
    white_covariance = _mean_products(white, count)
    white_rounding = (whitening.detach() ** 2 @ rounding)[..., 0]
    is_live = diagonal(white_covariance) > white_rounding.clamp(min=_EMPTY)
    deviations = deviations * unit
    return WhiteSamples(
        white,
        mean[..., 0],
        whitening * (is_varying / deviations).mT,
        coloring * deviations,
        deviations,
        white_covariance,
        is_live,
    )


def centered_samples(channels: Tensor, valid: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """(channels − mean) / unit, with the mean and the unit (B, p, 1).

    The unit is a power of two near the peak, so that no square overflows or vanishes.
    """
    channels = masked(channels, valid)
    values = real_view(channels.detach())
    peak = torch.maximum(values.amax(-1, keepdim=True), -values.amin(-1, keepdim=True))
    unit = peak.clamp(min=torch.finfo(peak.dtype).tiny).log2().floor().exp2()
    mean = channels.sum(-1, keepdim=True) / _count(channels, valid)
    centered = torch.addcmul(-mean / unit, channels, unit.reciprocal())
    return centered if valid is None else centered * valid, mean, unit


def _count(x: Tensor, valid: Tensor | None) -> Tensor | int:
    return x.shape[-1] if valid is None else valid.sum(-1, keepdim=True).clamp(min=1)


def _mean_products(channels: Tensor, count: Tensor | int) -> Tensor:
    return gram(real_view(channels)).double() / count
