"""Functions of the eigenvalues of XXᴴ, for N × M matrices X with N ≤ M."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .tensors import identity, in_double

# Times smoothing², the share of the mean eigenvalue that is added to each.
_RIDGE = 1e-3
_MOST_FOR_EIGH = 1 << 14


def eigenvalues(matrix: Tensor) -> Tensor:
    values = [torch.linalg.eigvalsh(part) for part in _parts_for_eigh(matrix)]
    return _joined(values, matrix.shape[:-1]).to(matrix.real.dtype)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for a batch of any size and precision, on any device."""
    values, vectors = zip(*map(torch.linalg.eigh, _parts_for_eigh(matrix)), strict=True)
    return (
        _joined(values, matrix.shape[:-1]).to(matrix.real.dtype),
        _joined(vectors, matrix.shape).to(matrix.dtype),
    )


def _parts_for_eigh(matrix: Tensor) -> Sequence[Tensor]:
    """CUDA's eigh fails on over 32,000 matrices, and in single precision on those of low rank."""
    if not matrix.is_cuda:
        return [matrix]
    return in_double(matrix).reshape(-1, *matrix.shape[-2:]).split(_MOST_FOR_EIGH)


def _joined(parts: Sequence[Tensor], shape: torch.Size) -> Tensor:
    return (parts[0] if len(parts) == 1 else torch.cat(list(parts))).reshape(shape)


class GramScores(NamedTuple):
    """A contrast of X, read from XXᴴ."""

    values: Tensor  # (...)
    scores: Tensor  # (..., N, N): the gradient with respect to XXᴴ
    #: (...): roughly the second derivative as a free matrix is added to X. None for a stack, where
    #: it depends on how the other source's energy is spread over the matrices.
    curvature: Tensor | None


def through_eigenvalues(
    grams: Tensor, function: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """A function of the eigenvalues, its gradient by XXᴴ, and the squared size of that by X."""
    spectrum, vectors = eigh(grams)
    with torch.enable_grad():
        spectrum = spectrum.detach().requires_grad_()
        values = function(spectrum)
        (slopes,) = torch.autograd.grad(values.sum(), spectrum)
    size = 4 * (slopes.square() * spectrum.detach()).sum(-1)
    return values.detach(), vectors * slopes[..., None, :] @ vectors.mH, size


def above_zero(scale: Tensor) -> Tensor:
    return scale + torch.finfo(scale.dtype).tiny ** 0.5


def rectangular_entropy(values: Tensor, columns: int, smoothing: float) -> Tensor:
    """α²·mean log|λᵢ − λⱼ| + (1 − 2α)·α·mean log λᵢ, with α = N/(N + M): (..., N) -> (...)."""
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


def best_matches(similarity: Tensor) -> list[int]:
    """For each row of (r, c ≥ r), a column of its own, so that their sum is the greatest."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    table = similarity.double().nan_to_num().numpy(force=True)
    columns: list[int] = linear_sum_assignment(table, maximize=True)[1].tolist()
    return columns


def cholesky_whitening(covariance: Tensor, ridge: Tensor | float) -> tuple[Tensor, Tensor]:
    """(whitening, coloring). Unlike that of eigenvectors, its gradient is smooth on white input."""
    root = torch.linalg.cholesky_ex(covariance + ridge * identity(covariance)).L
    return torch.linalg.solve_triangular(root, identity(root), upper=False), root
