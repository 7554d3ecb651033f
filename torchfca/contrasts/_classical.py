"""The contrasts of classical ICA, which treat a matrix's entries as independent samples."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import real_view, squared
from ._base import Contrast
from ._quartic import classical_kurtosis_tensor

_GAUSSIAN_LOG_TWO_COSH = 1.067714


class ClassicalKurtosis(Contrast, name="ica-kurtosis"):
    r"""Minus the size of the entries' kurtosis: the paper's ICA baseline for `Kurtosis`.

    .. math:: f(X) = -\lvert c_4 \rvert, \qquad c_4 = \overline{x^4} - 3\,\overline{x^2}^{\,2}

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

    >>> ClassicalKurtosis()(torch.tensor([[1.0, -1.0], [-1.0, 1.0]]))
    tensor(-2.)
    """

    joins_stacks = True

    def __call__(self, x: Tensor) -> Tensor:
        return -_entry_kurtosis(real_view(x)).abs()

    def quartic(self, white: Tensor) -> Tensor:
        """The tensor K (problems, s, s, s, s) with f(Σ wᵢyᵢ) = −|K(w, w, w, w)|."""
        return classical_kurtosis_tensor(white)


class Negentropy(Contrast, name="ica-negentropy"):
    r"""Minus the entries' approximate negentropy: the paper's ICA baseline for `Entropy`.

    .. math::
        f(X) = -\frac{\overline{x^3}^{\,2}}{12} - \frac{c_4^2}{48}, \qquad
        c_4 = \overline{x^4} - 3\,\overline{x^2}^{\,2}

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

    >>> Negentropy()(torch.tensor([[1.0, -1.0], [-1.0, 1.0]]))  # c₄ = −2
    tensor(-0.0833)
    """

    joins_stacks = True

    def __call__(self, x: Tensor) -> Tensor:
        entries = real_view(x)
        skew = (entries * entries.square()).mean((-2, -1))
        return -(skew.square() / 12 + _entry_kurtosis(entries) ** 2 / 48)

    def value_and_score(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.is_complex():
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
        # The approximation is too large for sparse sources, so log1p keeps it below the
        # log-determinant.
        return (variance.squeeze(-1).log() - (2 * negentropy).log1p()) / 2

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0

    def starter(self) -> Contrast:
        return ClassicalKurtosis()


def _entry_kurtosis(entries: Tensor) -> Tensor:
    squares = squared(entries)
    return squares.square().mean((-2, -1)) - 3 * squares.mean((-2, -1)).square()
