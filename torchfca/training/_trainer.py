"""The training loop."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parameters_to_vector
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from .._core.checks import as_float_tensor, check_count, check_finite, check_self_adjoint
from .._core.devices import is_distributed, rank, sum_over_ranks, world_size
from .._core.progress import progress
from .._core.tensors import at_least_single, solving
from ..errors import ConvergenceWarning, DivergenceError, InputError
from ..nn import FCA

_STILL_EPOCHS = 3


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
        max_epochs: the most passes over the data.
        tol: training ends when no parameter has moved further for three epochs; 0 never ends it.
        warm_start: start a fresh layer from the kurtosis answer on the first batch. From a random
            start, gradient descent can end in a wrong minimum.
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
            optimizer = torch.optim.Adam(model.parameters(), lr=0.03, betas=(0.7, 0.9))
            scheduler = plateau_schedule(optimizer)
        self.model, self.layer, self._front = model, layer, nn.Sequential(*front)
        self.optimizer, self.scheduler = optimizer, scheduler
        self.max_epochs, self.tol, self.warm_start = max_epochs, tol, warm_start
        self.callbacks, self.progress = list(callbacks), progress
        #: A dict for each epoch, with its number, loss, rate and the parameters' largest movement.
        self.history: list[dict[str, float]] = []
        self.stopped = False

    def fit(self, data: Tensor | Iterable[Any]) -> list[dict[str, float]]:
        """Trains on one batch, or on a DataLoader of batches or of (batch, label) pairs."""
        data = self._as_loader(data)
        self.layer.whitening.sync |= is_distributed()
        self.model.train()
        if not self.history:
            self._start(data)
        model = DistributedDataParallel(self.model) if is_distributed() else self.model
        epochs = range(len(self.history) + 1, self.max_epochs + 1)
        for epoch in progress(epochs, "training", shown=self.progress and rank() == 0):
            if self.stopped:
                break
            self.history.append(self._run_epoch(model, data, epoch))
            if all(past["movement"] < self.tol for past in self.history[-_STILL_EPOCHS:]):
                self.stopped = epoch >= _STILL_EPOCHS
            for callback in self.callbacks:
                callback(self)
        self._calibrate(data)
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
            "optimizer": self.optimizer.state_dict(),
            "scheduler": self.scheduler and self.scheduler.state_dict(),
            "history": self.history,
            "stopped": self.stopped,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["model"])
        self.optimizer.load_state_dict(state["optimizer"])
        if self.scheduler is not None:
            self.scheduler.load_state_dict(state["scheduler"])
        self.history, self.stopped = list(state["history"]), state["stopped"]

    def _as_loader(self, data: Tensor | Iterable[Any]) -> Iterable[Any]:
        if isinstance(data, Iterator):
            raise InputError("an iterator runs out after one epoch; pass a DataLoader or a list")
        if not isinstance(data, Tensor | np.ndarray):
            return data
        batch = as_float_tensor(data, "x").detach()
        check_finite(batch, "x")
        return [batch[None] if batch.ndim == 3 and not self._front else batch]

    def _batches(self, data: Iterable[Any], epoch: int) -> Iterator[Tensor]:
        sampler = getattr(data, "sampler", None)
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)  # type: ignore[union-attr]
        device = self.layer.whitening.running_mean.device
        for item in data:
            batch = item[0] if isinstance(item, list | tuple) else item
            yield as_float_tensor(batch, "a batch").to(device, non_blocking=True)

    def _start(self, data: Iterable[Any]) -> None:
        batch = next(self._batches(data, 0), None)
        if batch is None:
            raise InputError("the data hold no batch; check the data set and its batch size")
        with solving(batch.device):
            if is_distributed():
                shares: list[Any] = [None] * world_size()
                distributed.all_gather_object(shares, batch.cpu())
                batch = torch.cat(shares).to(batch.device)
            features = self._front(batch)
            if self.layer.self_adjoint:
                check_self_adjoint(features)
            if self.warm_start and not self.layer.whitening.num_batches_tracked:
                contrast = self.layer.criterion.contrast
                self.layer._solve(features, contrast.starter() or contrast)

    def _run_epoch(self, model: nn.Module, data: Iterable[Any], epoch: int) -> dict[str, float]:
        before = parameters_to_vector(self.model.parameters()).detach()
        rate = float(self.optimizer.param_groups[0]["lr"])
        steps = [self._step(model, batch, epoch) for batch in self._batches(data, epoch)]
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
            total = output.real.sum()  # 0 for an empty share; not finite if any entry is not
            if len(batch) and total.isfinite():
                total = self.layer.loss(output) * len(batch)
            pooled = sum_over_ranks(torch.stack([total.detach(), total.new_tensor(len(batch))]))
            sums.append(pooled.tolist())
            if not math.isfinite(sums[-1][0]):
                raise _divergence("the loss", epoch)
            # DistributedDataParallel averages over processes, whose shares may be unequal.
            (total * world_size() / pooled[1]).backward()
            return pooled[0] / pooled[1]

        self.optimizer.step(closure)
        return sums[0][0], sums[0][1]

    def _calibrate(self, data: Iterable[Any]) -> None:
        """Replaces the running statistics, which lag, with exact ones of all the data."""
        self.model.eval()
        whitening = self.layer.whitening
        mean = torch.zeros_like(whitening.running_mean, dtype=torch.float64)
        covariance, seen = torch.outer(mean, mean), 0.0
        with torch.no_grad():
            for batch in self._batches(data, 0):
                features = at_least_single(self._front(batch))
                batch_mean, batch_covariance, _ = whitening._moments(features)
                count = float(sum_over_ranks(mean.new_tensor(len(batch))))
                seen += count
                share, shift = count / seen, batch_mean - mean
                # A multiple of the identity spreads over only one entry in N.
                between = torch.outer(shift, shift) / (
                    features.shape[-1] if whitening.self_adjoint else 1
                )
                covariance = (
                    covariance.lerp(batch_covariance, share) + share * (1 - share) * between
                )
                mean = mean + share * shift
            whitening._adopt(mean, covariance)


def _divergence(what: str, epoch: int) -> DivergenceError:
    return DivergenceError(
        f"{what} is not finite in epoch {epoch}; check the data for NaN or huge values, or lower "
        "the learning rate. Any checkpoint of an earlier epoch is intact"
    )
