"""Collects the losses of the `FCA` layers inside a model."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from ..errors import InputError
from ._fca import FCA


@contextmanager
def record_losses(model: nn.Module) -> Iterator[list[Tensor]]:
    """Records the loss of each call to an `FCA` layer of a model, inside a ``with`` block.

    A loss is taken before any later module can change the output in place, and with the mask that
    the layer was given. It is NaN if the output is not finite. The model is left as it was, even
    after an exception.

    Args:
        model: any module that contains `FCA` layers, or one such layer.

    Returns:
        A context manager that gives the list of losses, in the order of the calls.

    >>> import torch
    >>> from torch import nn
    >>> model = nn.Sequential(FCA.for_images(2), nn.ReLU(inplace=True), nn.Conv2d(2, 4, 3))
    >>> with record_losses(model) as losses:
    ...     output = model(torch.rand(8, 2, 32, 32))
    >>> (output.mean() + sum(losses)).backward()
    """
    layers = [module for module in model.modules() if isinstance(module, FCA)]
    if not layers:
        raise InputError("the model holds no FCA layer, so it has no loss to record; add one")
    losses: list[Tensor] = []
    # A hook would not do, since a compiled model ignores hooks that are added after its first call.
    for layer in layers:
        layer.loss_records.append(losses)
    try:
        yield losses
    finally:
        for layer in layers:
            layer.loss_records = [each for each in layer.loss_records if each is not losses]
