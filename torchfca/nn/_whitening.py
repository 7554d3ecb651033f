"""Whitening by batch statistics, with gradients that stay finite on degenerate batches."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch

from .._core.checks import check_count, check_finite, warn
from .._core.devices import is_distributed, sum_over_ranks
from .._core.linalg import cholesky_whitening
from .._core.precision import full_precision
from .._core.sampling import thinning_stride
from .._core.tensors import (
    at_least_single,
    diagonal,
    identity,
    is_in_reentrant_checkpoint,
    is_transformed,
    real_view,
)
from .._fca.whitening import signal_rank
from ..embeddings import Embedding
from ..errors import FCAWarning, InputError, RankWarning
from ._base import Device, PreciseBuffers, Versioned
from ._batches import (
    batch_mean,
    center_batch,
    channel_sums,
    check_batch,
    embedded,
    entry_count,
    in_working_precision,
    masked,
    mean_products,
    mix_batch,
    styled_like,
    subtract_channel_means,
)
from ._masks import checked_mask, fill_small_holes, valid_entries
from ._principal_basis import principal_basis

# A channel counts as dead if its variance is below this, and below this fraction of the largest.
_MIN_VARIANCE = 1e-18
# It always counts as dead below this, where the squares of its small entries underflow in float32.
_UNDERFLOW = 1e-32
# An output with less than this variance is taken to lie outside the span of the data.
_EMPTY_OUTPUT = 0.25
# Held statistics ignore a smaller relative change, so that finite differences match the gradient.
_SAME_STATISTICS = 1e-3
# The rank is checked on at least this many entries for each channel, and on at most this many.
_MIN_ENTRIES_FOR_RANK, _MAX_ENTRIES_FOR_RANK = 4, 1 << 15


class Moments(NamedTuple):
    mean: Tensor  # (p,)
    covariance: Tensor  # (p, p), after any embedding
    entries: Tensor  # (): the number of entries in each channel of the batch


class Factors(NamedTuple):
    whitening: Tensor  # (s, p), in double precision
    coloring: Tensor  # (p, s), its inverse
    variances: Tensor  # (s,): 1, or near 0 for an output that the data's rank leaves empty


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
        # The latest batch's moments with their graph, until a backward pass has used it up.
        self._attached: list[Moments] = []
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
        self._attached.clear()
        eye = identity(self.running_covariance)
        for buffer in (self.running_mean, self.batch_mean, self.num_batches_tracked):
            buffer.zero_()
        for buffer in (self.running_covariance, self.batch_covariance, self.basis):
            buffer.copy_(eye[:, : buffer.shape[1]])
        for name, value in self._added_in_version_2(eye).items():
            getattr(self, name).copy_(value)

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        with full_precision(x.device):
            centered, whitening = self.prepare(x, mask=mask)
            return styled_like(mix_batch(whitening, centered), x)

    def extra_repr(self) -> str:
        return f"{self.n_channels}, {self.n_components}, momentum={self.momentum}, eps={self.eps}"

    def prepare(
        self, x: Tensor, embedding: Embedding | None = None, mask: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The centred batch, and the matrix that whitens it."""
        centered, factors = self.center_and_factor(x, embedding, mask)
        return centered, factors.whitening

    def center_and_factor(
        self, x: Tensor, embedding: Embedding | None, mask: Tensor | None
    ) -> tuple[Tensor, Factors]:
        """The centred batch, and the factors of its covariance. In training it tracks them."""
        if not self.training or self._is_too_small(x):
            return self.centered_as_in_eval(x, mask), self.running_factors()
        moments, centered = self.moments(x, embedding, mask)
        factors = self._factors(moments, follow=self.can_track())
        if self.can_track():
            self._track(moments, factors.variances)
        self._attach(moments)
        return centered, factors

    def hold(
        self, x: Tensor, embedding: Embedding | None, mask: Tensor | None, may_change: Tensor
    ) -> Factors:
        """The factors of the stored statistics, which are constants for the gradient.

        The batch's statistics replace them first if there are none yet, or if they `may_change`.
        """
        moments = self.moments(x.detach(), embedding, mask)[0]
        change = (moments.covariance - self.running_covariance).norm()
        is_new = change > _SAME_STATISTICS * moments.covariance.norm()
        # The counter would not show this, since users reset it after averaging weights.
        has_none = (self.running_covariance == identity(self.running_covariance)).all()
        is_usable = self._is_usable(moments)
        replaces = ((may_change & is_new) | has_none) & is_usable
        pairs = zip(moments, self._running(), strict=True)
        held = Moments(*(new.to(old.dtype).where(replaces, old) for new, old in pairs))
        if self.can_track():
            self.num_batches_tracked.add_(is_usable)
            for running, latest, value in zip(self._running(), self._latest(), held, strict=True):
                running.copy_(value)
                latest.copy_(value)
        self._attached.clear()
        return self._factors(held)

    def _is_too_small(self, x: Tensor) -> bool:
        """Whether a batch has no statistics of its own, as it has fewer than two entries."""
        if self.is_pooled() or x.numel() > self.n_channels:
            return False
        if x.shape[:2] == (1, self.n_channels) and not torch.compiler.is_compiling():
            cause = f"a batch of shape {tuple(x.shape)} has one value in each channel"
            warn(FCAWarning(f"{cause}, so the layer learns nothing from it; use larger batches"))
        return True

    def centered_as_in_eval(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        x, valid = self.checked(x, mask)
        return masked(subtract_channel_means(x, self.running_mean, self.self_adjoint), valid)

    def checked(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Checks a batch and its mask. The batch is cast to at least the statistics' precision."""
        check_batch(x, self.n_channels, self.self_adjoint)
        if mask is not None and self.self_adjoint:
            raise InputError("self-adjoint matrices cannot be masked; give matrices of one size")
        valid = None if mask is None else checked_mask(mask, x)
        precise = x.to(torch.promote_types(x.dtype, self.running_mean.dtype))
        return masked(in_working_precision(precise), valid), valid

    def moments(
        self, x: Tensor, embedding: Embedding | None, mask: Tensor | None = None
    ) -> tuple[Moments, Tensor]:
        """A batch's statistics, in double precision; and the centred batch."""
        x, valid = self.checked(x, mask)
        pooled, count = self.is_pooled(), entry_count(x, valid)
        centered, mean = center_batch(x, valid, self.self_adjoint, pooled)
        covariance = _embedded_products(centered, valid, embedding, pooled)
        entries = mean.new_ones(()) * count
        return Moments(mean, covariance, sum_over_ranks(entries) if pooled else entries), centered

    def is_pooled(self) -> bool:
        return self.sync and is_distributed()

    def can_track(self) -> bool:
        """Whether the buffers can be updated.

        A `torch.func` transform allows only those passed to it.
        """
        return not is_transformed() or _functorch.is_functorch_wrapped_tensor(self.running_mean)

    def _is_usable(self, moments: Moments) -> Tensor:
        """False for a batch that has overflowed, or that is wholly masked."""
        covariance = moments.covariance.detach().to(self.running_covariance.dtype)
        return covariance.isfinite().all() & (moments.entries > 0)

    def _track(self, moments: Moments, variances: Tensor) -> None:
        """Updates the running statistics.

        An overflowed batch is skipped, as `GradScaler` skips its step.
        """
        is_usable = self._is_usable(moments)
        self.num_batches_tracked.add_(is_usable)
        # The first batches get a larger weight, so that the initial values are forgotten at once.
        count = self.num_batches_tracked.to(self.running_mean.dtype)
        weight = count.reciprocal().clamp(min=self.momentum or 0).where(is_usable, 0.0)
        for running, batch, value in zip(self._running(), self._latest(), moments, strict=True):
            batch.copy_(value.detach().where(is_usable, batch))
            running.lerp_(batch, weight)
        filled = variances.where(variances > _EMPTY_OUTPUT, 0.0).where(is_usable, 0.0)
        self.running_variances.lerp_(filled.to(weight.dtype), weight)

    def check_scale(self, x: Tensor, embedding: Embedding | None, mask: Tensor | None) -> None:
        """Refuses a batch whose squares do not fit, and warns of dead or redundant channels."""
        x, valid = self.checked(x, mask)
        check_finite(x, "the batch")
        if entry_count(x, valid) < 2:
            raise InputError(
                f"a batch of shape {tuple(x.shape)} has fewer than two valid values in each "
                "channel; use larger batches"
            )
        moments = self.moments(x, embedding, mask)[0]
        if not self._is_usable(moments):
            raise InputError("the data are too large to square; scale them down, to about 1")
        channels = x.transpose(0, 1)
        entries = real_view(channels.flatten(1) if valid is None else channels[:, valid[:, 0]])
        is_varying = entries.amax(1) > entries.amin(1)
        is_live = _is_live(diagonal(moments.covariance))
        if is_varying.any() and not is_live.any():
            raise InputError("the data vary by less than 1e-16; scale them up, to about 1")
        if lost := (is_varying & ~is_live).nonzero().flatten().tolist():
            message = f"the channels {lost} are so much weaker than others that they count as dead"
            warn(FCAWarning(f"{message}; divide each channel by its standard deviation"))
        else:
            self._warn_if_redundant(entries[is_varying].detach())

    def _warn_if_redundant(self, varying: Tensor) -> None:
        """Warns if the channels that vary (k, n) hold fewer signals than the layer has outputs."""
        # A batch of few entries has a low rank, whatever its channels are.
        if varying.shape[1] < _MIN_ENTRIES_FOR_RANK * self.n_channels:
            return
        sample = varying[:, :: thinning_stride(varying.shape[1], _MAX_ENTRIES_FOR_RANK)]
        is_seen = sample.amax(1) > sample.amin(1)
        # A channel that varies only outside the sample is sparse, and is taken to be a signal.
        rank = signal_rank(sample[is_seen]) + int((~is_seen).sum())
        if rank < self.n_components:
            cause = f"the {self.n_channels} channels hold only {rank} different signal(s)"
            effect = f"so {self.n_components - rank} of the outputs cannot be sources"
            remedy = "give different mixtures, or lower n_components"
            warn(RankWarning(f"{cause}, as when some are copies or constant, {effect}; {remedy}"))

    def _attach(self, moments: Moments) -> None:
        self._attached.clear()
        self._attached = attached = [moments]
        if torch.compiler.is_compiling() or is_transformed():
            return
        self.has_lost_graph = is_in_reentrant_checkpoint()
        if moments.covariance.requires_grad:
            moments.covariance.register_hook(lambda _: attached.clear())

    def adopt(self, moments: Moments) -> Factors:
        """Replaces all the statistics."""
        if not self._is_usable(moments):
            raise InputError("the data are empty, hold NaN, or are too large to square; check them")
        self._attached.clear()
        for buffer in (self.num_batches_tracked, self.running_variances, *self._running()):
            buffer.zero_()
        # These statistics are exact, so no output counts as empty.
        self._track(moments, torch.ones_like(self.running_variances))
        return self._factors(self._running(), follow=True)

    def measure(
        self, batches: Iterable[tuple[Tensor, Tensor | None]], embedding: Embedding | None
    ) -> Moments:
        """The statistics of all the batches, each with its mask or None, in one pass.

        The batches are centred on a guess, and a channel of ones goes through the embedding with
        them. Its products then move the covariance to the true mean, as the embedding is linear.
        """
        count, like = self.n_channels, self.running_mean.double()
        guess, entries = None, like.new_zeros(())
        total, products = like.new_zeros(count), like.new_zeros(count + 1, count + 1)
        for x, valid in starmap(self.checked, batches):
            if not (size := int(entry_count(x, valid))):
                continue
            sums = channel_sums(x, self.self_adjoint)
            guess = (sums / size).to(x.real.dtype).double() if guess is None else guess
            with_zeros = torch.cat([x, torch.zeros_like(x[:, :1])], 1)
            shifts = torch.cat([guess, -guess.new_ones(1)])
            with_ones = masked(subtract_channel_means(with_zeros, shifts, self.self_adjoint), valid)
            products += _embedded_products(with_ones, valid, embedding, False) * size
            total += sums
            entries += size
        pooled = self.is_pooled()
        mean = batch_mean(total, entries, pooled)
        miss = mean if guess is None else mean - guess
        recentring = torch.cat([identity(mean), -miss[:, None]], 1)
        covariance = batch_mean(recentring @ products @ recentring.T, entries, pooled)
        return Moments(mean, covariance, sum_over_ranks(entries) if pooled else entries)

    def _running(self) -> Moments:
        return Moments(self.running_mean, self.running_covariance, self.running_entries)

    def _latest(self) -> Moments:
        return Moments(self.batch_mean, self.batch_covariance, self.batch_entries)

    def current(self, attached: bool = False) -> tuple[Tensor, Factors]:
        """The mean and the factors of the latest batch in training, or else the running ones."""
        if not self.training:
            return self.running_mean, self.running_factors()
        moments = self._attached[0] if attached and self._attached else self._latest()
        if not (torch.compiler.is_compiling() or is_transformed()) and (
            _functorch.is_functorch_wrapped_tensor(moments.mean)
        ):
            moments = self._latest()  # The `torch.func` transform that created them has ended.
        return moments.mean, self._factors(moments)

    def running_factors(self) -> Factors:
        """The whitening by the running statistics, with the empty outputs attenuated.

        As earlier layers learn, the null space of the batch moves. The running covariance lags
        behind, so it would amplify what has moved into its own null space.
        """
        whitening, coloring, variances = self._factors(self._running())
        ratios = self.running_variances / variances.clamp(min=_EMPTY_OUTPUT)
        gains = ratios.clamp(self.eps, 1).sqrt()
        return Factors(gains[:, None] * whitening, coloring / gains, variances)

    def _factors(self, moments: Moments, follow: bool = False) -> Factors:
        rounding = self.n_channels * torch.finfo(at_least_single(self.running_mean).dtype).eps
        covariance = moments.covariance.double()
        variances = diagonal(covariance)
        deviations = variances.where(_is_live(variances), 1.0).sqrt()
        correlation = covariance / deviations / deviations[:, None]
        projection = None
        if self.n_components < self.n_channels:
            projection = principal_basis(correlation, self.basis.double(), self.eps)
            correlation = projection.T @ correlation @ projection
            if follow:
                self.basis.copy_(projection.detach().where(self._is_usable(moments), self.basis))
        # A batch with no more entries than outputs cannot show their correlations, so it is only
        # standardised. From twice as many entries on, it is fully whitened.
        shrinkage = (2 - moments.entries.double() / self.n_components).clamp(0, 1)
        shrunk = correlation * (1 - shrinkage * (1 - identity(correlation)))
        whitening, coloring = cholesky_whitening(shrunk, max(self.eps, rounding))
        outputs = (whitening.detach() @ correlation.detach() * whitening.detach()).sum(1)
        if projection is not None:
            whitening, coloring = whitening @ projection.T, projection @ coloring
        return Factors(whitening / deviations, deviations[:, None] * coloring, outputs)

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
        self._attached.clear()
        super()._load_from_state_dict(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_attached": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_attached": [], "has_lost_graph": False} | state)
        if "running_entries" not in self._buffers:
            self._buffers.update(self._added_in_version_2(self.running_mean))
            self.format_version.fill_(self._state_version)


def _embedded_products(
    x: Tensor, valid: Tensor | None, embedding: Embedding | None, pooled: bool
) -> Tensor:
    """The mean products (p, p) of the embedded entries that the mask leaves."""
    x, valid = fill_small_holes(x, valid, embedding)
    kept = None if valid is None else valid_entries(valid, embedding)
    return mean_products(embedded(x, embedding), pooled, kept)


def _is_live(variances: Tensor) -> Tensor:
    least = _MIN_VARIANCE * variances.detach().amax().clamp(max=1)
    return variances > least.clamp(min=_UNDERFLOW)
