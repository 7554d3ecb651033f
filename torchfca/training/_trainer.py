"""The training loop."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .._core.checks import check_count, warn
from .._core.devices import is_distributed, rank, sum_over_ranks, world_size
from .._core.precision import exact_convolutions, full_precision
from .._core.progress import progress
from ..errors import ConvergenceWarning, DivergenceError, FCAWarning, InputError
from ._batches import NO_BATCH, Batch, Batches, as_loader
from ._tasks import task_for

_STILL_EPOCHS = 3
# In a long epoch, the loss is read from the device this often, to stop a run that has diverged.
_STEPS_BETWEEN_CHECKS = 100
# This keeps the loss of a wholly masked batch at 0.
_LEAST_COUNT = 1e-12


def plateau_schedule(optimizer: Optimizer) -> LRScheduler:
    return ReduceLROnPlateau(
        optimizer, factor=0.5, patience=4, threshold=0, threshold_mode="abs", eps=0
    )


class Trainer:
    """Fits a layer, or an `nn.Sequential` that ends in one, and leaves it in `eval()`.

    An `FCA` learns from mixtures alone. An `InstanceFCA` with a source model learns from batches of
    (mixtures, sources) or (mixtures, sources, mask), by `UnmixingLoss`.

    Under torchrun, it wraps the model in DistributedDataParallel and pools the whitening; give each
    process its share of every batch.

    Args:
        model: the layer, or the sequence.
        optimizer: by default Adam, with a rate that halves whenever the loss stalls.
        scheduler: stepped after each epoch. If it comes alone, its own optimizer is used.
        max_epochs: the most epochs in one run.
        steps_per_epoch: an epoch is then this many batches, and the data start over when they end.
            A stream that has no end needs it.
        tol: training ends when no parameter has moved further for three epochs; 0 never ends it.
        warm_start: start from the solver's solution on the first batch, unless the layer is better.
            From a random start, gradient descent can end in a wrong minimum.
        callbacks: each is called with the trainer after every epoch, and may call `stop`.
        progress: whether to show a progress bar.

    >>> from torchfca import FCA
    >>> history = Trainer(FCA(2)).fit(torch.rand(1, 2, 20, 20))
    >>> sorted(history[-1])
    ['epoch', 'loss', 'lr', 'movement']
    """

    def __init__(
        self,
        model: nn.Module,
        *,
        optimizer: Optimizer | None = None,
        scheduler: LRScheduler | None = None,
        max_epochs: int = 1000,
        steps_per_epoch: int | None = None,
        tol: float = 2e-5,
        warm_start: bool = True,
        callbacks: Sequence[Callable[[Trainer], None]] = (),
        progress: bool = True,
    ) -> None:
        self._task = task_for(model)
        check_count(max_epochs, "max_epochs")
        if steps_per_epoch is not None:
            check_count(steps_per_epoch, "steps_per_epoch")
        if optimizer is None and scheduler is not None:
            optimizer = scheduler.optimizer
        elif getattr(scheduler, "optimizer", optimizer) is not optimizer:
            message = (
                "the scheduler has another optimizer, so it does nothing; build it on this one"
            )
            warn(FCAWarning(message))
        if optimizer is None:
            optimizer = self._task.default_optimizer(warm_start)
            scheduler = plateau_schedule(optimizer)
        self.model, self.steps_per_epoch = model, steps_per_epoch
        self.layer: Any = self._task.layer
        self.optimizer, self.scheduler = optimizer, scheduler
        self.max_epochs, self.tol, self.warm_start = max_epochs, tol, warm_start
        self.callbacks, self.progress = list(callbacks), progress
        #: A dict for each epoch, with its number, loss, rate and the parameters' largest movement.
        self.history: list[dict[str, float]] = []
        self.stopped = False
        #: How many epochs of `history` belong to earlier runs.
        self.earlier_epochs = 0
        self._fingerprint: float | None = None
        self._has_returned = False
        self._fresh = copy.deepcopy(self._optimizer_state())

    def fit(
        self, data: Tensor | Iterable[Any], *, mask: Tensor | bool | None = None
    ) -> list[dict[str, float]]:
        """Trains on one batch, or on a DataLoader of batches or of (batch, label) pairs.

        An unfinished run goes on. After a finished one, a new run starts from the layer as it is,
        with the optimizer as it first was, and adds to `history`.

        Args:
            data: the mixtures.
            mask: for an `FCA` and padded data. With one batch, it is that batch's mask. With a
                loader, True says that each batch is a tuple that ends in its mask.
        """
        task = self._task
        loader, has_masks = as_loader(data, mask, task.first_layer), task.has_masks(mask)
        batches = Batches(loader, task.device, self.steps_per_epoch, has_masks)
        self.model.train()
        self._begin(batches)
        model = DistributedDataParallel(self.model) if is_distributed() else self.model
        epochs = range(len(self.history) + 1, self.earlier_epochs + self.max_epochs + 1)
        for epoch in progress(epochs, "training", shown=self.progress and rank() == 0):
            if self.stopped:
                break
            self.history.append(self._run_epoch(model, batches, epoch))
            self._fingerprint = batches.fingerprint()
            if all(past["movement"] < self.tol for past in self.history[-_STILL_EPOCHS:]):
                self.stopped = epoch - self.earlier_epochs >= _STILL_EPOCHS
            for callback in self.callbacks:
                callback(self)
        self.model.eval()
        task.finish(batches)
        self._has_returned = True
        if self.tol and not self.stopped and task.can_converge:
            message = f"the layer was still moving after {self.max_epochs} epochs; allow more"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self.history

    def stop(self) -> None:
        """Ends training after the present epoch."""
        self.stopped = True

    def state_dict(self) -> dict[str, Any]:
        return {
            "model": self.model.state_dict(),
            **self._optimizer_state(),
            "history": self.history,
            "stopped": self.stopped,
            "earlier_epochs": self.earlier_epochs,
            "fingerprint": self._fingerprint,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self._load_optimizer_state(state)
        self.history, self.stopped = list(state["history"]), state["stopped"]
        self.earlier_epochs = state.get("earlier_epochs", 0)
        self._fingerprint, self._has_returned = state.get("fingerprint"), False

    def _optimizer_state(self) -> dict[str, Any]:
        scheduler = self.scheduler and self.scheduler.state_dict()
        return {"optimizer": self.optimizer.state_dict(), "scheduler": scheduler}

    def _load_optimizer_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])

    def _begin(self, batches: Batches) -> None:
        """Starts a run, unless one is under way, or was restored as finished on these data."""
        self._task.prepare()
        is_same = True
        if self.history:
            known, self._fingerprint = self._fingerprint, batches.fingerprint()
            is_same = math.isclose(known or self._fingerprint, self._fingerprint, rel_tol=1e-6)
        is_finished = self.stopped or len(self.history) >= self.earlier_epochs + self.max_epochs
        if self.history and is_finished and (self._has_returned or not is_same):
            self._load_optimizer_state(copy.deepcopy(self._fresh))
            self.earlier_epochs, self.stopped = len(self.history), False
        self._has_returned = False
        if len(self.history) == self.earlier_epochs:
            self._task.start(batches, self.warm_start, has_trained=bool(self.history))
        else:
            self._task.resume(batches, is_same)

    def _run_epoch(self, model: nn.Module, batches: Batches, epoch: int) -> dict[str, float]:
        before = self._flat_parameters()
        rate = float(self.optimizer.param_groups[0]["lr"])
        # The summed loss and the sample count stay on the device, since reading them waits for it.
        sums, steps = torch.zeros(2, dtype=torch.float64, device=self._task.device), 0
        for steps, batch in enumerate(batches.of_epoch(epoch), 1):
            sums += self._step(model, batch)
            if steps % _STEPS_BETWEEN_CHECKS == 0 and not sums[0].isfinite():
                break
        if not steps:
            raise InputError(NO_BATCH)
        largest_move = (self._flat_parameters() - before).abs().max()
        loss, movement = torch.stack([sums[0] / sums[1], largest_move.to(sums)]).tolist()
        for name, value in {"the loss": loss, "a parameter": movement}.items():
            if not math.isfinite(value):
                raise _divergence(name, epoch)
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss)
        elif self.scheduler is not None:
            self.scheduler.step()
        return {"epoch": epoch, "loss": loss, "lr": rate, "movement": movement}

    def _flat_parameters(self) -> Tensor:
        return torch.cat([each.detach().flatten() for each in self.model.parameters()])

    def _step(self, model: nn.Module, batch: Batch) -> Tensor:
        """Takes one step. Returns the summed loss and the sample count over all processes."""
        sums: list[Tensor] = []
        task = self._task

        def closure() -> Any:
            self.optimizer.zero_grad()
            output, size = task.forward(model, batch), task.weight(batch)
            # `eigh` raises an error on values that are not finite, so the loss gets zeros for them.
            is_finite = output.detach().real.sum(dtype=torch.float64).isfinite()
            total = task.loss(output.where(is_finite, 0), batch) * size
            reported = total.detach().where(is_finite, torch.nan)
            sums.append(sum_over_ranks(torch.stack([reported, torch.zeros_like(reported) + size])))
            loss_sum, count = sums[-1][0], sums[-1][1].clamp(min=_LEAST_COUNT)
            # DistributedDataParallel averages over processes, whose batch sizes may differ.
            (total * world_size() / count).backward()
            # The error is raised later, and the parameters must stay finite until then.
            for parameter in self.model.parameters():
                if parameter.grad is not None and not parameter.grad.is_sparse:
                    parameter.grad.masked_fill_(~loss_sum.isfinite(), 0)
            task.after_backward()
            return loss_sum / count

        # The layer's backward pass needs full precision too. With layers in front, the caller's
        # settings are kept.
        with ExitStack() as settings:
            if not task.front:
                settings.enter_context(full_precision(task.device))
                settings.enter_context(exact_convolutions())
            self.optimizer.step(closure)
        return sums[0]


def _divergence(what: str, epoch: int) -> DivergenceError:
    return DivergenceError(
        f"{what} is not finite in epoch {epoch}; check the data for NaN or huge values, or lower "
        "the learning rate"
    )
