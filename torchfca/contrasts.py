"""Contrasts: functions of a matrix that are lower for a source than for a mixture.

A new contrast is one class. Naming it makes it known to `factorize`, the layer and the configs:

>>> class NuclearNorm(Contrast, name="nuclear"):
...     def __call__(self, x):
...         return torch.linalg.svdvals(x).mean(-1)
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from . import functional
from ._core.checks import build, check_count
from ._core.tensors import real_view, squared
from ._statistics.quartic import classical_kurtosis_tensor, free_kurtosis_tensor
from .errors import InputError

__all__ = [
    "ClassicalKurtosis",
    "Contrast",
    "Cumulant",
    "Entropy",
    "Kurtosis",
    "Negentropy",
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
            "use the entropy or tiles contrast with solver='unconstrained'"
        )

    def quartic(self, white: Tensor) -> Tensor | None:
        """K, if f(Σ wᵢyᵢ) = −|K(w, w, w, w)|: (problems, s, planes, N, M) -> (problems, s⁴)."""
        return None

    def starter(self) -> Contrast | None:
        """A quicker contrast whose answer is a good start."""
        return None


def named(name: str, options: Mapping[str, Any]) -> Contrast:
    return build(name, _NAMED, "contrast", options)


def resolve(contrast: str | Contrast, self_adjoint: bool = False) -> Contrast:
    chosen = copy.copy(contrast) if isinstance(contrast, Contrast) else named(contrast, {})
    chosen.self_adjoint = self_adjoint or chosen.self_adjoint
    return chosen


class Kurtosis(Contrast, name="kurtosis"):
    """−|κ₄|, from the free kurtosis."""

    def __call__(self, x: Tensor) -> Tensor:
        return -functional.free_kurtosis(x, self.self_adjoint).abs() / max(x.shape[-2:]) ** 2

    def quartic(self, white: Tensor) -> Tensor:
        return free_kurtosis_tensor(white) / max(white.shape[-2:]) ** 2


class Cumulant(Contrast, name="cumulant"):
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


class Entropy(Contrast, name="entropy"):
    """The free entropy, smoothed as in `functional.free_entropy`."""

    def __init__(self, smoothing: float = 0.02) -> None:
        self.smoothing = smoothing

    def __call__(self, x: Tensor) -> Tensor:
        return functional.free_entropy(x, self.self_adjoint, smoothing=self.smoothing)

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        """The free Fisher information."""
        rows, columns = sources.shape[-2:]
        information = torch.linalg.vector_norm(scores, dim=(-2, -1)).square().mean(-1, keepdim=True)
        return information * rows * columns / self.log_det_weight(rows, columns)

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0 if self.self_adjoint else 2 * rows * columns / (rows + columns) ** 2

    def starter(self) -> Contrast:
        return Kurtosis()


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
        height = min(self.shape[0], x.shape[-2])
        width = min(self.shape[0] * self.shape[1] // height, x.shape[-1])
        down, across = x.shape[-2] // height, x.shape[-1] // width
        whole = x[..., : down * height, : across * width]
        grid = whole.unflatten(-1, (across, width)).unflatten(-3, (down, height))
        return real_view(grid.transpose(-3, -2).flatten(-2).flatten(-3, -2))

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
        return -(entries.pow(3).mean((-2, -1)).square() / 12 + _entry_kurtosis(entries) ** 2 / 48)

    def starter(self) -> Contrast:
        return ClassicalKurtosis()


def _entry_kurtosis(entries: Tensor) -> Tensor:
    squares = squared(entries)
    return squares.square().mean((-2, -1)) - 3 * squares.mean((-2, -1)).square()
