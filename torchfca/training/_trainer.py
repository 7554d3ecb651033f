"""The training loop."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .._core.checks import check_count, check_self_adjoint
from .._core.devices import is_distributed, rank, sum_over_ranks, world_size
from .._core.precision import full_precision, solving
from .._core.progress import progress
from ..contrasts import Tiles
from ..errors import ConvergenceWarning, DivergenceError, InputError
from ..nn import FCA
from ._batches import Batches

_STILL_EPOCHS = 3
_ENTRIES_FOR_START = 1 << 22


def plateau_schedule(optimizer: Optimizer) -> LRScheduler:
    return ReduceLROnPlateau(
        optimizer, factor=0.5, patience=4, threshold=0, threshold_mode="abs", eps=0
    )


class Trainer:
    """Fits an `FCA` layer, or an `nn.Sequential` that ends in one, and leaves it in `eval()`.

    Under torchrun, it wraps the model in DistributedDataParallel and pools the whitening; give each
    process its share of every batch.

    Args:
        model: the layer, or the sequence.
        optimizer: by default Adam, with a rate that halves whenever the loss stalls.
        scheduler: stepped after each epoch.
        max_epochs: the most passes over the data in one run.
        tol: training ends when no parameter has moved further for three epochs; 0 never ends it.
        warm_start: start from the answer on the first batch, unless the layer has a better one.
            From a random start, gradient descent can end in a wrong minimum.
        callbacks: each is called with the trainer after every epoch, and may call `stop`.
        progress: whether to show a progress bar.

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
        tol: float = 2e-5,
        warm_start: bool = True,
        callbacks: Sequence[Callable[[Trainer], None]] = (),
        progress: bool = True,
    ) -> None:
        *front, layer = model if isinstance(model, nn.Sequential) else [model]
        if not isinstance(layer, FCA):
            raise InputError("Trainer needs an FCA layer, or an nn.Sequential that ends in one")
        check_count(max_epochs, "max_epochs")
        if optimizer is None:
            # The tiled start is so close that long steps would only lead away from it.
            is_close = not layer.orthogonal and isinstance(layer.criterion.contrast, Tiles)
            rate = 0.002 if warm_start and is_close else 0.03
            optimizer = torch.optim.Adam(model.parameters(), lr=rate, betas=(0.7, 0.9))
            scheduler = plateau_schedule(optimizer)
        self.model, self.layer, self._front = model, layer, nn.Sequential(*front)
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

    def fit(self, data: Tensor | Iterable[Any]) -> list[dict[str, float]]:
        """Trains on one batch, or on a DataLoader of batches or of (batch, label) pairs.

        An unfinished run goes on. After a finished one, a new run starts from the layer as it is,
        with the optimizer as it first was, and adds to `history`.
        """
        batches = Batches(data, self.layer, is_layer_first=not self._front)
        self.layer.whitening.sync |= is_distributed()
        self.model.train()
        self._begin(batches)
        if self._keeps_statistics:
            self.layer.whitening.eval()
        model = DistributedDataParallel(self.model) if is_distributed() else self.model
        epochs = range(len(self.history) + 1, self.earlier_epochs + self.max_epochs + 1)
        for epoch in progress(epochs, "training", shown=self.progress and rank() == 0):
            if self.stopped:
                break
            self.history.append(self._run_epoch(model, batches, epoch))
            if all(past["movement"] < self.tol for past in self.history[-_STILL_EPOCHS:]):
                self.stopped = epoch - self.earlier_epochs >= _STILL_EPOCHS
            for callback in self.callbacks:
                callback(self)
        self.model.eval()
        self._calibrate(batches)
        self._has_returned = True
        if self.tol and not self.stopped:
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

    @property
    def _keeps_statistics(self) -> bool:
        """Whether to whiten every batch by the statistics of all the data.

        Each batch's own would add its chance correlations to the unmixing, and a rotation is no
        more accurate than those anyway. Layers in front that learn would make the statistics stale.
        """
        learns_in_front = any(each.requires_grad for each in self._front.parameters())
        return not self.layer.orthogonal and not learns_in_front

    def _begin(self, batches: Batches) -> None:
        """Starts a run, unless one is under way, or was restored as finished on these data."""
        first = batches.first(0 if self.layer.orthogonal else _ENTRIES_FOR_START)
        fingerprint = batches.fingerprint()
        is_finished = self.stopped or len(self.history) >= self.earlier_epochs + self.max_epochs
        is_same = math.isclose(self._fingerprint or fingerprint, fingerprint, rel_tol=1e-6)
        self._fingerprint = fingerprint
        if self.history and is_finished and (self._has_returned or not is_same):
            self._load_optimizer_state(copy.deepcopy(self._fresh))
            self.earlier_epochs, self.stopped = len(self.history), False
        self._has_returned = False
        if len(self.history) == self.earlier_epochs:
            self._start(batches, first)
        elif self._keeps_statistics and not is_same:
            self._calibrate(batches, keep_unmixing=True)

    def _start(self, batches: Batches, first: Tensor) -> None:
        layer = self.layer
        is_fresh = not layer.whitening.num_batches_tracked
        with solving(first.device):
            features = self._front(first)
            if layer.self_adjoint:
                check_self_adjoint(features)
            if self.warm_start and is_fresh:
                layer._solve(features, roughly=True)
            elif self.warm_start and (self.history or not layer.orthogonal):
                self._keep_the_better_start(batches, features)
            if self._keeps_statistics:
                self._calibrate(batches, keep_unmixing=bool(layer.whitening.num_batches_tracked))

    def _keep_the_better_start(self, batches: Batches, features: Tensor) -> None:
        self.model.eval()
        self._calibrate(batches, keep_unmixing=not self.layer.orthogonal)
        loss, state = self._total_loss(batches), copy.deepcopy(self.layer.state_dict())
        self.layer._solve(features, roughly=True)
        self._calibrate(batches, keep_unmixing=not self.layer.orthogonal)
        if loss < self._total_loss(batches):
            self.layer.load_state_dict(state)
        self.model.train()

    def _total_loss(self, batches: Batches) -> float:
        total = self.layer.whitening.running_mean.new_zeros((), dtype=torch.float64)
        for batch in batches:
            total += self.layer.loss(self.model(batch)) * len(batch)
        return float(sum_over_ranks(total))

    def _run_epoch(self, model: nn.Module, batches: Batches, epoch: int) -> dict[str, float]:
        before = parameters_to_vector(self.model.parameters()).detach()
        rate = float(self.optimizer.param_groups[0]["lr"])
        steps = [self._step(model, batch, epoch) for batch in batches.of_epoch(epoch)]
        loss = sum(total for total, _ in steps) / sum(count for _, count in steps)
        if isinstance(self.scheduler, ReduceLROnPlateau):
            self.scheduler.step(loss)
        elif self.scheduler is not None:
            self.scheduler.step()
        movement = (parameters_to_vector(self.model.parameters()).detach() - before).abs().max()
        if not movement.isfinite():
            raise _divergence("a parameter", epoch)
        return {"epoch": epoch, "loss": loss, "lr": rate, "movement": float(movement)}

    def _step(self, model: nn.Module, batch: Tensor, epoch: int) -> tuple[float, float]:
        """The summed loss and the number of samples, over all processes."""
        sums: list[list[float]] = []

        def closure() -> Any:
            self.optimizer.zero_grad()
            output = model(batch)
            # A sum is not finite if any entry is not, and the entropy's eigenvalues would raise.
            if not sum_over_ranks(output.detach().real.sum(dtype=torch.float64)).isfinite():
                raise _divergence("the loss", epoch)
            total = self.layer.loss(output) * len(batch)
            pooled = sum_over_ranks(torch.stack([total.detach(), total.new_tensor(len(batch))]))
            sums.append(pooled.tolist())
            if not math.isfinite(sums[-1][0]):
                raise _divergence("the loss", epoch)
            # DistributedDataParallel averages over processes, whose shares may be unequal.
            (total * world_size() / pooled[1]).backward()
            return pooled[0] / pooled[1]

        # The layer's backward pass needs the precision too; layers in front keep the caller's.
        with nullcontext() if self._front else full_precision(batch.device):
            self.optimizer.step(closure)
        return sums[0][0], sums[0][1]

    def _calibrate(self, batches: Batches, keep_unmixing: bool = False) -> None:
        """Replaces the running statistics, which lag, with exact ones of all the data."""
        with solving(batches.device):
            layer, whitening = self.layer, self.layer.whitening
            unmixing = layer._matrices(whitening._running_factors())[0]
            whitening._adopt(whitening._measure(map(self._front, batches), layer.embedding))
            if keep_unmixing:
                layer._set_weights(unmixing @ whitening._running_factors().coloring)


def _divergence(what: str, epoch: int) -> DivergenceError:
    return DivergenceError(
        f"{what} is not finite in epoch {epoch}; check the data for NaN or huge values, or lower "
        "the learning rate"
    )
