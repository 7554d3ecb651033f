"""Contrasts from the free cumulants, which need only products of matrices."""

from __future__ import annotations

from torch import Tensor

from .. import functional
from .._core.checks import check_count
from ..errors import InputError
from ._base import Contrast, OfSingularValues
from ._quartic import free_kurtosis_tensor


class Kurtosis(OfSingularValues, name="kurtosis"):
    """−|κ₄|, with κ₄ the free kurtosis.

    The paper's Theorem 4 shows that the rotation which minimises its sum separates free sources.

    >>> import torch
    >>> Kurtosis()(2 * torch.eye(4))  # a flat spectrum
    tensor(-1.)
    """

    def __call__(self, x: Tensor) -> Tensor:
        kurtosis = functional.free_kurtosis(x, self.self_adjoint)
        return -_magnitude(kurtosis, self.is_stacked) / max(x.shape[-2:]) ** 2

    def quartic(self, white: Tensor) -> Tensor:
        return free_kurtosis_tensor(white) / max(white.shape[-2:]) ** 2


class Cumulant(OfSingularValues, name="cumulant"):
    """−|κₙ|, with κₙ the free cumulant of even order n (the paper's Remark 7).

    It separates sources whose free kurtosis is zero.

    Args:
        order: the order n.

    >>> import torch
    >>> Cumulant(6)(torch.randn(5, 30, 40)).shape
    torch.Size([5])
    """

    def __init__(self, order: int = 6) -> None:
        check_count(order, "order", least=4)
        if order % 2:
            raise InputError(f"order must be even, not {order}: odd cumulants vanish by symmetry")
        self.order = order

    def __call__(self, x: Tensor) -> Tensor:
        unit = x / max(x.shape[-2:]) ** 0.5
        cumulant = functional.free_cumulant(unit, self.order, self.self_adjoint)
        return -_magnitude(cumulant, self.is_stacked)

    def starter(self) -> Contrast:
        return kurtosis_for(self)


def kurtosis_for(contrast: Contrast) -> Kurtosis:
    """The kurtosis contrast for the same matrices as another contrast."""
    kurtosis = Kurtosis()
    kurtosis.is_stacked = contrast.is_stacked
    return kurtosis


def _magnitude(cumulants: Tensor, is_stacked: bool) -> Tensor:
    """|κ| of each matrix. In a stack, terms whose mean is |mean κ|.

    One small matrix estimates κ too poorly to show its sign, so the stack is averaged first.
    """
    if is_stacked:
        return cumulants * cumulants.mean(-1, keepdim=True).sign()
    return cumulants.abs()
