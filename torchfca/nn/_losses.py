"""Contrasts as losses."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor, nn

from .. import contrasts
from .._core.checks import check_choice, check_matrices
from .._core.precision import full_precision
from .._core.tensors import at_least_single, is_in_reentrant_checkpoint, is_transformed, squared
from .._fca.whitening import center
from ..contrasts._base import warn_if_blind
from ..errors import InputError

REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "mean": torch.mean,
    "sum": torch.sum,
    "none": torch.clone,
}


def contrast_values(contrast: contrasts.Contrast, x: Tensor, eps: float | None = None) -> Tensor:
    """The contrast of each centred matrix. With `eps`, each is also scaled to variance 1."""
    check_matrices(x, contrast.self_adjoint)
    warn_if_blind(contrast, x, "give the layer scalars as (B, p), and signals as (B, p, T)")
    with full_precision(x.device):
        x = center(at_least_single(x), contrast.self_adjoint)
        if eps is not None:
            x = x * (squared(x).mean((-2, -1), keepdim=True) + eps).rsqrt()
        return contrast(x)


def loss_or_nan(loss: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """The loss of a copy of y, or NaN if y is not finite, where `eigh` would raise an error."""
    is_finite = y.detach().real.sum(dtype=torch.float64).isfinite()
    return loss(y.where(is_finite, 0)).where(is_finite, torch.nan)


def record_loss(
    records: Iterable[list[Tensor]], loss: Callable[[Tensor], Tensor], y: Tensor
) -> None:
    """Appends the loss of y to each list, except when a checkpoint repeats the forward pass."""
    outside_checkpoints: AbstractContextManager[object] = nullcontext()
    if not (torch.compiler.is_compiling() or is_transformed()):
        if is_in_reentrant_checkpoint():
            raise InputError(
                "the layer ran in a reentrant checkpoint, where its loss would have no gradient; "
                "pass use_reentrant=False to checkpoint"
            )
        if torch._C._current_graph_task_id() != -1:  # noqa: SLF001, as torch has no public test
            return
        # A checkpoint will not recompute the loss, so the loss must keep its own saved tensors.
        outside_checkpoints = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
    with outside_checkpoints:
        value = loss_or_nan(loss, y)
    for losses in records:
        losses.append(value)


class ContrastLoss(nn.Module):
    r"""Any contrast f as a loss on matrices; lower means more structured.

    .. math:: \text{loss} = f\bigl((X - \bar X) / \sqrt{\operatorname{var} X + \epsilon}\bigr)

    The division keeps the loss from falling by a mere change of scale. It is computed in at least
    single precision.

    Args:
        contrast: "kurtosis", "entropy", "log-det", "spectral", "cumulant", "tiles", "ica-kurtosis",
            "ica-negentropy", or a `Contrast`.
        self_adjoint: whether the matrices are self-adjoint.
        reduction: "mean", "sum" or "none", over the matrices.
        standardize: whether to divide by the standard deviation.
        eps: added to each variance.

    Shape:
        - Input: ``(..., N, M)``.
        - Output: a scalar, or ``(...)`` with ``reduction="none"``.

    >>> ContrastLoss("log-det", reduction="none")(torch.rand(8, 3, 16, 16)).shape
    torch.Size([8, 3])
    """

    def __init__(
        self,
        contrast: str | contrasts.Contrast,
        self_adjoint: bool = False,
        *,
        reduction: str = "mean",
        standardize: bool = True,
        eps: float = 1e-8,
    ) -> None:
        super().__init__()
        check_choice(reduction, REDUCTIONS, "reduction")
        self.contrast = contrasts.resolve(contrast, self_adjoint)
        self.reduction = reduction
        self.standardize = standardize
        self.eps = eps

    def forward(self, x: Tensor) -> Tensor:
        values = contrast_values(self.contrast, x, self.eps if self.standardize else None)
        return REDUCTIONS[self.reduction](values)

    def extra_repr(self) -> str:
        return f"{self.contrast}, reduction={self.reduction!r}"


class FreeKurtosisLoss(ContrastLoss):
    r"""The `Kurtosis` contrast of each matrix, once it is centred and has variance 1.

    .. math:: \text{loss} = -\lvert\kappa_4(X)\rvert / M^2, \qquad N \le M

    Args:
        self_adjoint: whether the matrices are self-adjoint.
        reduction: "mean", "sum" or "none", over the matrices.

    Shape:
        - Input: ``(..., N, M)``.
        - Output: a scalar, or ``(...)`` with ``reduction="none"``.

    >>> FreeKurtosisLoss(reduction="none")(torch.rand(8, 3, 16, 16)).shape
    torch.Size([8, 3])
    """

    def __init__(self, self_adjoint: bool = False, *, reduction: str = "mean") -> None:
        super().__init__(contrasts.Kurtosis(), self_adjoint, reduction=reduction)


class FreeEntropyLoss(ContrastLoss):
    r"""The `Entropy` contrast of each matrix, once it is centred and has variance 1.

    .. math::
        \text{loss} = \alpha^2 \operatorname*{mean}_{i \ne j} \log\lvert\lambda_i - \lambda_j\rvert
        + \alpha(1 - 2\alpha) \operatorname*{mean}_i \log\lambda_i

    λ are the eigenvalues of XXᴴ, with N ≤ M, and α = N/(N + M). Minimising it drives a matrix to
    low rank. To keep features ``(B, features)`` from collapsing, subtract it from your loss.

    Args:
        self_adjoint: whether the matrices are self-adjoint.
        reduction: "mean", "sum" or "none", over the matrices.
        smoothing: gaps between eigenvalues under this relative size are rounded off.

    Shape:
        - Input: ``(..., N, M)``.
        - Output: a scalar, or ``(...)`` with ``reduction="none"``.

    >>> spread = torch.randn(256, 16)
    >>> collapsed = spread * torch.logspace(0, -3, 16)
    >>> bool(FreeEntropyLoss()(collapsed) < FreeEntropyLoss()(spread))
    True
    """

    def __init__(
        self, self_adjoint: bool = False, *, reduction: str = "mean", smoothing: float = 0.02
    ) -> None:
        super().__init__(contrasts.Entropy(smoothing), self_adjoint, reduction=reduction)
