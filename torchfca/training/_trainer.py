"""The training loop."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor, nn
from torch.amp import GradScaler
from torch.nn.parallel import DistributedDataParallel
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, OneCycleLR, ReduceLROnPlateau

from .._core.checks import check_choice, check_count, warn
from .._core.devices import is_distributed, rank
from .._core.progress import progress
from ..errors import ConvergenceWarning, DivergenceError, FCAWarning, InputError
from ..nn._unmixer import is_fitted
from ._batches import NO_BATCH, Batches, as_loader
from ._migration import with_shears
from ._modes import materialize, note_frozen, train_unless_frozen, without_autocast_cache
from ._tasks import TaskLoss, task_for
from ._update import COUNT, SKIPPED, Updater

_STILL_EPOCHS = 3
# In a long epoch, the loss is read from the device this often, to stop a run that has diverged.
_STEPS_BETWEEN_CHECKS = 100


def plateau_schedule(optimizer: Optimizer) -> LRScheduler:
    return ReduceLROnPlateau(
        optimizer, factor=0.5, patience=4, threshold=0, threshold_mode="abs", eps=0
    )


class Trainer:
    """Fits a layer, or a model that contains one, and leaves it in `eval()`.

    An `FCA` learns from mixtures alone. An `InstanceFCA` with a source model learns from batches of
    (mixtures, sources) or (mixtures, sources, mask), by `UnmixingLoss`. With a `task_loss`, any
    model is trained on ``task_loss + layer_weight · (the sum of its FCA layers' losses)``.

    A module that is frozen, by `eval()` or by ``requires_grad_(False)``, stays in `eval()`.

    Under torchrun, it wraps the model in DistributedDataParallel and pools the whitening; give each
    process its share of every batch.

    Args:
        model: the layer, or an `nn.Sequential` that ends in one; with a `task_loss`, any module
            that contains one.
        inputs: takes a batch as the loader gives it, such as a dictionary, and returns the
            mixtures, or a tuple that starts with them.
        task_loss: takes the model's output and the whole batch, and returns the mean loss.
        layer_weight: the weight of the layers' losses beside `task_loss`.
        optimizer: by default Adam, with a rate that halves whenever the loss stalls.
        scheduler: of the learning rate. If it comes alone, its own optimizer is used.
        scheduler_interval: step the scheduler after each "epoch", or after each "step", as
            `OneCycleLR` needs. `ReduceLROnPlateau` always reads the loss of an epoch.
        max_epochs: the most epochs in one run.
        steps_per_epoch: an epoch is then this many batches, and the data start over when they end.
            A stream that has no end needs it.
        tol: training ends when no parameter has moved further for three epochs; 0 never ends it.
        warm_start: start from the solver's solution on the first batch, unless the layer is better.
            From a random start, gradient descent can end in a wrong minimum.
        autocast: ``torch.bfloat16``, or ``torch.float16``, which gets a `GradScaler`. The layers of
            this package keep their full precision.
        max_grad_norm: clips the gradient to this length. For a source model it is 1 by default.
        accumulate: the number of batches in each step of the optimizer.
        compile: train the model through `torch.compile`.
        callbacks: each is called with the trainer after every epoch, and may call `stop`.
        progress: whether to show a progress bar.

    Attributes:
        history: a dict for each epoch, with its "epoch", "loss", "lr" and the parameters' largest
            "movement". With a `task_loss`, it also has "task_loss" and the unweighted "layer_loss",
            and with validation data "validation_loss". A step whose gradient is not finite is
            skipped, and "skipped" is then the share of the samples in such steps.

    >>> from torchfca import FCA
    >>> history = Trainer(FCA(2)).fit(torch.rand(1, 2, 20, 20))
    >>> sorted(history[-1])
    ['epoch', 'loss', 'lr', 'movement']
    """

    # Trainers that were pickled before these attributes existed get these values.
    inputs: Callable[[Any], Any] | None = None
    task_loss: TaskLoss | None = None
    scheduler_interval = "epoch"
    autocast: torch.dtype | None = None
    max_grad_norm: float | None = None
    accumulate = 1
    compile = False
    _scaler = GradScaler(enabled=False)
    _is_first_fit = False

    def __init__(
        self,
        model: nn.Module,
        *,
        inputs: Callable[[Any], Any] | None = None,
        task_loss: TaskLoss | None = None,
        layer_weight: float = 1.0,
        optimizer: Optimizer | None = None,
        scheduler: LRScheduler | None = None,
        scheduler_interval: Literal["epoch", "step"] = "epoch",
        max_epochs: int = 1000,
        steps_per_epoch: int | None = None,
        tol: float = 2e-5,
        warm_start: bool = True,
        autocast: torch.dtype | None = None,
        max_grad_norm: float | None = None,
        accumulate: int = 1,
        compile: bool = False,
        callbacks: Sequence[Callable[[Trainer], None]] = (),
        progress: bool = True,
    ) -> None:
        _check_losses(inputs, task_loss, layer_weight)
        self._task = task_for(model, task_loss, layer_weight)
        check_choice(scheduler_interval, ("epoch", "step"), "scheduler_interval")
        check_count(max_epochs, "max_epochs")
        check_count(accumulate, "accumulate")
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
        _check_update(autocast, max_grad_norm, optimizer)
        self.model = model
        self.autocast = autocast
        self.max_grad_norm = max_grad_norm
        self.accumulate = accumulate
        self.compile = compile
        self._scaler = GradScaler(self._task.device.type, enabled=autocast == torch.float16)
        self.steps_per_epoch = steps_per_epoch
        self.layer: Any = self._task.layer
        self.inputs = inputs
        self.task_loss = task_loss
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.scheduler_interval = scheduler_interval
        self.max_epochs = max_epochs
        self.tol = tol
        self.warm_start = warm_start
        self.callbacks = list(callbacks)
        self.progress = progress
        self.history: list[dict[str, float]] = []
        self.stopped = False
        #: How many epochs of `history` belong to earlier runs.
        self.earlier_epochs = 0
        self._fingerprint: float | None = None
        self._has_returned = False
        self._fresh = copy.deepcopy(self._optimizer_state())

    def fit(
        self,
        data: Tensor | Iterable[Any],
        *,
        mask: Tensor | bool | None = None,
        validation: Tensor | Iterable[Any] | None = None,
    ) -> list[dict[str, float]]:
        """Trains on one batch, or on a DataLoader of batches or of (batch, label) pairs.

        An unfinished run goes on. After a finished one, a new run starts from the layer as it is,
        with the optimizer as it first was, and adds to `history`.

        Args:
            data: the mixtures. With a `task_loss` or a source model, a tuple of tensors is one
                batch.
            mask: for an `FCA` and padded data. With one batch, it is that batch's mask. With a
                loader, True says that each batch is a tuple that ends in its mask.
            validation: data of the same form, whose loss in `eval()` is measured after each epoch.
                With a `mask`, each of its batches must end in its own.
        """
        task, batches = self._task, self._batches(data, mask, self.steps_per_epoch)
        is_masked = True if isinstance(mask, Tensor) else mask
        held_out = None if validation is None else self._batches(validation, is_masked, None)
        with without_autocast_cache():
            note_frozen(self.model)
            materialize(self.model, batches)
            train_unless_frozen(self.model)
            self._begin(batches)
            self._run_epochs(batches, held_out)
            self.model.eval()
            task.finish(batches, self._is_first_fit)
        self._has_returned = True
        self._is_first_fit = False
        if self.tol and not self.stopped and task.can_converge:
            message = f"the layer was still moving after {self.max_epochs} epochs; allow more"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return self.history

    def _batches(self, data: Any, mask: Tensor | bool | None, steps: int | None) -> Batches:
        task = self._task
        if task.reads_targets and isinstance(data, tuple) and all(map(torch.is_tensor, data)):
            data = [data]
        loader = as_loader(data, mask, task.first_layer if self.inputs is None else None)
        has_task_loss = self.task_loss is not None
        return Batches(loader, task.device, steps, task.has_masks(mask), self.inputs, has_task_loss)

    def _run_epochs(self, batches: Batches, held_out: Batches | None) -> None:
        model: Any = DistributedDataParallel(self.model) if is_distributed() else self.model
        updater = Updater(
            self._task,
            torch.compile(model) if self.compile else model,
            self.optimizer,
            self._scaler,
            self.autocast,
            self.max_grad_norm or self._task.max_grad_norm,
        )
        epochs = range(len(self.history) + 1, self.earlier_epochs + self.max_epochs + 1)
        for epoch in progress(epochs, "training", shown=self.progress and rank() == 0):
            if self.stopped:
                break
            train_unless_frozen(self.model)  # A callback may have changed the modes.
            record = self._run_epoch(updater, batches, epoch)
            if held_out is not None:
                record["validation_loss"] = updater.mean_loss(held_out)
                train_unless_frozen(self.model)
            self.history.append(record)
            self._fingerprint = batches.fingerprint()
            self.stopped |= self._is_still() or self._has_schedule_ended()
            for callback in self.callbacks:
                callback(self)

    def _is_still(self) -> bool:
        """Whether the parameters have stopped moving, and not merely for a warm-up's low rate."""
        recent = self.history[self.earlier_epochs :][-_STILL_EPOCHS:]
        is_warming_up = recent[-1]["lr"] > recent[0]["lr"]
        has_moved = any(past["movement"] >= self.tol or SKIPPED in past for past in recent)
        return len(recent) == _STILL_EPOCHS and not (has_moved or is_warming_up)

    def _has_schedule_ended(self) -> bool:
        """`OneCycleLR` raises an error if it is stepped beyond its end."""
        scheduler = self.scheduler
        return isinstance(scheduler, OneCycleLR) and scheduler.last_epoch >= scheduler.total_steps

    def stop(self) -> None:
        """Ends training after the present epoch."""
        self.stopped = True

    def state_dict(self) -> dict[str, Any]:
        """The state of the model, the optimizer, the scheduler and the run, for a checkpoint."""
        return {
            "model": self.model.state_dict(),
            **self._optimizer_state(),
            "scaler": self._scaler.state_dict(),
            "history": self.history,
            "stopped": self.stopped,
            "earlier_epochs": self.earlier_epochs,
            "fingerprint": self._fingerprint,
            "is_first_fit": self._is_first_fit,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restores a `state_dict`, so that `fit` continues its run."""
        self.model.load_state_dict(state["model"])
        self._load_optimizer_state(
            state | {"optimizer": with_shears(state, self.model, self.optimizer)}
        )
        if state.get("scaler"):
            self._scaler.load_state_dict(state["scaler"])
        self.history = list(state["history"])
        self.stopped = state["stopped"]
        self.earlier_epochs = state.get("earlier_epochs", 0)
        self._is_first_fit = state.get("is_first_fit", False)
        self._fingerprint = state.get("fingerprint")
        self._has_returned = False

    def _optimizer_state(self) -> dict[str, Any]:
        scheduler = self.scheduler and self.scheduler.state_dict()
        return {"optimizer": self.optimizer.state_dict(), "scheduler": scheduler}

    def _load_optimizer_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])

    def _begin(self, batches: Batches) -> None:
        """Starts a run, unless one is under way, or was restored as finished on these data."""
        is_same = True
        if self.history:
            known = self._fingerprint
            self._fingerprint = batches.fingerprint()
            is_same = math.isclose(known or self._fingerprint, self._fingerprint, rel_tol=1e-6)
        is_finished = self.stopped or len(self.history) >= self.earlier_epochs + self.max_epochs
        if self.history and is_finished and (self._has_returned or not is_same):
            self._load_optimizer_state(copy.deepcopy(self._fresh))
            self.earlier_epochs = len(self.history)
            self.stopped = False
        self._has_returned = False
        if len(self.history) == self.earlier_epochs:
            self._is_first_fit = not any(is_fitted(fit.layer) for fit in self._task.fits)
            self._task.start(batches, self.warm_start)
        else:
            self._task.resume()

    def _run_epoch(self, updater: Updater, batches: Batches, epoch: int) -> dict[str, float]:
        before = self._flat_parameters()
        rate = float(self.optimizer.param_groups[0]["lr"])
        # The sums stay on the device, since reading them waits for it.
        sums: dict[str, Tensor] = {}
        stream = batches.of_epoch(epoch)
        for steps, group in enumerate(iter(lambda: [*islice(stream, self.accumulate)], []), 1):
            sums = {name: sums.get(name, 0) + x for name, x in updater.step(group).items()}
            self._step_scheduler("step")
            has_diverged = steps % _STEPS_BETWEEN_CHECKS == 0 and not sums["loss"].isfinite()
            if has_diverged or self._has_schedule_ended():
                break
        if not sums:
            raise InputError(NO_BATCH)
        count = sums.pop(COUNT)
        largest_move = (self._flat_parameters() - before).abs().max().to(count)
        *means, movement = torch.stack([*(x / count for x in sums.values()), largest_move]).tolist()
        losses = dict(zip(sums, means, strict=True))
        for name, value in {"the loss": losses["loss"], "a parameter": movement}.items():
            if not math.isfinite(value):
                raise _divergence(name, epoch)
        if not losses[SKIPPED]:
            del losses[SKIPPED]
        elif losses[SKIPPED] == 1 and not self._scaler.is_enabled():
            warn(FCAWarning(f"no gradient of epoch {epoch} was finite, so it learned nothing"))
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(losses["loss"])
        self._step_scheduler("epoch")
        return {"epoch": epoch, **losses, "lr": rate, "movement": movement}

    def _step_scheduler(self, interval: str) -> None:
        """Steps a scheduler that reads no loss, if this is its interval."""
        reads_loss = isinstance(self.scheduler, ReduceLROnPlateau)
        if self.scheduler is not None and not reads_loss and interval == self.scheduler_interval:
            self.scheduler.step()

    def _flat_parameters(self) -> Tensor:
        return torch.cat([each.detach().flatten() for each in self.model.parameters()])


def _check_losses(inputs: object, task_loss: object, layer_weight: object) -> None:
    for name, function in {"inputs": inputs, "task_loss": task_loss}.items():
        if function is not None and not callable(function):
            raise InputError(f"{name} must be a function of the batch, not {function!r:.60}")
    if not (isinstance(layer_weight, Real) and 0 <= float(layer_weight) < math.inf):
        raise InputError(f"layer_weight must be a number of at least 0, not {layer_weight!r:.60}")
    if task_loss is None and layer_weight != 1:
        raise InputError("layer_weight weighs the layer's loss against a task_loss; give one")


def _check_update(autocast: object, max_grad_norm: object, optimizer: Optimizer) -> None:
    if autocast not in (None, torch.bfloat16, torch.float16):
        raise InputError(
            f"autocast must be torch.bfloat16, torch.float16 or None, not {autocast!r}"
        )
    if autocast == torch.float16 and isinstance(optimizer, torch.optim.LBFGS):
        raise InputError("a GradScaler cannot step LBFGS; use autocast=torch.bfloat16")
    if max_grad_norm is not None and not (
        isinstance(max_grad_norm, Real) and float(max_grad_norm) > 0
    ):
        raise InputError(f"max_grad_norm must be None or positive, not {max_grad_norm!r:.60}")


def _divergence(what: str, epoch: int) -> DivergenceError:
    return DivergenceError(
        f"{what} is not finite in epoch {epoch}; check the data for NaN or huge values, or lower "
        "the learning rate"
    )
