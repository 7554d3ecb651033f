"""Demixing filters at one STFT window, by iterative projection (Ono, 2011).

The shapes may have leading axes for a batch. Every step is differentiable, and none waits for the
device.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import identity, in_double, mix, row_norms, squared
from .frequency_bands import TINY, smooth_over_frequency
from .whitening import WhitenedBins

# This fraction of the mean power is added to each variance, so that silent points cannot dominate.
_VARIANCE_FLOOR = 0.01
# After the guide, the variances come twice from the outputs' own power, over a band of this width.
_REFINEMENTS, _NEIGHBOURS_HERTZ = 2, 16.0
_GUIDED_SWEEPS, _REFINING_SWEEPS = 2, 1
# The spectral flatness of stationary Gaussian noise: its geometric over its arithmetic mean power.
_FLATNESS_OF_NOISE = 0.56
# In an empty band, a small multiple of the identity keeps the rows distinct, and a ridge keeps the
# matrices invertible.
_TRACE, _RIDGE = 1e-4, 1e-6


def guided_filters(bins: WhitenedBins, guide: Tensor) -> Tensor:
    """Filters (frequencies, s, d) for the white channels, from a rough estimate of each source.

    The `guide` (frequencies, s, frames) gives the start, by least squares, and the variances.
    """
    count = guide.shape[-2]
    power = squared(guide)
    mean_power = bins.mean(power)
    # In silence, the mean power of a unit signal stands in for the missing one.
    mean_power = mean_power + _RIDGE**2 * mean_power.mean((-3, -2), keepdim=True)
    mean_power = mean_power.where(mean_power > 0, 1.0)
    regression = in_double(guide @ bins.white.mH) * bins.frame_weights.amax(-1, keepdim=True)
    start = regression * mean_power.rsqrt() + _TRACE * identity(regression)[:count]
    return _iterative_projection(bins, _unit(start), power / mean_power, _GUIDED_SWEEPS)


def refined_filters(bins: WhitenedBins, filters: Tensor, sample_rate: float) -> Tensor:
    """Refines the filters, with each output's power at nearby frequencies as its variance."""
    for _ in range(_REFINEMENTS):
        # An output's power is xᴴ(wᴴw)x, for its filter w.
        power = bins.quadratic(filters.conj().unsqueeze(-1) * filters.unsqueeze(-2))
        variances = smooth_over_frequency(power, _NEIGHBOURS_HERTZ, sample_rate)
        filters = _iterative_projection(bins, filters, variances, _REFINING_SWEEPS)
    return filters


def mixing_of(bins: WhitenedBins, filters: Tensor) -> Tensor:
    """The mixing (frequencies, p, s) into the channels. Its first row is the projection back."""
    return bins.coloring @ _right_inverse(filters)


def with_residual(bins: WhitenedBins, filters: Tensor, mixing: Tensor) -> Tensor:
    """Adds the residual at the first microphone to the sources, unless it is stationary noise.

    Only an overdetermined mixture leaves a residual. It is divided in proportion to the sources'
    power.
    """
    if filters.shape[-2] == filters.shape[-1]:
        return filters
    at_reference = mixing[..., :1, :]
    residual = bins.coloring[..., :1, :] - at_reference @ filters
    source_power = squared(at_reference).sum(-1, keepdim=True) + TINY
    power = squared(mix(residual * source_power.rsqrt(), bins.white)) + _RIDGE**2
    flatness = bins.mean(power.log()).exp() / (bins.mean(power) + _RIDGE**2)
    kept = (1 - flatness / _FLATNESS_OF_NOISE).clamp(min=0)
    return filters + kept * at_reference.mH / source_power * residual


def _iterative_projection(
    bins: WhitenedBins, filters: Tensor, variances: Tensor, sweeps: int
) -> Tensor:
    """Updates each filter k to (Vₖ⁻¹aₖ)ᴴ, which also works for overdetermined mixtures.

    Vₖ = ⟨xxᴴ / varianceₖ⟩, and aₖ is the k-th column of the filters' right inverse.
    """
    precisions = (variances + _VARIANCE_FLOOR).reciprocal()
    sensor_noise = bins.mean(precisions)[..., None] * bins.sensor_noise.unsqueeze(-3)
    covariances = bins.covariances(precisions) + sensor_noise + _RIDGE * identity(filters)
    inverses = torch.linalg.inv_ex(covariances).inverse.unbind(-3)
    rows = list(filters.split(1, -2))
    for _ in range(sweeps):
        for source, inverse in enumerate(inverses):
            column = _right_inverse(torch.cat(rows, -2))[..., source, None]
            rows[source] = _unit((inverse @ column).mH)
    return torch.cat(rows, -2)


def _unit(rows: Tensor) -> Tensor:
    return rows / row_norms(rows).clamp(min=TINY)


def _right_inverse(filters: Tensor) -> Tensor:
    overlaps = filters @ filters.mH
    return torch.linalg.solve_ex(overlaps + _RIDGE**2 * identity(overlaps), filters).result.mH
