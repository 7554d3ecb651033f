"""The statistics of free probability, as pure functions of tensors.

Each takes real or complex matrices ``(..., N, M)`` and returns ``(...)``, is differentiable, and
keeps the device and precision of its input. Tall matrices are transposed, so below N ≤ M.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ._core.checks import as_float_tensor, check_count, check_matrices
from ._core.linalg import above_zero, eigenvalues, mean_log_gap, rectangular_entropy
from ._core.precision import full_precision
from ._core.tensors import at_least_single, diagonal, gram, squared
from .errors import InputError

__all__ = ["free_cumulant", "free_entropy", "free_kurtosis"]


def free_kurtosis(x: Tensor, self_adjoint: bool = False) -> Tensor:
    """The free kurtosis ``tr((XXᴴ)²)/N − (1 + N/M)·(tr(XXᴴ)/N)²``, as in the paper's Table 2.

    It is zero for large Gaussian matrices.

    For a centred self-adjoint matrix this is ``tr(X⁴)/N − 2·(tr(X²)/N)²``. Nothing is centred here.

    Args:
        x: real or complex matrices ``(..., N, M)``.
        self_adjoint: whether they are self-adjoint.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> free_kurtosis(torch.eye(3))
    tensor(-1.)
    """
    return _evaluate(_kurtosis, x, self_adjoint)


def free_entropy(x: Tensor, self_adjoint: bool = False, *, smoothing: float = 0.0) -> Tensor:
    """The free entropy, as in the paper's Table 2.

    For a self-adjoint matrix it is the mean of ``log|λᵢ − λⱼ|`` over pairs of eigenvalues.

    Otherwise λ are the eigenvalues of XXᴴ, α = N/(N + M), β = 1 − α, and the value is
    ``α²·mean log|λᵢ − λⱼ| + (β − α)·α·mean log λᵢ``.

    The exact value is −∞ at a repeated eigenvalue. With ``smoothing`` ε > 0, gaps under a relative
    size ε are rounded off and λ gets a small ridge, so values and gradients stay finite.

    Args:
        x: real or complex matrices ``(..., N, M)``.
        self_adjoint: whether they are self-adjoint.
        smoothing: ε.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> free_entropy(torch.diag(torch.tensor([0.0, 1.0])), self_adjoint=True)
    tensor(0.)
    """
    if not smoothing >= 0:
        raise InputError(f"smoothing must be zero or positive, not {smoothing}")
    entropy = _self_adjoint_entropy if self_adjoint else _rectangular_entropy
    return _evaluate(partial(entropy, smoothing=smoothing), x, self_adjoint)


def free_cumulant(x: Tensor, order: int, self_adjoint: bool = False) -> Tensor:
    """The free cumulant κ of any order; cumulants add over free matrices.

    With M(z) = Σ mₙzⁿ and C(z) = Σ κₙzⁿ, the moments mₙ of a self-adjoint X give
    ``M = C(z(1 + M))``. Otherwise those of XXᴴ give ``M = C(z(1 + M)(1 + M·N/M))``, where κₙ stands
    for the order 2n, and odd orders are zero.

    Args:
        x: real or complex matrices ``(..., N, M)``.
        order: n, from 1 up.
        self_adjoint: whether they are self-adjoint.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> free_cumulant(torch.diag(torch.tensor([-1.0, 1.0])), 6, self_adjoint=True)
    tensor(2.)
    """
    check_count(order, "order")
    return _evaluate(partial(_cumulant, order=order, self_adjoint=self_adjoint), x, self_adjoint)


def _evaluate(statistic: Callable[[Tensor], Tensor], x: Tensor, self_adjoint: bool) -> Tensor:
    x = as_float_tensor(x, "x")
    check_matrices(x, self_adjoint)
    with full_precision(x.device):
        wide = x.mT if x.shape[-2] > x.shape[-1] else x
        return statistic(at_least_single(wide)).to(x.real.dtype)


def _kurtosis(x: Tensor) -> Tensor:
    rows, columns = x.shape[-2:]
    products = gram(x)
    return squared(products).sum((-2, -1)) / rows - (1 + rows / columns) * _trace(products).square()


def _cumulant(x: Tensor, order: int, self_adjoint: bool) -> Tensor:
    if self_adjoint:
        return _last_cumulant(_moments(x, order), ratio=0.0)
    if order % 2:
        return 0 * x[..., 0, 0].real
    return _last_cumulant(_moments(gram(x), order // 2), ratio=x.shape[-2] / x.shape[-1])


def _trace(matrix: Tensor) -> Tensor:
    return diagonal(matrix).real.mean(-1)


def _moments(matrix: Tensor, count: int) -> list[Tensor]:
    """The moments m₁ … m_count of a self-adjoint matrix.

    tr(AB) as a dot product halves the work.
    """
    moments, power = [_trace(matrix)], matrix
    for order in range(2, count + 1):
        other = power @ matrix if order % 2 else power
        moments.append((power * other.conj()).real.sum((-2, -1)) / matrix.shape[-1])
        power = other
    return moments


def _last_cumulant(moments: list[Tensor], ratio: float) -> Tensor:
    """Solves M = C(w), with w = z(1 + M)(1 + ratio·M), for one coefficient of C at a time."""
    zero, one = torch.zeros_like(moments[0]), torch.ones_like(moments[0])
    w = [zero, *_series_product([one, *moments], [one, *(ratio * m for m in moments)])[:-1]]
    remainder, power = [zero, *moments], w
    for order in range(1, len(moments)):
        remainder = [a - remainder[order] * b for a, b in zip(remainder, power, strict=True)]
        power = _series_product(power, w)
    return remainder[-1]


def _series_product(a: list[Tensor], b: list[Tensor]) -> list[Tensor]:
    return [torch.stack([a[k] * b[n - k] for k in range(n + 1)]).sum(0) for n in range(len(a))]


def _self_adjoint_entropy(x: Tensor, smoothing: float) -> Tensor:
    values = eigenvalues((x + x.mH) / 2)
    if not smoothing:
        return mean_log_gap(values)
    variance = above_zero(values.var(-1, correction=0, keepdim=True))
    widths = torch.full_like(values, smoothing)
    return mean_log_gap(values * variance.rsqrt(), widths) + variance.squeeze(-1).log() / 2


def _rectangular_entropy(x: Tensor, smoothing: float) -> Tensor:
    values = eigenvalues(gram(x)) if smoothing else torch.linalg.svdvals(x).square()
    return rectangular_entropy(values, x.shape[-1], smoothing)
