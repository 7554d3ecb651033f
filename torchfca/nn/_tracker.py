"""Measures, tracks and factorises the statistics that a `Whitening` module stores."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import starmap
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch

from .._core.checks import warn
from .._core.devices import is_distributed, sum_over_ranks
from .._core.linalg import cholesky_whitening
from .._core.tensors import (
    at_least_single,
    diagonal,
    identity,
    is_in_reentrant_checkpoint,
    is_transformed,
)
from ..embeddings import Embedding
from ..errors import FCAWarning, InputError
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


class Moments(NamedTuple):
    mean: Tensor  # (p,)
    covariance: Tensor  # (p, p), after any embedding
    entries: Tensor  # (): the number of entries in each channel of the batch


class Factors(NamedTuple):
    whitening: Tensor  # (s, p), in double precision
    coloring: Tensor  # (p, s), its inverse
    variances: Tensor  # (s,): 1, or near 0 for an output that the data's rank leaves empty
    moments: Moments  # those that it whitens


@dataclass
class Tracker:
    """The operations on a module's statistics. They are no part of its public interface."""

    module: Any  # a `Whitening`

    def center_and_factor(
        self, x: Tensor, embedding: Embedding | None, mask: Tensor | None, whitens: bool = True
    ) -> tuple[Tensor, Factors]:
        """The centred batch, and the factors of its covariance. In training it tracks them.

        An output can be empty only if the caller `whitens` by these factors.
        """
        if not self.module.training or self._is_too_small(x):
            return self.centered_as_in_eval(x, mask), self.running_factors()
        moments, centered = self.moments(x, embedding, mask)
        factors = self.factors(moments, follow=self.can_track())
        if self.can_track():
            self._track(
                moments, factors.variances if whitens else torch.ones_like(factors.variances)
            )
        self._attach(moments)
        return centered, factors

    def _is_too_small(self, x: Tensor) -> bool:
        """Whether a batch has no statistics of its own, as it has fewer than two entries."""
        if self.is_pooled() or x.numel() > self.module.n_channels:
            return False
        if x.shape[:2] == (1, self.module.n_channels) and not torch.compiler.is_compiling():
            cause = f"a batch of shape {tuple(x.shape)} has one value in each channel"
            warn(FCAWarning(f"{cause}, so the layer learns nothing from it; use larger batches"))
        return True

    def centered_as_in_eval(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        x, valid = self.checked(x, mask)
        return masked(
            subtract_channel_means(x, self.module.running_mean, self.module.self_adjoint), valid
        )

    def checked(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Checks a batch and its mask. The batch is cast to at least the statistics' precision."""
        check_batch(x, self.module.n_channels, self.module.self_adjoint)
        if mask is not None and self.module.self_adjoint:
            raise InputError("self-adjoint matrices cannot be masked; give matrices of one size")
        valid = None if mask is None else checked_mask(mask, x)
        precise = x.to(torch.promote_types(x.dtype, self.module.running_mean.dtype))
        return masked(in_working_precision(precise), valid), valid

    def moments(
        self, x: Tensor, embedding: Embedding | None, mask: Tensor | None = None
    ) -> tuple[Moments, Tensor]:
        """A batch's statistics, in double precision; and the centred batch."""
        x, valid = self.checked(x, mask)
        pooled, count = self.is_pooled(), entry_count(x, valid)
        centered, mean = center_batch(x, valid, self.module.self_adjoint, pooled)
        covariance = _embedded_products(centered, valid, embedding, pooled)
        entries = mean.new_ones(()) * count
        return Moments(mean, covariance, sum_over_ranks(entries) if pooled else entries), centered

    def is_pooled(self) -> bool:
        return self.module.sync and is_distributed()

    def can_track(self) -> bool:
        """Whether the buffers can be updated.

        A `torch.func` transform allows only those passed to it.
        """
        return not is_transformed() or _functorch.is_functorch_wrapped_tensor(
            self.module.running_mean
        )

    def is_usable(self, moments: Moments) -> Tensor:
        """False for a batch that has overflowed, or that is wholly masked."""
        covariance = moments.covariance.detach().to(self.module.running_covariance.dtype)
        return covariance.isfinite().all() & (moments.entries > 0)

    def _track(self, moments: Moments, variances: Tensor) -> None:
        """Updates the running statistics.

        An overflowed batch is skipped, as `GradScaler` skips its step.
        """
        is_usable = self.is_usable(moments)
        self.module.num_batches_tracked.add_(is_usable)
        # The first batches get a larger weight, so that the initial values are forgotten at once.
        count = self.module.num_batches_tracked.to(self.module.running_mean.dtype)
        weight = count.reciprocal().clamp(min=self.module.momentum or 0).where(is_usable, 0.0)
        for running, batch, value in zip(self._running(), self._latest(), moments, strict=True):
            batch.copy_(value.detach().where(is_usable, batch))
            running.lerp_(batch, weight)
        filled = variances.where(variances > _EMPTY_OUTPUT, 0.0).where(is_usable, 0.0)
        self.module.running_variances.lerp_(filled.to(weight.dtype), weight)

    def _attach(self, moments: Moments) -> None:
        self.module.attached.clear()
        self.module.attached = attached = [moments]
        if torch.compiler.is_compiling() or is_transformed():
            return
        self.module.has_lost_graph = is_in_reentrant_checkpoint()
        if moments.covariance.requires_grad:
            moments.covariance.register_hook(lambda _: attached.clear())

    def adopt(self, moments: Moments) -> Factors:
        """Replaces all the statistics."""
        if not self.is_usable(moments):
            raise InputError("the data are empty, hold NaN, or are too large to square; check them")
        self.module.attached.clear()
        for buffer in (
            self.module.num_batches_tracked,
            self.module.running_variances,
            *self._running(),
        ):
            buffer.zero_()
        # These statistics are exact, so no output counts as empty.
        self._track(moments, torch.ones_like(self.module.running_variances))
        return self.factors(self._running(), follow=True)

    def measure(
        self, batches: Iterable[tuple[Tensor, Tensor | None]], embedding: Embedding | None
    ) -> Moments:
        """The statistics of all the batches, each with its mask or None, in one pass.

        The batches are centred on a guess, and a channel of ones goes through the embedding with
        them. Its products then move the covariance to the true mean, as the embedding is linear.
        """
        count, like = self.module.n_channels, self.module.running_mean.double()
        guess, entries = None, like.new_zeros(())
        total, products = like.new_zeros(count), like.new_zeros(count + 1, count + 1)
        for x, valid in starmap(self.checked, batches):
            if not (size := int(entry_count(x, valid))):
                continue
            sums = channel_sums(x, self.module.self_adjoint)
            guess = (sums / size).to(x.real.dtype).double() if guess is None else guess
            with_zeros = torch.cat([x, torch.zeros_like(x[:, :1])], 1)
            shifts = torch.cat([guess, -guess.new_ones(1)])
            with_ones = masked(
                subtract_channel_means(with_zeros, shifts, self.module.self_adjoint), valid
            )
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
        return Moments(
            self.module.running_mean, self.module.running_covariance, self.module.running_entries
        )

    def _latest(self) -> Moments:
        return Moments(
            self.module.batch_mean, self.module.batch_covariance, self.module.batch_entries
        )

    def current(self, attached: bool = False) -> Factors:
        """The factors of the latest batch in training, or else the running ones."""
        if not self.module.training:
            return self.running_factors()
        moments = self.module.attached[0] if attached and self.module.attached else self._latest()
        if not (torch.compiler.is_compiling() or is_transformed()) and (
            _functorch.is_functorch_wrapped_tensor(moments.mean)
        ):
            moments = self._latest()  # The `torch.func` transform that created them has ended.
        return self.factors(moments)

    def running_factors(self) -> Factors:
        """The whitening by the running statistics, with the empty outputs attenuated.

        As earlier layers learn, the null space of the batch moves. The running covariance lags
        behind, so it would amplify what has moved into its own null space.
        """
        whitening, coloring, variances, moments = self.factors(self._running())
        ratios = self.module.running_variances / variances.clamp(min=_EMPTY_OUTPUT)
        gains = ratios.clamp(self.module.eps, 1).sqrt()
        return Factors(gains[:, None] * whitening, coloring / gains, variances, moments)

    def factors(self, moments: Moments, follow: bool = False) -> Factors:
        rounding = (
            self.module.n_channels
            * torch.finfo(at_least_single(self.module.running_mean).dtype).eps
        )
        covariance = moments.covariance.double()
        variances = diagonal(covariance)
        deviations = variances.where(are_live(variances), 1.0).sqrt()
        correlation = covariance / deviations / deviations[:, None]
        projection = None
        if self.module.n_components < self.module.n_channels:
            projection = principal_basis(correlation, self.module.basis.double(), self.module.eps)
            correlation = projection.T @ correlation @ projection
            if follow:
                self.module.basis.copy_(
                    projection.detach().where(self.is_usable(moments), self.module.basis)
                )
        # A batch with no more entries than outputs cannot show their correlations, so it is only
        # standardised. From twice as many entries on, it is fully whitened.
        shrinkage = (2 - moments.entries.double() / self.module.n_components).clamp(0, 1)
        shrunk = correlation * (1 - shrinkage * (1 - identity(correlation)))
        whitening, coloring = cholesky_whitening(shrunk, max(self.module.eps, rounding))
        outputs = (whitening.detach() @ correlation.detach() * whitening.detach()).sum(1)
        if projection is not None:
            whitening, coloring = whitening @ projection.T, projection @ coloring
        return Factors(whitening / deviations, deviations[:, None] * coloring, outputs, moments)


def _embedded_products(
    x: Tensor, valid: Tensor | None, embedding: Embedding | None, pooled: bool
) -> Tensor:
    """The mean products (p, p) of the embedded entries that the mask leaves."""
    x, valid = fill_small_holes(x, valid, embedding)
    kept = None if valid is None else valid_entries(valid, embedding)
    return mean_products(embedded(x, embedding), pooled, kept)


def are_live(variances: Tensor) -> Tensor:
    least = _MIN_VARIANCE * variances.detach().amax().clamp(max=1)
    return variances > least.clamp(min=_UNDERFLOW)
