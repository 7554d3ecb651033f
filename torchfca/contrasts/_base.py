"""The base class of contrasts, and their lookup by name."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.checks import build
from .._core.layouts import Layout, Separate, Stack
from .._core.linalg import GramScores
from ..errors import IdentifiabilityWarning, InputError

_NAMED: dict[str, type[Contrast]] = {}
_Kind = TypeVar("_Kind", bound="Contrast")


class GramForm(NamedTuple):
    """A contrast as a function of the Gram matrix XXᴴ, which solvers can update without X."""

    evaluate: Callable[[Tensor, int], GramScores]  # takes XXᴴ and the number of columns of X
    needs_double: bool = True
    #: Whether its curvature is exact for free matrices.
    has_curvature: bool = False


class Contrast(ABC):
    """The base of contrasts, which `factorize` and the layers minimise for each source.

    It maps centred matrices ``(..., N, M)`` with entries of variance 1 to values ``(...)``. In the
    paper's Algorithm 2 it is the function F.

    Only ``__call__`` is needed. The other methods let the solvers go faster or further. A subclass
    that replaces ``__call__`` inherits none of them but `log_det_weight`.

    >>> class NuclearNorm(Contrast):
    ...     def __call__(self, x):
    ...         return torch.linalg.svdvals(x).mean(-1)
    >>> value, score = NuclearNorm().value_and_score(2 * torch.eye(2))
    >>> value, score.diagonal()
    (tensor(2.), tensor([0.5000, 0.5000]))
    """

    name: ClassVar[str] = "custom"
    #: The solver that `factorize` uses by default.
    solver: ClassVar[str] = "orthogonal"
    #: `factorize` and the modules set this from their argument of the same name.
    self_adjoint: bool = False
    #: How the axis before the matrices is read. `for_layout` gives a copy with another layout.
    layout: Layout = Separate()
    #: Whether the contrast reads entries or tiles, so that a stack can count as one tall matrix.
    joins_stacks: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            cls.name = name
            _NAMED[name] = cls
        # An inherited shortcut is for the parent's formula, so a new `__call__` switches it off.
        for shortcut in ("value_and_score", "curvature", "starter", "quartic", "gram_form"):
            if _depth_of(cls, shortcut) > _depth_of(cls, "__call__"):
                setattr(cls, shortcut, getattr(Contrast, shortcut))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if vars(self).pop("is_stacked", False):  # Release 0.4 pickled the layout as a flag.
            self.layout = Stack()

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
        """Approximates ∂²f(xᵢ + t·xⱼ)/∂t² as (..., s, s or 1), from inputs (..., s, planes, N, M).

        It is zero for cumulants, since they add over free matrices.
        """
        return sources.real.new_zeros(*scores.shape[:-3], 1)

    def log_det_weight(self, rows: int, columns: int) -> float:
        """The c in f(t·x) = f(x) + c·log t without any floor, for the unconstrained solver."""
        raise InputError(
            f"the {self.name} contrast needs the orthogonality constraint; "
            "without it, use the log-det, entropy or tiles contrast"
        )

    def quartic(self, white: Tensor) -> Tensor | None:
        """The tensor K (problems, s, s, s, s) with f(Σ wᵢyᵢ) = −|K(w, w, w, w)|, or None."""
        return None

    def starter(self) -> Contrast | None:
        """A cheaper contrast whose minimiser is a good starting point, if there is one."""
        return None

    def is_blind_to(self, rows: int, columns: int) -> bool:
        """Whether the contrast cannot tell a source from a mixture in matrices of this shape.

        :meta private:
        """
        return rows * columns == 1

    def gram_form(self) -> GramForm | None:
        """The contrast as a function of XXᴴ, which replaces `value_and_score` and `curvature`.

        :meta private:
        """
        return None


def _depth_of(cls: type, method: str) -> int:
    """The position in the method resolution order of the class that defines this method."""
    return next(depth for depth, base in enumerate(cls.__mro__) if method in vars(base))


class OfSingularValues(Contrast):
    def is_blind_to(self, rows: int, columns: int) -> bool:
        return self.layout.is_blind_to(rows, columns)


def for_layout(contrast: _Kind, layout: Layout) -> _Kind:
    """A copy of the contrast that reads its matrices in this layout."""
    arranged = copy.copy(contrast)
    arranged.layout = layout
    return arranged


def for_stacks(stacks: Tensor, contrast: Contrast) -> tuple[Tensor, Contrast]:
    """Prepares an embedding's stacks (..., K, N, M) and the contrast for a mean over K."""
    if contrast.joins_stacks and not contrast.self_adjoint:
        return stacks.flatten(-3, -2).unsqueeze(-3), contrast
    if stacks.shape[-3] == 1 or isinstance(contrast.layout, Stack):
        return stacks, contrast
    return stacks, for_layout(contrast, Stack())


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
