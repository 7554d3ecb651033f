"""One update of the parameters: mixed precision, accumulation, clipping and the step."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.optim import Optimizer

from .._core.devices import sum_over_ranks, world_size
from .._core.precision import exact_convolutions, full_precision
from ._batches import Batch
from ._tasks import Task

#: Beside the losses, the sums hold the number of samples, and of those in skipped steps.
COUNT, SKIPPED = "samples", "skipped"
# This keeps the loss of a wholly masked batch at 0.
_MIN_COUNT = 1e-12


@dataclass
class Updater:
    task: Task
    #: The task's model, perhaps compiled and wrapped in DistributedDataParallel.
    model: Any
    optimizer: Optimizer
    scaler: GradScaler
    autocast: torch.dtype | None
    max_grad_norm: float | None

    def step(self, batches: Sequence[Batch]) -> dict[str, Tensor]:
        """One step on the mean loss of all these batches. Returns the sums over all processes."""
        parameters = [each for each in self.model.parameters() if each.requires_grad]
        before = [each.detach().clone() for each in parameters]
        evaluations: list[dict[str, Tensor]] = []

        def closure() -> Any:
            self.optimizer.zero_grad()
            sums = self._backward(batches)
            is_finite = self._clip(parameters, sums["loss"].isfinite())
            evaluations.append(sums | {SKIPPED: sums[COUNT] * ~is_finite})
            return sums["loss"] / sums[COUNT].clamp(min=_MIN_COUNT)

        # The layer's backward pass needs full precision too. Other modules keep their settings.
        with ExitStack() as settings:
            if self.task.is_layer_alone:
                settings.enter_context(full_precision(self.task.device))
                settings.enter_context(exact_convolutions())
            if self.scaler.is_enabled():
                closure()
                self.scaler.step(self.optimizer)
                self.scaler.update()
            else:
                self.optimizer.step(closure)
        # Asking the device whether to skip the step would wait for it, so the step is taken back.
        is_skipped = evaluations[0][SKIPPED] > 0
        with torch.no_grad():
            for parameter, earlier in zip(parameters, before, strict=True):
                torch.where(is_skipped.to(parameter.device), earlier, parameter, out=parameter)
        return evaluations[0]

    def mean_loss(self, batches: Iterable[Batch]) -> float:
        """The loss in `eval()`, over all the batches of all processes."""
        sums = torch.zeros(2, dtype=torch.float64, device=self.task.device)
        self.task.model.eval()
        with torch.no_grad(), self._precision():
            for batch in batches:
                sums[0] += self.task.losses(self.task.model, batch)["loss"] * batch.weight()
                sums[1] += batch.weight()
        total, count = sum_over_ranks(sums)
        return float(total / count)

    def _backward(self, batches: Sequence[Batch]) -> dict[str, Tensor]:
        zero = torch.zeros((), dtype=torch.float64, device=self.task.device)
        count = sum_over_ranks(zero + sum(batch.weight() for batch in batches))
        sums = zero
        for batch in batches:
            waits_for_others = batch is batches[-1] or not hasattr(self.model, "no_sync")
            with nullcontext() if waits_for_others else self.model.no_sync():
                with self._precision():
                    losses = self.task.losses(self.model, batch)
                # DistributedDataParallel averages over processes, whose batch sizes may differ.
                share = batch.weight() * world_size() / count.clamp(min=_MIN_COUNT)
                self.scaler.scale(losses["loss"] * share).backward()
            means = torch.stack([loss.detach().double() for loss in losses.values()])
            sums = sums + means * batch.weight()
        return dict(zip(losses, sum_over_ranks(sums), strict=True)) | {COUNT: count}

    def _clip(self, parameters: Sequence[Tensor], has_finite_loss: Tensor) -> Tensor:
        """Clips the gradient, and tells if it is finite. If not, it is set to 0."""
        self.scaler.unscale_(self.optimizer)
        dense = [each for each in parameters if each.grad is not None and not each.grad.is_sparse]
        gradients: list[Any] = [each.grad for each in dense]
        norm = nn.utils.get_total_norm(gradients)
        if self.max_grad_norm is not None:
            nn.utils.clip_grads_with_norm_(dense, self.max_grad_norm, norm)
        is_spoiled = ~(has_finite_loss & norm.isfinite())
        for gradient in gradients:
            gradient.masked_fill_(is_spoiled.to(gradient.device), 0)
        return ~is_spoiled

    def _precision(self) -> AbstractContextManager[object]:
        if self.autocast is None:
            return nullcontext()
        return torch.autocast(self.task.device.type, self.autocast)
