"""What `Trainer` does for each kind of model: its losses, its start and its last step."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from .._core.checks import inherits
from ..errors import InputError
from ..nn import FCA, ConvolutiveFCA, Denoise, InstanceFCA, UnmixingLoss, record_losses
from ..nn._losses import loss_or_nan
from ._batches import Batch, Batches, moved, on_device
from ._layer_fit import LayerFit

TaskLoss = Callable[[Any, Any], Tensor]


class Task(ABC):
    layer: nn.Module
    #: Whether the parameters are expected to converge, so that failing to is worth a warning.
    can_converge: bool
    #: The `FCA` layers that learn.
    fits: Sequence[LayerFit] = ()
    #: Whether no module reads the layer's outputs, so that their order and signs may still change.
    ends_in_layer = True
    #: Whether the loss reads more of a batch than its mixtures.
    reads_targets = True
    max_grad_norm: float | None = None

    def __init__(self, model: nn.Module) -> None:
        self.model = model

    @property
    def device(self) -> torch.device:
        return next(self.layer.parameters()).device

    @property
    def is_layer_alone(self) -> bool:
        is_sequence = isinstance(self.model, nn.Sequential)
        return self.model is self.layer or (
            is_sequence and [*self.model.children()] == [self.layer]
        )

    @property
    def first_layer(self) -> FCA | None:
        """The `FCA` that receives the batches as they are, if one is known to."""
        return next((fit.layer for fit in self.fits if fit.is_first), None)

    @abstractmethod
    def default_optimizer(self, warm_start: bool) -> Optimizer: ...

    @abstractmethod
    def losses(self, model: nn.Module, batch: Batch) -> dict[str, Tensor]:
        """The "loss" to minimise, and then its parts. `model` may be wrapped in DDP."""

    def has_masks(self, mask: Tensor | bool | None) -> bool | None:
        """Whether the batches end in a mask for an `FCA`, given this argument of `fit`."""
        if mask is None or mask is False:
            return mask
        self._check_takes_mask()
        return True

    def _check_takes_mask(self) -> None:
        if inherits(self.model, nn.Sequential, "forward"):
            raise InputError("an nn.Sequential cannot pass on a mask; give the Trainer the layer")

    def start(self, batches: Batches, warm_start: bool) -> None:
        """Runs before the first epoch of a new run."""
        for fit in self.fits:
            fit.start(batches, warm_start)

    def resume(self) -> None:
        """Runs before an unfinished run continues."""
        for fit in self.fits:
            fit.resume()

    def finish(self, batches: Batches, is_first_fit: bool) -> None:
        """Runs at the end of every call to `fit`, in `eval()`."""
        for fit in self.fits:
            fit.finish(batches, orient=is_first_fit and self.ends_in_layer)


def task_for(model: nn.Module, task_loss: TaskLoss | None, layer_weight: float) -> Task:
    if task_loss is not None:
        return WithTaskLoss(model, task_loss, layer_weight)
    *_, layer = model if isinstance(model, nn.Sequential) else [model]
    if isinstance(layer, FCA):
        return OneMixing(model, layer)
    if isinstance(layer, InstanceFCA) and any(True for _ in layer.parameters()):
        return FromExamples(model, layer)
    raise InputError(
        "Trainer needs an FCA layer, an InstanceFCA with a source_model, or an nn.Sequential that "
        "ends in one; for any other model, give it a task_loss"
    )


class FromExamples(Task):
    """Trains a source model, from mixtures and their true sources."""

    can_converge = False
    max_grad_norm = 1.0  # A badly separated sample can have a very large gradient.

    def __init__(self, model: nn.Module, layer: InstanceFCA) -> None:
        super().__init__(model)
        self.layer = layer
        self.criterion = UnmixingLoss()

    def default_optimizer(self, warm_start: bool) -> Optimizer:
        return Adam(self.model.parameters(), lr=0.003)

    def losses(self, model: nn.Module, batch: Batch) -> dict[str, Tensor]:
        if len(batch.others) not in (1, 2):
            raise InputError(
                "a source model learns from known sources; give batches of (mixtures, sources) or "
                "(mixtures, sources, mask), in a list or a DataLoader"
            )
        output = model(batch.mixtures, **self._mask(batch))
        return {"loss": loss_or_nan(partial(self._loss, batch), output)}

    def has_masks(self, mask: Tensor | bool | None) -> bool:
        return False  # A third item is always the mask, and `_mask` reads it.

    def _loss(self, batch: Batch, output: Tensor) -> Tensor:
        if len(output) == 0:  # This process may get an empty slice of a batch.
            return sum((0 * each.sum() for each in self.model.parameters()), output.real.sum())
        sources = moved(batch.others[0], self.device)
        loss: Tensor = self.criterion(output, sources, **self._mask(batch))
        return loss

    def _mask(self, batch: Batch) -> dict[str, Tensor]:
        if len(batch.others) < 2:
            return {}
        self._check_takes_mask()
        return {"mask": on_device(torch.as_tensor(batch.others[1]), self.device)}


class OneMixing(Task):
    """Trains an `FCA` layer, from mixtures alone."""

    layer: FCA
    can_converge = True
    reads_targets = False

    def __init__(self, model: nn.Module, layer: FCA) -> None:
        super().__init__(model)
        self.layer = layer
        self.fits = [LayerFit(model, layer)]

    def default_optimizer(self, warm_start: bool) -> Optimizer:
        settings = self.fits[0].parameter_group(warm_start)
        return Adam(self.model.parameters(), lr=settings["lr"], betas=settings["betas"])

    def losses(self, model: nn.Module, batch: Batch) -> dict[str, Tensor]:
        return {
            "loss": loss_or_nan(partial(self.layer.loss, mask=batch.mask), batch.through(model))
        }


class WithTaskLoss(Task):
    """Trains any model by the user's loss, plus the weighted losses of its `FCA` layers."""

    can_converge = False
    ends_in_layer = False

    def __init__(self, model: nn.Module, task_loss: TaskLoss, layer_weight: float) -> None:
        super().__init__(model)
        kinds = (FCA, InstanceFCA, ConvolutiveFCA, Denoise)
        layers = [module for module in model.modules() if isinstance(module, kinds)]
        if not layers:
            raise InputError("the model holds no layer of torchfca; add one, such as an FCA layer")
        if not _learns(model):
            raise InputError("the model has no parameter that requires a gradient; unfreeze one")
        self.layer = layers[0]
        self.task_loss = task_loss
        self.layer_weight = layer_weight
        fcas = [layer for layer in layers if isinstance(layer, FCA)]
        self.has_layer_loss = bool(fcas)
        self.fits = [LayerFit(model, layer) for layer in fcas if _learns(layer)]

    @property
    def device(self) -> torch.device:
        return next(self.model.parameters()).device

    def default_optimizer(self, warm_start: bool) -> Optimizer:
        groups = [fit.parameter_group(warm_start) for fit in self.fits]
        of_layers = {parameter for group in groups for parameter in group["params"]}
        others = [parameter for parameter in self.model.parameters() if parameter not in of_layers]
        return Adam([{"params": others}, *groups] if others else groups)

    def losses(self, model: nn.Module, batch: Batch) -> dict[str, Tensor]:
        recording: AbstractContextManager[list[Tensor]] = (
            record_losses(self.model) if self.has_layer_loss else nullcontext([])
        )
        with recording as layer_losses:
            output = batch.through(model)
        task_loss = self.task_loss(output, batch.item)
        if not isinstance(task_loss, Tensor) or task_loss.numel() != 1:
            given = tuple(task_loss.shape) if isinstance(task_loss, Tensor) else repr(task_loss)
            raise InputError(
                f"task_loss must return a tensor of one value, not {given!s:.60}; take its mean"
            )
        task_loss = task_loss.reshape(())
        layer_loss = sum(layer_losses, torch.zeros_like(task_loss))
        total = task_loss + self.layer_weight * layer_loss
        return {"loss": total, "task_loss": task_loss, "layer_loss": layer_loss}


def _learns(module: nn.Module) -> bool:
    return any(parameter.requires_grad for parameter in module.parameters())
