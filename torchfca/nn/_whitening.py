"""Whitening by batch statistics, with gradients that stay finite on degenerate batches."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.precision import full_precision
from .._core.tensors import at_least_single, identity
from ..errors import InputError
from ._base import Device, PreciseBuffers, Versioned
from ._batches import mix_batch, styled_like
from ._tracker import Moments, Tracker


class Whitening(Versioned, PreciseBuffers):
    r"""Centres channels, and makes them uncorrelated with variance 1.

    .. math::
        y = L^{-1}(x - \mu), \qquad
        LL^T = \operatorname{cov}(x) + \epsilon \operatorname{diag}(\operatorname{cov}(x))

    L is lower triangular. Like `BatchNorm2d`, the layer uses the batch's statistics in training and
    running ones in `eval()`. For a padded batch, call it with a `mask` ``(B, T)`` or ``(B, H, W)``.
    With fewer than 2s entries in each channel, the correlations are shrunk towards 0.

    Args:
        n_channels: the number of input channels, p.
        n_components: s, to keep only the principal components of the standardised channels.
        self_adjoint: centre by the trace, and not by the mean entry.
        momentum: the weight of each batch in the running statistics; None averages them all.
        eps: a ridge on the channels' correlation matrix.
        sync: pool the statistics of all distributed processes, as `SyncBatchNorm` does.
        device: where the tensors are created.
        dtype: their type. The statistics are kept in at least float32.

    Shape:
        - Input: ``(B, p)``, ``(B, p, T)``, ``(B, p, N, M)`` or ``(B, p, D, N, M)``.
        - Output: the same, with s in place of p.

    >>> y = Whitening(2)(torch.rand(500, 2).cumsum(1))
    >>> torch.allclose(y.T.cov(correction=0), torch.eye(2), atol=1e-3)
    True
    """

    running_mean: Tensor
    running_covariance: Tensor
    running_entries: Tensor
    running_variances: Tensor
    batch_mean: Tensor
    batch_covariance: Tensor
    batch_entries: Tensor
    basis: Tensor
    num_batches_tracked: Tensor
    _state_version = 2

    def __init__(
        self,
        n_channels: int,
        n_components: int | None = None,
        self_adjoint: bool = False,
        *,
        momentum: float | None = 0.1,
        eps: float = 1e-6,
        sync: bool = False,
        device: Device = None,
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
        self.n_channels = n_channels
        self.n_components = n_components
        self.self_adjoint = self_adjoint
        self.momentum = momentum
        self.eps = eps
        self.sync = sync
        #: The latest batch's moments with their graph, until a backward pass has used it up.
        self.attached: list[Moments] = []
        #: Whether the latest batch ran in a reentrant checkpoint, which keeps no graph.
        self.has_lost_graph = False
        like = at_least_single(torch.empty((), device=device, dtype=dtype))
        shapes = {"mean": (n_channels,), "covariance": (n_channels, n_channels), "entries": ()}
        for name, shape in shapes.items():
            self.register_buffer(f"running_{name}", like.new_empty(shape))
            self.register_buffer(f"batch_{name}", like.new_empty(shape))
        self.register_buffer("running_variances", like.new_empty(n_components))
        self.register_buffer("basis", like.new_empty(n_channels, n_components))
        self.register_buffer("num_batches_tracked", torch.tensor(0, device=device))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        self.attached.clear()
        eye = identity(self.running_covariance)
        for buffer in (self.running_mean, self.batch_mean, self.num_batches_tracked):
            buffer.zero_()
        for buffer in (self.running_covariance, self.batch_covariance, self.basis):
            buffer.copy_(eye[:, : buffer.shape[1]])
        for name, value in self._added_in_version_2(eye).items():
            getattr(self, name).copy_(value)

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        with full_precision(x.device):
            centered, factors = Tracker(self).center_and_factor(x, None, mask)
            return styled_like(mix_batch(factors.whitening, centered), x)

    def extra_repr(self) -> str:
        return f"{self.n_channels}, {self.n_components}, momentum={self.momentum}, eps={self.eps}"

    def _added_in_version_2(self, like: Tensor) -> dict[str, Tensor]:
        """The buffers that version 2 added, with values at which they have no effect."""
        return {
            "running_entries": like.new_full((), 2 * self.n_components),
            "batch_entries": like.new_full((), 2 * self.n_components),
            "running_variances": like.new_ones(self.n_components),
        }

    def _migrate(self, state_dict: dict[str, Any], prefix: str) -> None:
        like = state_dict.get(f"{prefix}running_mean", self.running_mean)
        for name, value in self._added_in_version_2(like).items():
            # An average that was cast to integers can claim version 1, and yet hold these.
            state_dict.setdefault(prefix + name, value)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self.attached.clear()
        super()._load_from_state_dict(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"attached": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"attached": [], "has_lost_graph": False} | state)
        if "running_entries" not in self._buffers:
            self._buffers.update(self._added_in_version_2(self.running_mean))
            self.format_version.fill_(self._state_version)
