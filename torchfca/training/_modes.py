"""Switches a model to training, except for the modules that its user has frozen."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakSet

import torch
from torch import nn

from ..nn import FCA
from ._batches import Batches

# `fit` leaves the whole model in `eval()`, which would hide the user's choice from the next fit.
_LEFT_IN_EVAL: WeakSet[nn.Module] = WeakSet()


def note_frozen(model: nn.Module) -> None:
    """Remembers the modules that the user has put in `eval()` while the model was training."""
    for module in model.modules():
        if module.training:
            _LEFT_IN_EVAL.discard(module)
        elif model.training:
            _LEFT_IN_EVAL.add(module)


def materialize(model: nn.Module, batches: Batches) -> None:
    """Gives lazy modules their shapes, by a forward pass that changes no statistics."""
    if any(map(nn.parameter.is_lazy, model.parameters())):
        with torch.no_grad():
            batches.first().through(model.eval())


def train_unless_frozen(model: nn.Module) -> None:
    """Calls `train()`, but keeps the frozen modules in `eval()`.

    A module is frozen if `note_frozen` found it so, or if it lies in a module none of whose
    parameters requires a gradient. An `FCA` that can learn always trains.
    """
    frozen = {module for module in model.modules() if module in _LEFT_IN_EVAL}
    for module in model.modules():
        learns = [parameter.requires_grad for parameter in module.parameters()]
        if learns and not any(learns):
            frozen |= set(module.modules())
        elif isinstance(module, FCA):
            frozen -= set(module.modules())
    model.train()
    for module in frozen:
        module.training = False


@contextmanager
def without_autocast_cache() -> Iterator[None]:
    """Autocast would keep its first cast of each weight, whatever the optimizer does to it."""
    was_enabled = torch.is_autocast_cache_enabled()
    torch.clear_autocast_cache()
    torch.set_autocast_cache_enabled(False)
    try:
        yield
    finally:
        torch.set_autocast_cache_enabled(was_enabled)
