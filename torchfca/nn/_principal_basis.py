"""A basis of the principal subspace that changes smoothly from batch to batch."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import diagonal

# Each Newton-Schulz iteration multiplies a small singular value by 1.5. This many raise 0.001 to 1.
_POLAR_ROUNDS = 22


def principal_basis(correlation: Tensor, previous: Tensor, eps: float) -> Tensor:
    """The basis of the leading eigenspace that is nearest to the previous one.

    Eigenvectors themselves flip and swap between batches, which would undo a learnt rotation.
    """
    fixed, count = correlation.detach().nan_to_num(0.0, 0.0, 0.0), previous.shape[1]
    values, vectors = torch.linalg.eigh(fixed)
    dropped, kept = vectors[:, :-count], vectors[:, -count:]
    # This term is zero in value. It gives the eigenspace a derivative that stays finite if kept
    # eigenvalues are equal.
    gaps = values[-count:] - values[:-count, None]
    tilt = dropped.T @ (correlation - fixed) @ kept * gaps / (gaps.square() + eps)
    return (kept + dropped @ tilt) @ _polar_factor(kept.T @ previous)


def _polar_factor(matrix: Tensor) -> Tensor:
    """The nearest orthogonal matrix, if no singular value is above 1. An SVD would wait for a GPU.

    X ← X·(3I − XᵀX)/2 takes the singular values to 1, and QR completes any that were near 0.
    """
    for _ in range(_POLAR_ROUNDS):
        matrix = matrix.addmm(matrix, matrix.T @ matrix, beta=1.5, alpha=-0.5)
    orthogonal, upper = torch.linalg.qr(matrix)
    return orthogonal.where(diagonal(upper) >= 0, -orthogonal)
