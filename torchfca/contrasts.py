"""Contrasts: functions of a matrix that are lower for a source than for a mixture.

A new contrast is one class. Naming it makes it known to `factorize`, the layer and the configs:

>>> class NuclearNorm(Contrast, name="nuclear"):
...     def __call__(self, x):
...         return torch.linalg.svdvals(x).mean(-1)
"""

from __future__ import annotations

import copy
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, ClassVar

import torch
from torch import Tensor

from . import functional
from ._core.checks import build, check_choice, check_count, check_matrices
from ._core.precision import full_precision
from ._core.spectra import (
    GramScores,
    above_zero,
    eigenvalues,
    rectangular_entropy,
    through_eigenvalues,
)
from ._core.tensors import at_least_single, diagonal, gram, real_view, squared
from ._statistics.quartic import classical_kurtosis_tensor, free_kurtosis_tensor
from ._statistics.tiles import split_tiles
from .errors import IdentifiabilityWarning, InputError

__all__ = [
    "ClassicalKurtosis",
    "Contrast",
    "Cumulant",
    "Entropy",
    "Kurtosis",
    "LogDet",
    "Negentropy",
    "Spectral",
    "Tiles",
]

_NAMED: dict[str, type[Contrast]] = {}


class Contrast(ABC):
    """Maps centred matrices ``(..., N, M)`` with entries of variance 1 to values ``(...)``.

    Only ``__call__`` is needed. The other methods let the solvers go faster or further.
    """

    name: ClassVar[str] = "custom"
    #: What `factorize` uses unless told otherwise.
    solver: ClassVar[str] = "orthogonal"
    #: Set from the argument of this name that `factorize` and the modules take.
    self_adjoint: bool = False
    _needs_double: ClassVar[bool] = True
    _knows_curvature: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls.name, _NAMED[name] = name, cls

    def __repr__(self) -> str:
        options = ", ".join(f"{key}={value!r}" for key, value in vars(self).items())
        return f"{type(self).__name__}({options})"

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor: ...

    def value_and_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value, and its gradient with respect to each matrix."""
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = self(x)
            return value.detach(), torch.autograd.grad(value.sum(), x)[0]

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        """Roughly ∂²f(xᵢ + t·xⱼ)/∂t²: (..., s, planes, N, M) twice -> (..., s, s or 1).

        It is zero for cumulants, since they add over free matrices.
        """
        return sources.real.new_zeros(*scores.shape[:-3], 1)

    def log_det_weight(self, rows: int, columns: int) -> float:
        """The c in f(t·x) = f(x) + c·log t. Only such contrasts can be solved unconstrained."""
        raise InputError(
            f"the {self.name} contrast needs the orthogonality constraint; "
            "without it, use the log-det, entropy or tiles contrast"
        )

    def quartic(self, white: Tensor) -> Tensor | None:
        """K, if f(Σ wᵢyᵢ) = −|K(w, w, w, w)|: (problems, s, planes, N, M) -> (problems, s⁴)."""
        return None

    def starter(self) -> Contrast | None:
        """A quicker contrast whose answer is a good start."""
        return None

    def is_blind_to(self, rows: int, columns: int) -> bool:
        """Whether a source and a mixture of this shape look alike to the contrast."""
        return rows * columns == 1

    @property
    def _reads_grams(self) -> bool:
        """Whether `_of_grams` can stand in for `value_and_score` and `curvature`."""
        return False

    def _of_grams(self, grams: Tensor, columns: int) -> GramScores:
        raise NotImplementedError


class _OfSingularValues(Contrast):
    def is_blind_to(self, rows: int, columns: int) -> bool:
        return min(rows, columns) == 1


def warn_if_blind(contrast: Contrast, x: Tensor, remedy: str) -> None:
    rows, columns = x.shape[-2:]
    if not torch.compiler.is_compiling() and contrast.is_blind_to(rows, columns):
        warnings.warn(
            f"the {contrast.name} contrast cannot tell sources from mixtures in {rows}×{columns} "
            f"matrices; {remedy}",
            IdentifiabilityWarning,
            stacklevel=3,
        )


def named(name: str, options: Mapping[str, Any]) -> Contrast:
    return build(name, _NAMED, "contrast", options)


def resolve(contrast: str | Contrast, self_adjoint: bool = False) -> Contrast:
    chosen = copy.copy(contrast) if isinstance(contrast, Contrast) else named(contrast, {})
    chosen.self_adjoint = self_adjoint or chosen.self_adjoint
    return chosen


class Kurtosis(_OfSingularValues, name="kurtosis"):
    """−|κ₄|, from the free kurtosis."""

    def __call__(self, x: Tensor) -> Tensor:
        return -functional.free_kurtosis(x, self.self_adjoint).abs() / max(x.shape[-2:]) ** 2

    def quartic(self, white: Tensor) -> Tensor:
        return free_kurtosis_tensor(white) / max(white.shape[-2:]) ** 2


class Cumulant(_OfSingularValues, name="cumulant"):
    """−|κₙ| for an even order n, which tells apart sources whose free kurtosis is zero."""

    def __init__(self, order: int = 6) -> None:
        check_count(order, "order", least=4)
        if order % 2:
            raise InputError(f"order must be even, not {order}: odd cumulants vanish by symmetry")
        self.order = order

    def __call__(self, x: Tensor) -> Tensor:
        unit = x / max(x.shape[-2:]) ** 0.5
        return -functional.free_cumulant(unit, self.order, self.self_adjoint).abs()

    def starter(self) -> Contrast:
        return Kurtosis()


class Entropy(_OfSingularValues, name="entropy"):
    """The free entropy, smoothed as in `functional.free_entropy`."""

    def __init__(self, smoothing: float = 0.02) -> None:
        self.smoothing = smoothing

    def __call__(self, x: Tensor) -> Tensor:
        return functional.free_entropy(x, self.self_adjoint, smoothing=self.smoothing)

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        return _information(scores) / self.log_det_weight(*sources.shape[-2:])

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0 if self.self_adjoint else 2 * rows * columns / (rows + columns) ** 2

    def starter(self) -> Contrast:
        return Kurtosis()

    @property
    def _reads_grams(self) -> bool:
        return (
            type(self).__call__ is Entropy.__call__ and self.smoothing > 0 and not self.self_adjoint
        )

    def _of_grams(self, grams: Tensor, columns: int) -> GramScores:
        values, scores, information = through_eigenvalues(
            grams, lambda each: rectangular_entropy(each, columns, self.smoothing)
        )
        weight = self.log_det_weight(grams.shape[-1], columns)
        return GramScores(values, scores, information * grams.shape[-1] * columns / weight)


class Spectral(_OfSingularValues, name="spectral"):
    """The mean of G(λ) over the eigenvalues of XXᴴ/M, with N ≤ M; their own mean is 1.

    With a concave G, it is lower for a source whose eigenvalues spread more than those of noise.
    The orthogonal solvers turn its sign for a source of the other kind.

    Args:
        function: G, which acts on each entry of a tensor; or "sqrt", "log1p", "tanh" or "square".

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
        return Kurtosis()

    def _function(self, values: Tensor) -> Tensor:
        return (_FUNCTIONS[self.function] if isinstance(self.function, str) else self.function)(
            values
        )

    def _mean(self, values: Tensor, columns: int) -> Tensor:
        # Rounding can leave an eigenvalue at 0 or below, where a root or a log has no slope.
        least = values.shape[-1] * torch.finfo(values.dtype).eps
        return self._function((values / columns).clamp(min=least)).mean(-1)

    @property
    def _reads_grams(self) -> bool:
        return type(self).__call__ in (Spectral.__call__, LogDet.__call__)

    def _of_grams(self, grams: Tensor, columns: int) -> GramScores:
        values, scores, _ = through_eigenvalues(grams, lambda each: self._mean(each, columns))
        return GramScores(values, scores, torch.zeros_like(values))


class LogDet(Spectral, name="log-det"):
    """`Spectral` with G = ½·log(λ + ridge), from a Cholesky factor and with no eigenvalues.

    The ridge is a share of the mean eigenvalue, so the contrast can be solved unconstrained.
    """

    _needs_double, _knows_curvature = False, True

    def __init__(self, ridge: float = 0.01) -> None:
        if not (isinstance(ridge, Real) and 0 < ridge < math.inf):
            raise InputError(f"ridge must be positive, not {ridge!r}")
        self.ridge: float = ridge

    def function(self, values: Tensor) -> Tensor:
        return (values + self.ridge).log() / 2

    def __call__(self, x: Tensor) -> Tensor:
        with full_precision(x.device):
            grams, columns = _grams(x)
            return self._value(self._root(grams), columns).to(x.real.dtype)

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        return _information(scores)

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0

    def _root(self, grams: Tensor) -> Tensor:
        rounding = grams.shape[-1] * torch.finfo(grams.dtype).eps
        ridge = above_zero(max(self.ridge, rounding) * diagonal(grams).real.mean(-1, keepdim=True))
        return torch.linalg.cholesky_ex(
            grams.diagonal_scatter(diagonal(grams) + ridge, 0, -2, -1)
        ).L

    def _value(self, root: Tensor, columns: int) -> Tensor:
        return diagonal(root).real.log().mean(-1) - math.log(columns) / 2

    def _of_grams(self, grams: Tensor, columns: int) -> GramScores:
        rows, root = grams.shape[-1], self._root(grams)
        inverse, power = torch.cholesky_inverse(root), diagonal(grams).real.mean(-1)
        precision = diagonal(inverse).real.mean(-1)
        # If the other source is free of this one, only traces of the inverse enter the curvature.
        used = 1 - self.ridge * power * precision
        curvature = columns * precision * (1 - used * rows / columns)
        diagonal(inverse).add_(self.ridge * precision[..., None])
        return GramScores(self._value(root, columns), inverse.div_(2 * rows), curvature)


_FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sqrt": torch.sqrt,
    "log1p": torch.log1p,
    "tanh": torch.tanh,
    "square": torch.square,
}


def _grams(x: Tensor) -> tuple[Tensor, int]:
    check_matrices(x, self_adjoint=False)
    wide = at_least_single(x.mT if x.shape[-2] > x.shape[-1] else x)
    return gram(wide), wide.shape[-1]


def _information(scores: Tensor) -> Tensor:
    """The free Fisher information."""
    squares = torch.linalg.vector_norm(scores, dim=(-2, -1)).square().mean(-1, keepdim=True)
    return squares * scores.shape[-2] * scores.shape[-1]


class Tiles(Contrast, name="tiles"):
    """The mean over tiles of ½·log(energy + floor); meant for use over an embedding.

    A tile, read as a 1×M matrix, has a free entropy proportional to the log of its energy. The sum
    is the block-Gaussian likelihood of Pham and Cardoso (2001).
    """

    solver = "unconstrained"

    def __init__(self, shape: tuple[int, int] = (4, 4), floor: float = 1e-6) -> None:
        for side in shape:
            check_count(side, "a tile's side")
        if not floor > 0:
            raise InputError(f"floor must be positive, not {floor}")
        self.shape, self.floor = shape, floor

    def split(self, x: Tensor) -> Tensor:
        """(..., N, M) -> (..., tiles, real entries), row by row. Ragged edges are left out."""
        return real_view(split_tiles(x, self.shape).mT.contiguous())

    def __call__(self, x: Tensor) -> Tensor:
        return self._energies(x).log().mean(-1) / 2

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        energies = self._energies(sources).flatten(-2)
        return energies[..., : scores.shape[-4], :].reciprocal() @ energies.mT / energies.shape[-1]

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0

    def _energies(self, x: Tensor) -> Tensor:
        tiles = self.split(x)
        energies = torch.linalg.vector_norm(tiles, dim=-1).square() / tiles.shape[-1]
        tiny = torch.finfo(energies.dtype).tiny ** 0.5
        return energies + (self.floor * energies.mean(-1, keepdim=True) + tiny)


class ClassicalKurtosis(Contrast, name="ica-kurtosis"):
    """ICA's −|c₄| of the entries, the baseline for `Kurtosis`."""

    def __call__(self, x: Tensor) -> Tensor:
        return -_entry_kurtosis(real_view(x)).abs()

    def quartic(self, white: Tensor) -> Tensor:
        return classical_kurtosis_tensor(white)


class Negentropy(Contrast, name="ica-negentropy"):
    """ICA's −(skew²/12 + c₄²/48) of the entries, the baseline for `Entropy`."""

    def __call__(self, x: Tensor) -> Tensor:
        entries = real_view(x)
        skew = (entries * entries.square()).mean((-2, -1))
        return -(skew.square() / 12 + _entry_kurtosis(entries) ** 2 / 48)

    def value_and_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.is_complex() or type(self).__call__ is not Negentropy.__call__:
            return super().value_and_score(x)
        flat, count = x.flatten(-2), x.shape[-2] * x.shape[-1]
        squares = flat * flat
        second, skew = squares.mean(-1, True), torch.linalg.vecdot(flat, squares)[..., None] / count
        kurtosis = squares.norm(dim=-1, keepdim=True).square() / count - 3 * second.square()
        # The gradient is a cubic in each entry.
        cubic, square, linear = (
            -c / count for c in (kurtosis / 6, skew / 2, -kurtosis * second / 2)
        )
        scores = squares.mul_(cubic).addcmul_(flat, square).add_(linear).mul_(flat)
        return -(skew.square() / 12 + kurtosis.square() / 48)[..., 0], scores.view_as(x)

    def starter(self) -> Contrast:
        return ClassicalKurtosis()


class EntryEntropy(Contrast):
    """The classical entropy of the entries, by Hyvärinen's (1998) robust approximation.

    The layer uses it where there are no matrices. It suits heavy and light tails alike.
    """

    name = "ica-entropy"

    def __call__(self, x: Tensor) -> Tensor:
        entries = real_view(x).flatten(-2)
        variance = entries.square().mean(-1, keepdim=True) + 1e-12
        unit = entries * variance.rsqrt()
        tails = torch.logaddexp(unit, -unit).mean(-1) - _GAUSSIAN_LOG_TWO_COSH
        skew = (unit * (-unit.square() / 2).exp()).mean(-1)
        negentropy = 79.047 * tails.square() + 7.4129 * skew.square()
        # The approximation overshoots on sparse sources, enough to outweigh the volume term.
        return (variance.squeeze(-1).log() - (2 * negentropy).log1p()) / 2

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0

    def starter(self) -> Contrast:
        return ClassicalKurtosis()


_GAUSSIAN_LOG_TWO_COSH = 1.067714


def _entry_kurtosis(entries: Tensor) -> Tensor:
    squares = squared(entries)
    return squares.square().mean((-2, -1)) - 3 * squares.mean((-2, -1)).square()
