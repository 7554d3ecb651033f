"""Functions of the eigenvalues of XXᴴ, for N × M matrices X with N ≤ M."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .tensors import in_double

_RIDGE = 1e-3


def eigenvalues(matrix: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(for_eigh(matrix)).to(matrix.real.dtype)


def for_eigh(matrix: Tensor) -> Tensor:
    """CUDA's single-precision eigh fails on low-rank input, and has returned wrong vectors."""
    return in_double(matrix) if matrix.is_cuda else matrix


class GramScores(NamedTuple):
    """A contrast of X, read from XXᴴ."""

    values: Tensor  # (...)
    scores: Tensor  # (..., N, N): the gradient with respect to XXᴴ
    curvature: Tensor  # (...): roughly the second derivative as a free matrix is added to X


def through_eigenvalues(
    grams: Tensor, function: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """A function of the eigenvalues, its gradient by XXᴴ, and the squared size of that by X."""
    spectrum, vectors = torch.linalg.eigh(for_eigh(grams))
    with torch.enable_grad():
        spectrum = spectrum.to(grams.real.dtype).requires_grad_()
        values = function(spectrum)
        (slopes,) = torch.autograd.grad(values.sum(), spectrum)
    vectors, size = vectors.to(grams.dtype), 4 * (slopes.square() * spectrum.detach()).sum(-1)
    return values.detach(), vectors * slopes[..., None, :] @ vectors.mH, size


def above_zero(scale: Tensor) -> Tensor:
    return scale + torch.finfo(scale.dtype).tiny ** 0.5


def rectangular_entropy(values: Tensor, columns: int, smoothing: float) -> Tensor:
    rows = values.shape[-1]
    alpha = rows / (rows + columns)
    if smoothing:
        # A Gram matrix rounds small eigenvalues away; the ridge covers them.
        scale = above_zero(values.mean(-1, keepdim=True))
        ridge = max(_RIDGE * smoothing**2, rows * torch.finfo(values.dtype).eps)
        values = (values / scale).clamp(min=0) + ridge
        log_scale = scale.squeeze(-1).log()
        repulsion = mean_log_gap(values, smoothing * values) + (rows > 1) * log_scale
        volume = values.log().mean(-1) + log_scale
    else:
        repulsion, volume = mean_log_gap(values), values.log().mean(-1)
    # A square matrix gives the volume no weight, and 0·log 0 must not turn into NaN.
    return alpha**2 * repulsion + (0 if rows == columns else (1 - 2 * alpha) * alpha * volume)


def mean_log_gap(values: Tensor, widths: Tensor | None = None) -> Tensor:
    """The mean over i ≠ j of log|λᵢ − λⱼ|, each gap at least widthᵢ + widthⱼ; 0 for one value."""
    count = values.shape[-1]
    if count == 1:
        return 0 * values.sum(-1)

    def partners(v: Tensor) -> Tensor:
        """Row d holds v rolled by d + 1: a view that meets every pair, at half the N² cost."""
        return torch.cat([v[..., 1:], v[..., : count // 2]], -1).unfold(-1, count, 1)

    gaps = values.unsqueeze(-2) - partners(values)
    if widths is None:
        logs = gaps.abs().log().sum(-1)
    else:
        logs = torch.hypot(gaps, widths.unsqueeze(-2) + partners(widths)).log().sum(-1)
    if count % 2 == 0:  # the last row meets each of its pairs twice
        logs = torch.cat([logs[..., :-1], logs[..., -1:] / 2], -1)
    return logs.sum(-1) * (2 / (count * (count - 1)))
