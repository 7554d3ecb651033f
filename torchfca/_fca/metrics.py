"""The paper's unmixing error, and a measure of how free two matrices are."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite
from .._core.precision import full_precision
from .._core.tensors import identity, in_double, squared
from ..errors import InputError


def unmixing_error(mixing: Any, estimated_mixing: Any) -> Tensor:
    """The unmixing error ``min ‖P·D·Â⁺A − I‖`` over permutations P and scalings D.

    This is the paper's Definition 21. Both mixings have the shape ``(..., p, s)``.

    It is the root of the summed fractions of energy that the estimated sources take from wrong
    ones, if the true sources have unit variance. 0.01 is invisible; above 0.1 is a failure.

    Args:
        mixing: the true A.
        estimated_mixing: Â.

    Returns:
        The error of each problem, from 0 to about √s.

    >>> unmixing_error(torch.eye(2), torch.tensor([[0.0, 3.0], [-2.0, 0.0]]))
    tensor(0.)
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    truth = as_float_tensor(mixing, "mixing").detach()
    estimate = as_float_tensor(estimated_mixing, "estimated_mixing").detach().to(truth.device)
    if min(truth.ndim, estimate.ndim) < 2 or truth.shape[-2:] != estimate.shape[-2:]:
        raise InputError(
            f"both mixings must have one shape (..., channels, sources), not {tuple(truth.shape)} "
            f"and {tuple(estimate.shape)}"
        )
    check_finite(truth, "mixing")
    check_finite(estimate, "estimated_mixing")
    energy = squared(_gains(in_double(truth), in_double(estimate)))
    fraction = energy / energy.sum(-1, keepdim=True)
    # Summing the other fractions keeps small terms that 1 − fraction would lose to rounding.
    costs = fraction.nan_to_num(1 / max(fraction.shape[-1] - 1, 1)) @ (1 - identity(fraction))
    problems = costs.reshape(-1, *costs.shape[-2:]).cpu().numpy()
    totals = [cost[linear_sum_assignment(cost)].sum() for cost in problems]
    precision = torch.promote_types(truth.real.dtype, estimate.real.dtype)
    return costs.new_tensor(totals).sqrt().reshape(costs.shape[:-2]).to(precision)


def _gains(truth: Tensor, estimate: Tensor) -> Tensor:
    """Â⁺A, with rows and columns rescaled so that their units cannot affect the result."""
    tiny = torch.finfo(torch.float64).tiny
    units = truth.norm(dim=-1, keepdim=True)
    units = torch.where(units > 0, units, 1.0)
    truth, estimate = truth / units, estimate / units
    estimate = estimate / estimate.norm(dim=-2, keepdim=True).clamp(min=tiny)
    if (torch.linalg.matrix_rank(estimate) < estimate.shape[-1]).any():
        raise InputError("estimated_mixing has dependent columns, so it unmixes nothing")
    common = torch.promote_types(truth.dtype, estimate.dtype)
    return torch.linalg.pinv(estimate).to(common) @ truth.to(common)


def singular_vector_overlaps(a: Any, b: Any) -> tuple[Tensor, Tensor]:
    """Squared inner products of the left, and of the right, singular vectors; 1 on average."""
    pair = as_float_tensor([a, b], "the pair of matrices")
    if pair.ndim < 3 or min(pair.shape[-2:]) < 2:
        raise InputError(f"expected two matrices of at least 2×2, not of {tuple(pair.shape[1:])}")
    check_finite(pair, "the pair of matrices")
    left, _, right = torch.linalg.svd(pair - pair.mean((-2, -1), keepdim=True), full_matrices=False)
    rows, columns = pair.shape[-2:]
    with full_precision(pair.device):
        return rows * squared(left[0].mH @ left[1]), columns * squared(right[0] @ right[1].mH)


def freeness(a: Any, b: Any) -> Tensor:
    """How evenly the singular vectors of two matrices overlap: near 1 if free, near 0 if shared.

    It is the fourth moment that the overlaps of isotropic vectors have, over the one observed,
    for the left or the right vectors, whichever is worse.

    Args:
        a, b: matrices ``(..., N, M)`` of one shape.

    Returns:
        A tensor ``(...)``.

    >>> a, b = torch.randn(2, 100, 100, generator=torch.Generator().manual_seed(0))
    >>> bool(freeness(a, b) > 0.9), bool(freeness(a, 2 * a) < 0.1)
    (True, True)
    """
    isotropic = 2 if as_float_tensor(a, "a").is_complex() else 3
    left, right = (side.square().mean((-2, -1)) for side in singular_vector_overlaps(a, b))
    return (isotropic / torch.maximum(left, right)).clamp(max=1)
