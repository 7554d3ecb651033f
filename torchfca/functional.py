"""The statistics of free probability, as pure functions of tensors.

Each takes real or complex matrices ``(..., N, M)`` and returns ``(...)``, is differentiable, and
keeps the device and precision of its input. Tall matrices are transposed, so below N ≤ M.

The `stack_` functions are the contrasts of a stack ``(..., K, N, M)``, such as patch matrices.
They assume entries of variance 1 over the whole stack. They are the plain formulas, against which
the faster code of `factorize` and the layers is tested.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ._core.checks import as_float_tensor, check_count, check_matrices
from ._core.layouts import STACK_FLOOR, STACK_RIDGE, Stack
from ._core.likelihood import Blocks, Moments
from ._core.linalg import above_zero, eigenvalues
from ._core.precision import full_precision
from ._core.tensors import at_least_single, diagonal, gram, identity, squared
from .errors import InputError

__all__ = [
    "free_cumulant",
    "free_entropy",
    "free_kurtosis",
    "stack_cumulant",
    "stack_entropy",
    "stack_kurtosis",
    "stack_log_det",
    "stack_noise_term",
    "stack_spectral",
]

# Every eigenvalue is raised by this fraction of the mean one, times smoothing².
_RIDGE = 1e-3


def free_kurtosis(x: Tensor, self_adjoint: bool = False) -> Tensor:
    """The free kurtosis ``tr((XXᴴ)²)/N − (1 + N/M)·(tr(XXᴴ)/N)²``, as in the paper's Table 2.

    It tends to zero for large Gaussian matrices whose entries have the variance 1/M.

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


def stack_entropy(
    x: Tensor, *, smoothing: float = 0.02, ridge: float = STACK_RIDGE, floor: float = STACK_FLOOR
) -> Tensor:
    """The mean free entropy of a stack's centred matrices, with raised eigenvalues.

    Each eigenvalue λ of XXᴴ becomes ``λ + ridge·mean(λ) + floor·M``, and goes into the formula of
    `free_entropy`.

    Args:
        x: a stack ``(..., K, N, M)``.
        smoothing: gaps between eigenvalues under this relative size are rounded off.
        ridge: a fraction of the matrix's own mean eigenvalue.
        floor: a fraction of the stack's mean eigenvalue. It keeps flat matrices finite.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> stack_entropy(torch.zeros(5, 8, 36)).isfinite()
    tensor(True)
    """

    def entropy(x: Tensor) -> Tensor:
        raised = Stack(floor, ridge).raised(eigenvalues(gram(x)), x.shape[-1])
        return rectangular_entropy(raised, x.shape[-1], smoothing)

    return _mean_over_stack(entropy, x)


def stack_log_det(x: Tensor, *, ridge: float = 0.01, floor: float = STACK_FLOOR) -> Tensor:
    """The mean of ``log det G / 2N`` over a stack's centred matrices.

    G is the raised Gram matrix ``XXᴴ/M + (ridge·tr(XXᴴ/M)/N + floor)·I``.

    Args:
        x: a stack ``(..., K, N, M)``.
        ridge: a fraction of the matrix's own mean eigenvalue.
        floor: a fraction of the stack's mean eigenvalue.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> stack_log_det(torch.zeros(5, 8, 36), floor=1.0)
    tensor(0.)
    """

    def log_det(x: Tensor) -> Tensor:
        return torch.linalg.slogdet(_raised_gram(x, ridge, floor)).logabsdet / (2 * x.shape[-2])

    return _mean_over_stack(log_det, x)


def stack_spectral(
    x: Tensor, function: Callable[[Tensor], Tensor] = torch.sqrt, *, floor: float = STACK_FLOOR
) -> Tensor:
    """The mean of ``function(λ + floor)``, over the eigenvalues λ of each centred XXᴴ/M.

    Args:
        x: a stack ``(..., K, N, M)``.
        function: it acts on each entry of a tensor.
        floor: a fraction of the stack's mean eigenvalue.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> stack_spectral(torch.zeros(5, 8, 36), floor=4.0)
    tensor(2.)
    """
    return _mean_over_stack(lambda x: function(eigenvalues(_raised_gram(x, 0, floor))).mean(-1), x)


def stack_kurtosis(x: Tensor) -> Tensor:
    """``−|mean κ₄| / M²``, with κ₄ the `free_kurtosis` of each centred matrix of a stack.

    Args:
        x: a stack ``(..., K, N, M)``.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> stack_kurtosis(torch.randn(2, 5, 8, 36)).shape
    torch.Size([2])
    """
    return -_mean_over_stack(lambda x: _kurtosis(x) / x.shape[-1] ** 2, x).abs()


def stack_cumulant(x: Tensor, order: int = 6) -> Tensor:
    """``−|mean κₙ|``, with κₙ the `free_cumulant` of each centred matrix of a stack, over √M.

    Args:
        x: a stack ``(..., K, N, M)``.
        order: n.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> stack_cumulant(torch.randn(2, 5, 8, 36)).shape
    torch.Size([2])
    """
    return -_mean_over_stack(lambda x: free_cumulant(x / x.shape[-1] ** 0.5, order), x).abs()


def stack_noise_term(
    x: Tensor, *, weight: float = 2.0, ridge: float = 0.003, floor: float = STACK_FLOOR
) -> Tensor:
    """The term that `FCA.for_images` subtracts from its outputs' summed log-det contrasts.

    It is ``(weight/2)·Σ_{i<j} vᵢ·vⱼ·⟨Gᵢ⁻¹·Cᵢⱼ·Gⱼ⁻¹⟩² / ⟨Gᵢ⁻¹·Gⱼ⁻¹⟩``. Gᵢ is the raised Gram matrix
    of `stack_log_det`, Cᵢⱼ = XᵢXⱼᴴ/M, and vᵢ = 1 − (⟨Gᵢ⟩·⟨Gᵢ⁻¹⟩)⁻². ⟨·⟩ is the mean over the stack
    of the trace divided by N. The matrices are not centred.

    Args:
        x: the stacks ``(..., s, K, N, M)`` of s outputs.
        weight: the layer's `noise_weight`.
        ridge: a fraction of the matrix's own mean eigenvalue.
        floor: a fraction of the stack's mean eigenvalue.

    Returns:
        A real, differentiable tensor ``(...)``.

    >>> bool(stack_noise_term(torch.randn(2, 50, 8, 36)) < 0.01)
    True
    """

    def term(x: Tensor) -> Tensor:
        blocks = Blocks.raised(x, ridge, floor)
        return Moments(*(total / x.shape[-3] for total in blocks.sums())).noise_term(weight)

    return _evaluate(term, _checked_stack(x, "(..., s, K, N, M)", axes=4), self_adjoint=False)


def _mean_over_stack(statistic: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    def of_centered(x: Tensor) -> Tensor:
        return statistic(x - x.mean((-2, -1), keepdim=True)).mean(-1)

    return _evaluate(of_centered, _checked_stack(x, "(..., K, N, M)", axes=3), self_adjoint=False)


def _checked_stack(x: Tensor, shape: str, axes: int) -> Tensor:
    x = as_float_tensor(x, "x")
    if x.ndim < axes or 0 in x.shape[-axes:]:
        raise InputError(f"expected a stack of shape {shape}, not {tuple(x.shape)}; add the axes")
    return x


def _raised_gram(x: Tensor, ridge: float, floor: float) -> Tensor:
    grams = gram(x) / x.shape[-1]
    return grams + (ridge * _trace(grams) + floor)[..., None, None] * identity(grams)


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


def rectangular_entropy(values: Tensor, columns: int, smoothing: float) -> Tensor:
    """α²·mean log|λᵢ − λⱼ| + (1 − 2α)·α·mean log λᵢ, with α = N/(N + M): (..., N) -> (...)."""
    rows = values.shape[-1]
    alpha = rows / (rows + columns)
    if smoothing:
        # Forming a Gram matrix loses the small eigenvalues to rounding, so a ridge is added.
        scale = above_zero(values.mean(-1, keepdim=True))
        ridge = max(_RIDGE * smoothing**2, rows * torch.finfo(values.dtype).eps)
        values = (values / scale).clamp(min=0) + ridge
        log_scale = scale.squeeze(-1).log()
        repulsion = mean_log_gap(values, smoothing * values) + (rows > 1) * log_scale
        volume = values.log().mean(-1) + log_scale
    else:
        repulsion, volume = mean_log_gap(values), values.log().mean(-1)
    # For a square matrix the second term has the weight 0, and 0·log 0 must not give NaN.
    return alpha**2 * repulsion + (0 if rows == columns else (1 - 2 * alpha) * alpha * volume)


def mean_log_gap(values: Tensor, widths: Tensor | None = None) -> Tensor:
    """The mean of log|λᵢ − λⱼ| over i ≠ j, or 0 for a single value.

    With `widths`, each gap is smoothed to √((λᵢ − λⱼ)² + (widthᵢ + widthⱼ)²).
    """
    count = values.shape[-1]
    if count == 1:
        return 0 * values.sum(-1)

    def partners(v: Tensor) -> Tensor:
        """A view whose row d is v rolled by d + 1. It covers every pair in N²/2 entries."""
        return torch.cat([v[..., 1:], v[..., : count // 2]], -1).unfold(-1, count, 1)

    gaps = values.unsqueeze(-2) - partners(values)
    if widths is None:
        logs = gaps.abs().log().sum(-1)
    else:
        logs = torch.hypot(gaps, widths.unsqueeze(-2) + partners(widths)).log().sum(-1)
    if count % 2 == 0:  # The last row holds each of its pairs twice.
        logs = torch.cat([logs[..., :-1], logs[..., -1:] / 2], -1)
    return logs.sum(-1) * (2 / (count * (count - 1)))
