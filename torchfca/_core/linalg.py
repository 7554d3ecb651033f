"""Linear algebra: eigenvalues and functions of them, whitening, and the assignment problem.

Where a function reads the eigenvalues of XXᴴ, X is N × M with N ≤ M.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tensors import diagonal, identity, in_double

# Keeps a covariance invertible if some channels are combinations of others.
_WHITENING_RIDGE = 1e-10
# CUDA's eigh was reported to take 0.27 MB of workspace for each matrix, even of 3×3. So this many
# take about 280 MB. Larger matrices are also limited by their entries.
_MAX_EIGH_BATCH, _MAX_EIGH_ENTRIES = 1 << 10, 1 << 22
# For a batch of larger matrices, LU on CUDA waits and cannot be captured in a graph.
_MAX_LU_SIDE = 16
_POLAR_STEPS = 16  # These suffice for a condition number of 4000.


def eigenvalues(matrix: Tensor) -> Tensor:
    values = [torch.linalg.eigvalsh(part) for part in _parts_for_eigh(matrix)]
    return _join_parts(values, matrix.shape[:-1]).to(matrix.real.dtype)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` for a batch of any size and precision, on any device."""
    values, vectors = zip(*map(torch.linalg.eigh, _parts_for_eigh(matrix)), strict=True)
    return (
        _join_parts(values, matrix.shape[:-1]).to(matrix.real.dtype),
        _join_parts(vectors, matrix.shape).to(matrix.dtype),
    )


def _parts_for_eigh(matrix: Tensor) -> Sequence[Tensor]:
    """Splits a batch to bound the workspace of CUDA's eigh, which fails in float32 at low rank."""
    if not matrix.is_cuda:
        return [matrix]
    side = matrix.shape[-1]
    count = min(max(_MAX_EIGH_ENTRIES // side**2, 1), _MAX_EIGH_BATCH)
    return in_double(matrix).reshape(-1, side, side).split(count)


def _join_parts(parts: Sequence[Tensor], shape: torch.Size) -> Tensor:
    return (parts[0] if len(parts) == 1 else torch.cat(list(parts))).reshape(shape)


class GramScores(NamedTuple):
    """The value and the derivatives of a contrast of X, computed from the Gram matrix XXᴴ."""

    values: Tensor  # (...)
    scores: Tensor  # (..., N, N): the gradient with respect to XXᴴ
    #: (...): roughly the second derivative as a free matrix is added to X. None for a stack, where
    #: it depends on how the other source's energy is spread over the matrices.
    curvature: Tensor | None


def through_eigenvalues(
    grams: Tensor, function: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns f(eigenvalues), its gradient by XXᴴ, and the squared norm of its gradient by X."""
    spectrum, vectors = eigh(grams)
    with torch.enable_grad():
        spectrum = spectrum.detach().requires_grad_()
        values = function(spectrum)
        (gradient,) = torch.autograd.grad(values.sum(), spectrum)
    size = 4 * (gradient.square() * spectrum.detach()).sum(-1)
    return values.detach(), vectors * gradient[..., None, :] @ vectors.mH, size


def above_zero(scale: Tensor) -> Tensor:
    return scale + torch.finfo(scale.dtype).tiny ** 0.5


def best_matches(similarity: Tensor) -> list[int]:
    """Solves the assignment problem: a distinct column for each row, with the greatest sum."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    table = similarity.double().nan_to_num().numpy(force=True)
    columns: list[int] = linear_sum_assignment(table, maximize=True)[1].tolist()
    return columns


def greedy_pairing(similarity: Tensor) -> Tensor:
    """Pairs rows with columns from the largest entry down, as a mask (..., n, n).

    The entries must be finite. Unlike `best_matches`, it never waits for the device.
    """
    count = similarity.shape[-1]
    places = torch.arange(count * count, device=similarity.device).view(count, count)
    paired = places == similarity.flatten(-2).argmax(-1)[..., None, None]
    for left in reversed(range(count - 1)):
        is_taken = paired.any(-2, keepdim=True) | paired.any(-1, keepdim=True)
        if not left:
            return paired | ~is_taken
        largest = similarity.masked_fill(is_taken, -torch.inf).flatten(-2).argmax(-1)
        paired = paired | (places == largest[..., None, None])
    return paired


def cholesky_whitening(
    covariance: Tensor, ridge: Tensor | float | None = None
) -> tuple[Tensor, Tensor]:
    """Returns L⁻¹ and L, where L·Lᴴ = covariance + ridge·I.

    Whitening by eigenvectors would have an infinite gradient on input that is already white.
    """
    eye = identity(covariance)
    if ridge is not None:
        covariance = covariance + ridge * eye
    if is_exported_to_onnx():
        return _cholesky_by_elimination(covariance)
    root = torch.linalg.cholesky_ex(covariance).L
    return torch.linalg.solve_triangular(root, eye, upper=False), root


class _InverseAndLogDet(torch.autograd.Function):
    """The gradient takes two products, where autograd would go back through the factorisation."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrix: Tensor) -> tuple[Tensor, Tensor]:
        root = torch.linalg.cholesky_ex(matrix, upper=True).L  # The upper factor is the faster one.
        half = torch.linalg.solve_triangular(root, identity(root), upper=True)
        return half @ half.mH, 2 * diagonal(root).real.log().sum(-1)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(output[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> Tensor:
        (inverted,), (by_inverse, by_log_det) = ctx.saved_tensors, gradients
        gradient: Tensor = inverted * (0 if by_log_det is None else by_log_det[..., None, None])
        return gradient if by_inverse is None else gradient - inverted @ by_inverse @ inverted


class _InverseAndLogDetWithTangent(_InverseAndLogDet):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(output[0])
        ctx.save_for_forward(output[0])
        ctx.set_materialize_grads(False)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        moved = ctx.saved_tensors[0] @ tangents[0]
        return -moved @ ctx.saved_tensors[0], diagonal(moved).real.sum(-1)


def inverse_and_log_det(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """G⁻¹ and log det G, for positive definite matrices."""
    # torch.compile refuses a function that has a forward-mode rule.
    function = _InverseAndLogDet if torch.compiler.is_compiling() else _InverseAndLogDetWithTangent
    inverted, log_det = function.apply(matrix)
    return inverted, log_det


def inverse(matrix: Tensor) -> Tensor:
    """The inverse, without waiting for the device. Where LU cannot serve, it is Mᵀ·(M·Mᵀ)⁻¹."""
    is_large_on_cuda = matrix.is_cuda and matrix.shape[-1] > _MAX_LU_SIDE
    if not (is_large_on_cuda or is_exported_to_onnx()):
        return torch.linalg.inv_ex(matrix).inverse
    precise = matrix.double()
    whitening = cholesky_whitening(precise @ precise.mT)[0]
    return ((whitening @ precise).mT @ whitening).to(matrix.dtype)


def is_exported_to_onnx() -> bool:
    return torch.compiler.is_compiling() and torch.onnx.is_in_onnx_export()


def _cholesky_by_elimination(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹ and L, by row operations that take [C | I] to [Lᵀ | L⁻¹]. ONNX has no factorisations."""
    count, rows = covariance.shape[-1], []
    rest = torch.cat([covariance, identity(covariance).expand_as(covariance)], -1)
    for k in range(count):
        rows.append(rest[..., k, :] / rest[..., k, k, None].sqrt())
        rest = rest - rows[-1][..., :count, None] * rows[-1][..., None, :]
    upper, whitening = torch.stack(rows, -2).chunk(2, -1)
    return whitening, upper.mT


def polar_rotation(matrix: Tensor) -> Tensor:
    """The orthogonal Q in matrix = S·Q, with S positive definite.

    It takes Newton's steps Q ← (Q + Q⁻ᵀ)/2, since `svd` would wait for the device.
    """
    rotation = matrix / torch.linalg.matrix_norm(matrix)
    for _ in range(_POLAR_STEPS):
        rotation = rotation.lerp(torch.linalg.inv_ex(rotation).inverse.mT, 0.5)
    return rotation


def regularized_whitening(centered: Tensor) -> Tensor:
    """(..., p, T) -> L⁻¹, where LLᵀ = XXᵀ + ridge. It is finite even if XXᵀ is singular."""
    covariance = centered @ centered.mT
    ridge = _WHITENING_RIDGE * diagonal(covariance)[..., None] + torch.finfo(centered.dtype).tiny
    return cholesky_whitening(covariance, ridge)[0]
