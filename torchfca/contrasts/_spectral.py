"""Contrasts that are functions of the eigenvalues."""

from __future__ import annotations

import math
from collections.abc import Callable
from numbers import Real

import torch
from torch import Tensor

from .. import functional
from .._core.checks import check_choice, check_matrices
from .._core.layouts import Stack
from .._core.linalg import (
    GramScores,
    above_zero,
    eigenvalues,
    inverse_and_log_det,
    through_eigenvalues,
)
from .._core.precision import full_precision
from .._core.tensors import at_least_single, diagonal, gram, identity
from ..errors import InputError
from ._base import Contrast, GramForm, OfSingularValues
from ._cumulants import kurtosis_for

_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sqrt": torch.sqrt,
    "log1p": torch.log1p,
    "tanh": torch.tanh,
    "square": torch.square,
}
_SMALL_MATRIX = 16  # rows


class Entropy(OfSingularValues, name="entropy"):
    r"""The free entropy, with smoothed gaps between the eigenvalues λ of XXᴴ.

    .. math::
        f(X) = \alpha^2 \operatorname*{mean}_{i \ne j} \log\lvert\lambda_i - \lambda_j\rvert
        + \alpha(1 - 2\alpha) \operatorname*{mean}_i \log\lambda_i, \qquad \alpha = \frac{N}{N + M}

    Here N ≤ M. The paper's Theorem 9 shows that the rotation which minimises its sum separates free
    sources. On patches it is `stack_entropy`, which also raises the eigenvalues.

    Args:
        smoothing: gaps between eigenvalues under this relative size are rounded off.

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

    >>> Entropy()(torch.randn(5, 30, 40)).shape
    torch.Size([5])
    """

    def __init__(self, smoothing: float = 0.02) -> None:
        self.smoothing = smoothing

    def __call__(self, x: Tensor) -> Tensor:
        if self.self_adjoint or not isinstance(self.layout, Stack):
            return functional.free_entropy(x, self.self_adjoint, smoothing=self.smoothing)
        with full_precision(x.device):
            grams, columns = _grams(x)
            return self._of_eigenvalues(eigenvalues(grams), columns).to(x.real.dtype)

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        return _free_information(scores) / self.log_det_weight(*sources.shape[-2:])

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0 if self.self_adjoint else 2 * rows * columns / (rows + columns) ** 2

    def starter(self) -> Contrast:
        return kurtosis_for(self)

    def gram_form(self) -> GramForm | None:
        has_form = self.smoothing > 0 and not self.self_adjoint
        return GramForm(self._of_grams) if has_form else None

    def _of_eigenvalues(self, values: Tensor, columns: int) -> Tensor:
        if isinstance(self.layout, Stack):
            values = self.layout.raised(values, columns)
        return functional.rectangular_entropy(values, columns, self.smoothing)

    def _of_grams(self, grams: Tensor, columns: int) -> GramScores:
        values, scores, information = through_eigenvalues(
            grams, lambda each: self._of_eigenvalues(each, columns)
        )
        if isinstance(self.layout, Stack):
            return GramScores(values, scores, None)
        weight = self.log_det_weight(grams.shape[-1], columns)
        return GramScores(values, scores, information * grams.shape[-1] * columns / weight)


class Spectral(OfSingularValues, name="spectral"):
    r"""The mean of a function G over the eigenvalues λ of XXᴴ/M, with N ≤ M.

    .. math:: f(X) = \frac1N \sum_i G(\lambda_i)

    With a concave G, it is lower for a source whose eigenvalues are more spread than those of
    noise. For a source with less spread, the orthogonal solvers flip its sign, as ICA does for a
    sub-Gaussian source. On patches it is `stack_spectral`.

    Args:
        function: G, which acts on each entry of a tensor; or "sqrt", "log1p", "tanh" or "square".

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

    >>> Spectral(lambda values: values**2)(3**0.5 * torch.eye(3)).round(decimals=4)
    tensor(1.)
    """

    def __init__(self, function: str | Callable[[Tensor], Tensor] = "sqrt") -> None:
        if not callable(function):
            check_choice(function, _FUNCTIONS, "function of the spectral contrast")
        self.function = function

    def __call__(self, x: Tensor) -> Tensor:
        with full_precision(x.device):
            grams, columns = _grams(x)
            return self._mean(eigenvalues(grams), columns).to(x.real.dtype)

    def starter(self) -> Contrast:
        return kurtosis_for(self)

    def _function(self, values: Tensor) -> Tensor:
        function = _FUNCTIONS[self.function] if isinstance(self.function, str) else self.function
        return function(values)

    def _mean(self, values: Tensor, columns: int) -> Tensor:
        # Rounding can make an eigenvalue 0 or negative, where a root or a logarithm has no
        # derivative.
        least = values.shape[-1] * torch.finfo(values.dtype).eps
        return self._function((values / columns).clamp(min=least) + self.layout.floor).mean(-1)

    def gram_form(self) -> GramForm | None:
        return GramForm(self._of_grams)

    def _of_grams(self, grams: Tensor, columns: int) -> GramScores:
        values, scores, _ = through_eigenvalues(grams, lambda each: self._mean(each, columns))
        return GramScores(values, scores, torch.zeros_like(values))


class LogDet(Spectral, name="log-det"):
    r"""The log-determinant of the raised Gram matrix, computed by a Cholesky factorisation.

    .. math::
        f(X) = \frac1{2N} \log\det\Bigl(\frac{XX^H}{M}
        + \text{ridge}\,\frac{\operatorname{tr} XX^H}{NM} I\Bigr), \qquad N \le M

    It can be solved unconstrained. On patches it is `stack_log_det`, which adds a floor.

    Args:
        ridge: a fraction of the mean eigenvalue.

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

    >>> noise = torch.randn(30, 40)
    >>> uneven = noise * torch.linspace(0, 3**0.5, 30)[:, None]
    >>> bool(LogDet()(uneven) < LogDet()(noise))
    True
    """

    def __init__(self, ridge: float = 0.01) -> None:
        if not (isinstance(ridge, Real) and 0 < ridge < math.inf):
            raise InputError(f"ridge must be positive, not {ridge!r}")
        self.ridge: float = ridge

    def function(self, values: Tensor) -> Tensor:
        return (values + self.ridge).log() / 2

    def __call__(self, x: Tensor) -> Tensor:
        with full_precision(x.device):
            return self.value_of_grams(*_grams(x)).to(x.real.dtype)

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        return _free_information(scores)

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0

    def starter(self) -> Contrast:
        return kurtosis_for(self)

    def gram_form(self) -> GramForm | None:
        return GramForm(self._of_grams, needs_double=False, has_curvature=True)

    def value_of_grams(self, grams: Tensor, columns: int) -> Tensor:
        if not grams.requires_grad:  # Only a gradient needs the inverse.
            return self._value(self._root(grams, columns), columns)
        log_det = inverse_and_log_det(self._raised(grams, columns))[1]
        return (log_det / grams.shape[-1] - math.log(columns)) / 2

    def _raised(self, grams: Tensor, columns: int) -> Tensor:
        rounding = grams.shape[-1] * torch.finfo(grams.dtype).eps
        ridge = above_zero(max(self.ridge, rounding) * diagonal(grams).real.mean(-1, keepdim=True))
        ridge = ridge + self.layout.floor * columns
        return grams.diagonal_scatter(diagonal(grams) + ridge, 0, -2, -1)

    def _root(self, grams: Tensor, columns: int) -> Tensor:
        # The upper factor is faster than the lower one.
        return torch.linalg.cholesky_ex(self._raised(grams, columns), upper=True).L

    def _value(self, root: Tensor, columns: int) -> Tensor:
        return diagonal(root).real.log().mean(-1) - math.log(columns) / 2

    def _of_grams(self, grams: Tensor, columns: int) -> GramScores:
        """For G = XXᴴ and R = G + ridge·(tr G/N)·I, the value is log det R / 2N − ½·log M.

        As d log det R = tr(R⁻¹·dR), its gradient by G is (R⁻¹ + ridge·(tr R⁻¹/N)·I) / 2N. If
        another source is free of X, only traces enter the curvature along it:

            M·(tr R⁻¹/N)·(1 − used·N/M),   where used = tr(R⁻¹G)/N
        """
        rows, root = grams.shape[-1], self._root(grams, columns)
        inverse = _inverse_from_cholesky(root)
        power = diagonal(grams).real.mean(-1)
        precision = diagonal(inverse).real.mean(-1)
        used = 1 - self.ridge * power * precision
        along_free = columns * precision * (1 - used * rows / columns)
        curvature = None if isinstance(self.layout, Stack) else along_free
        diagonal(inverse).add_(self.ridge * precision[..., None])
        return GramScores(self._value(root, columns), inverse.div_(2 * rows), curvature)


def entropy_ridge(entropy: Entropy) -> float:
    """The ridge with which `LogDet` has its minimum nearest to that of this entropy."""
    return entropy.layout.ridge if isinstance(entropy.layout, Stack) else 1e-3


def _inverse_from_cholesky(upper: Tensor) -> Tensor:
    """(UᴴU)⁻¹. On small matrices, a triangular solve takes half the time of `cholesky_inverse`."""
    if upper.shape[-1] > _SMALL_MATRIX:
        return torch.cholesky_inverse(upper, upper=True)
    inverse_root = torch.linalg.solve_triangular(upper, identity(upper), upper=True)
    return inverse_root @ inverse_root.mH


def _grams(x: Tensor) -> tuple[Tensor, int]:
    check_matrices(x, self_adjoint=False)
    wide = at_least_single(x.mT if x.shape[-2] > x.shape[-1] else x)
    return gram(wide), wide.shape[-1]


def _free_information(scores: Tensor) -> Tensor:
    """N·M·‖∇f‖², the free Fisher information. It is the entropy's curvature along a free source."""
    squares = torch.linalg.vector_norm(scores, dim=(-2, -1)).square().mean(-1, keepdim=True)
    return squares * scores.shape[-2] * scores.shape[-1]
