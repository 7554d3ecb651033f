"""Contrasts from the free cumulants, which need only products of matrices."""

from __future__ import annotations

from torch import Tensor

from .. import functional
from .._core.checks import check_count
from ..errors import InputError
from ._base import Contrast, OfSingularValues, for_layout
from ._quartic import free_kurtosis_tensor


class Kurtosis(OfSingularValues, name="kurtosis"):
    r"""Minus the size of the free kurtosis.

    .. math::
        f(X) = -\frac{\lvert\kappa_4\rvert}{M^2}, \qquad
        \kappa_4 = \frac{\operatorname{tr}[(XX^H)^2]}{N}
        - \Bigl(1 + \frac NM\Bigr)\Bigl(\frac{\operatorname{tr} XX^H}{N}\Bigr)^2, \qquad N \le M

    The paper's Theorem 4 shows that the rotation which minimises its sum separates free sources. On
    patches it is `stack_kurtosis`.

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

    >>> import torch
    >>> Kurtosis()(2 * torch.eye(4))  # a flat spectrum
    tensor(-1.)
    """

    def __call__(self, x: Tensor) -> Tensor:
        kurtosis = functional.free_kurtosis(x, self.self_adjoint)
        return -self.layout.magnitudes(kurtosis) / max(x.shape[-2:]) ** 2

    def quartic(self, white: Tensor) -> Tensor:
        """The tensor K (problems, s, s, s, s) with f(Σ wᵢyᵢ) = −|K(w, w, w, w)|."""
        return free_kurtosis_tensor(white) / max(white.shape[-2:]) ** 2


class Cumulant(OfSingularValues, name="cumulant"):
    r"""Minus the size of a free cumulant of even order (the paper's Remark 7).

    .. math:: f(X) = -\lvert\kappa_n(X / \sqrt M)\rvert, \qquad N \le M

    It separates sources whose free kurtosis is zero. On patches it is `stack_cumulant`.

    Args:
        order: n, from 4 up.

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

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
        return -self.layout.magnitudes(cumulant)

    def starter(self) -> Contrast:
        return kurtosis_for(self)


def kurtosis_for(contrast: Contrast) -> Kurtosis:
    """The kurtosis contrast for the same matrices as another contrast."""
    return for_layout(Kurtosis(), contrast.layout)
