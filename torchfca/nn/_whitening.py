"""Whitening by batch statistics, with gradients that stay finite on degenerate batches."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.devices import is_distributed, sum_over_ranks
from .._core.tensors import at_least_single, diagonal, gram, identity, real_view, without_autocast
from .._statistics.whitening import matrix_mean, subtract_mean
from ..errors import InputError
from ._base import Versioned, check_batch, mix_batch, styled_like

# A channel whose variance is below this counts as dead.
_LEAST_VARIANCE = 1e-18


class Factors(NamedTuple):
    whitening: Tensor  # (s, p), in double precision
    coloring: Tensor  # (p, s), its inverse


class Whitening(Versioned):
    """Centres and decorrelates channels: ``(B, p, N, M)`` to ``(B, s, N, M)``, of variance 1.

    Like `BatchNorm2d`, it uses the batch's statistics in training and running ones in `eval()`.

    Args:
        n_channels: p.
        n_components: s, to keep only the principal components of the standardised channels.
        self_adjoint: centre by the trace, and not by the mean entry.
        momentum: the weight of each batch in the running statistics; None averages them all.
        eps: a ridge on the channels' correlation matrix.
        sync: pool the statistics of all distributed processes, as `SyncBatchNorm` does.
    """

    running_mean: Tensor
    running_covariance: Tensor
    batch_mean: Tensor
    batch_covariance: Tensor
    basis: Tensor
    num_batches_tracked: Tensor

    def __init__(
        self,
        n_channels: int,
        n_components: int | None = None,
        self_adjoint: bool = False,
        *,
        momentum: float | None = 0.1,
        eps: float = 1e-6,
        sync: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(device)
        check_count(n_channels, "n_channels")
        n_components = n_channels if n_components is None else n_components
        check_count(n_components, "n_components", most=n_channels)
        if not (eps > 0 and 0 <= (momentum or 0) <= 1):
            raise InputError(
                f"eps must be positive and momentum in [0, 1], not {eps} and {momentum}"
            )
        self.n_channels, self.n_components, self.self_adjoint = (
            n_channels,
            n_components,
            self_adjoint,
        )
        self.momentum, self.eps, self.sync = momentum, eps, sync
        shapes = {"mean": (n_channels,), "covariance": (n_channels, n_channels)}
        for name, shape in shapes.items():
            self.register_buffer(f"running_{name}", torch.empty(shape, device=device, dtype=dtype))
            self.register_buffer(f"batch_{name}", torch.empty(shape, device=device, dtype=dtype))
        self.register_buffer("basis", self.running_mean.new_empty(n_channels, n_components))
        self.register_buffer("num_batches_tracked", torch.tensor(0, device=device))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        eye = identity(self.running_covariance)
        for buffer in (self.running_mean, self.batch_mean, self.num_batches_tracked):
            buffer.zero_()
        for buffer in (self.running_covariance, self.batch_covariance, self.basis):
            buffer.copy_(eye[:, : buffer.shape[1]])

    def forward(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            centered, whitening = self._prepare(x)
            return styled_like(mix_batch(whitening, centered), x)

    def extra_repr(self) -> str:
        return f"{self.n_channels}, {self.n_components}, momentum={self.momentum}, eps={self.eps}"

    def _prepare(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The centred batch, and the matrix that whitens it."""
        check_batch(x, self.n_channels, self.self_adjoint)
        x = at_least_single(x)
        if not self.training or (x.shape[0] == 0 and not self._is_pooled()):
            centered = subtract_mean(x, self.running_mean.to(x.dtype), self.self_adjoint)
            return centered, self._factors(self.running_covariance).whitening
        mean, covariance, centered = self._moments(x)
        self._track(mean.detach(), covariance.detach())
        return centered, self._factors(covariance, x.dtype, follow=True).whitening

    def _moments(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the covariance, in double precision, and the centred batch."""
        # The mixing is real, so only real parts of the statistics matter.
        mean = self._average(matrix_mean(x, self.self_adjoint).real)
        centered = subtract_mean(x, mean.to(x.dtype), self.self_adjoint)
        flat = centered.flatten(2)
        return mean, self._average(gram(real_view(flat))) / flat.shape[2], centered

    def _is_pooled(self) -> bool:
        return self.sync and is_distributed()

    def _average(self, samples: Tensor) -> Tensor:
        total = samples.double().sum(0)
        if not self._is_pooled():
            return total / samples.shape[0]
        pooled = sum_over_ranks(torch.stack([total, torch.full_like(total, samples.shape[0])]))
        return pooled[0] / pooled[1]

    def _track(self, mean: Tensor, covariance: Tensor) -> None:
        self.num_batches_tracked.add_(1)
        # The first batches count for more, so that the arbitrary start leaves no trace.
        weight = self.num_batches_tracked.reciprocal().clamp(min=self.momentum or 0)
        for running, batch, value in (
            (self.running_mean, self.batch_mean, mean),
            (self.running_covariance, self.batch_covariance, covariance),
        ):
            batch.copy_(value)
            running.lerp_(batch, weight.to(running.dtype))

    def _adopt(self, mean: Tensor, covariance: Tensor) -> Factors:
        """Replaces all the statistics."""
        self.num_batches_tracked.zero_()
        self.running_mean.zero_()
        self.running_covariance.zero_()
        self._track(mean, covariance)
        return self._factors(self.running_covariance, follow=True)

    def _current(self) -> tuple[Tensor, Factors]:
        """The mean and the factors of the latest batch in training, or else the running ones."""
        if self.training:
            return self.batch_mean, self._factors(self.batch_covariance)
        return self.running_mean, self._factors(self.running_covariance)

    def _factors(
        self, covariance: Tensor, precision: torch.dtype | None = None, follow: bool = False
    ) -> Factors:
        """By Cholesky, whose gradient, unlike that of eigenvectors, is smooth on white input."""
        rounding = self.n_channels * torch.finfo(precision or covariance.dtype).eps
        covariance = covariance.double()
        variances = diagonal(covariance)
        deviations = torch.where(variances > _LEAST_VARIANCE, variances, 1.0).sqrt()
        correlation = covariance / deviations / deviations[:, None]
        basis = identity(correlation)
        if self.n_components < self.n_channels:
            basis = _principal_basis(correlation, self.basis.double(), self.eps)
            correlation = basis.T @ correlation @ basis
            if follow:
                self.basis.copy_(basis.detach())
        ridge = max(self.eps, rounding) * identity(correlation)
        root = torch.linalg.cholesky_ex(correlation + ridge).L
        whitening = torch.linalg.solve_triangular(root, basis.T / deviations, upper=False)
        return Factors(whitening, deviations[:, None] * basis @ root)


def _principal_basis(correlation: Tensor, previous: Tensor, eps: float) -> Tensor:
    """The basis of the leading eigenspace that is nearest to the previous one.

    Eigenvectors themselves flip and swap between batches, which would undo a learnt rotation.
    """
    fixed, count = correlation.detach().nan_to_num(0.0, 0.0, 0.0), previous.shape[1]
    values, vectors = torch.linalg.eigh(fixed)
    dropped, kept = vectors[:, :-count], vectors[:, -count:]
    left, _, right = torch.linalg.svd(kept.T @ previous)
    # Zero in value, this gives the eigenspace its derivative, which needs no gap among the kept.
    gaps = values[-count:] - values[:-count, None]
    tilt = dropped.T @ (correlation - fixed) @ kept * gaps / (gaps.square() + eps)
    return (kept + dropped @ tilt) @ left @ right
