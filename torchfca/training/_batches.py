"""Turns the argument of `Trainer.fit` into batches on the right device."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping, Sized
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.utils.data import IterableDataset

from .._core.checks import as_float_tensor, check_finite, warn
from .._core.devices import is_distributed, sum_over_ranks, world_size
from ..errors import FCAWarning, InputError
from ..nn import FCA
from ..nn._batches import masked
from ..nn._masks import checked_mask, mask_shapes

# If data of unknown length yield more batches than this in one pass, they may never end.
_SUSPICIOUSLY_MANY = 2000
NO_BATCH = "the data hold no batch; check the data set and its batch size"


class Batch(NamedTuple):
    mixtures: Tensor
    #: Whatever else the loader gave, such as labels or true sources.
    others: tuple[Any, ...]
    #: The mask for an `FCA`.
    mask: Tensor | None
    #: The loader's whole item, on the device. Only a task loss reads it.
    item: Any = None

    def weight(self) -> Tensor | int:
        """The number of samples. A padded one counts by its valid fraction."""
        if self.mask is None:
            return len(self.mixtures)
        return self.mask.sum() / math.prod(self.mask.shape[1:])

    def through(self, model: nn.Module) -> Any:
        return model(self.mixtures, **({} if self.mask is None else {"mask": self.mask}))

    def first_sample(self) -> Batch:
        return Batch(self.mixtures[:1].detach(), (), None if self.mask is None else self.mask[:1])


class Batches:
    """The batches of each epoch: all the data, or the next `steps` of a repeating stream."""

    def __init__(
        self,
        loader: Iterable[Any],
        device: torch.device,
        steps: int | None,
        has_masks: bool | None,
        inputs: Callable[[Any], Any] | None,
        has_task_loss: bool,
    ) -> None:
        """`has_masks` tells whether each item ends in a mask. None means that nobody has said."""
        if isinstance(loader, Iterator) and steps is None:
            raise InputError(
                "an iterator runs out after one epoch; pass a DataLoader or a list, or, if it has "
                "no end, give the Trainer steps_per_epoch"
            )
        self.loader = loader
        self.device = device
        self.steps = steps
        self.has_masks = has_masks
        self.inputs = inputs
        self.has_task_loss = has_task_loss
        self._stream: Iterator[Any] | None = None
        self._fingerprint: float | None = None

    def of_epoch(self, epoch: int) -> Iterator[Batch]:
        """Yields an epoch's batches. The first full pass also computes the fingerprint."""
        total = torch.zeros((), dtype=torch.float64, device=self.device)
        for batch in map(self._as_batch, self._items(epoch)):
            if self._fingerprint is None:
                valid = None if batch.mask is None else checked_mask(batch.mask, batch.mixtures)
                total += _checksum(masked(batch.mixtures.detach(), valid))
            yield batch
        if self._fingerprint is None:
            self._fingerprint = float(sum_over_ranks(total))

    def __iter__(self) -> Iterator[Batch]:
        return self.of_epoch(0)

    def _as_batch(self, item: Any) -> Batch:
        if self.has_task_loss:
            item = _all_moved(item, self.device)
        chosen = item if self.inputs is None else self.inputs(item)
        mixtures, *rest = chosen if isinstance(chosen, list | tuple) else [chosen]
        if isinstance(mixtures, Mapping):
            raise InputError(
                f"a batch is a dictionary with the keys {list(mixtures)!s:.99}; tell the Trainer "
                "which holds the mixtures, as in inputs=lambda batch: batch['image']"
            )
        mixtures = moved(mixtures, self.device)
        if self.has_masks:
            if not rest:
                raise InputError("mask=True needs batches of (mixtures, mask); add the masks")
            mask = on_device(torch.as_tensor(rest[-1]), self.device)
            return Batch(mixtures, tuple(rest[:-1]), mask, item)
        if self.has_masks is None and rest and _looks_like_a_mask(rest[-1], mixtures):
            self.has_masks = False  # One warning is enough.
            cause = "the batches end in a tensor of bools, which is ignored as a label"
            warn(FCAWarning(f"{cause}; pass mask=True to fit if it is a mask, or else mask=False"))
        return Batch(mixtures, tuple(rest), None, item)

    def first(self, entries: int = 0) -> Batch:
        """The first batches of all processes, concatenated up to about this many entries."""
        joined: list[Tensor] = []
        masks: list[Tensor] = []
        for batch in self:
            mixtures = _from_all_processes(batch.mixtures)
            if joined and mixtures.shape[1:] != joined[0].shape[1:]:
                break
            joined.append(mixtures)
            if batch.mask is not None:
                masks.append(_from_all_processes(batch.mask))
            entries -= mixtures.numel()
            if entries <= 0:
                break
        if not joined:
            raise InputError(NO_BATCH)
        return Batch(torch.cat(joined), (), torch.cat(masks) if masks else None)

    def fingerprint(self) -> float:
        """A checksum that changes with the mixing, but not with the order of the samples."""
        if self._fingerprint is None:
            for _ in self:
                pass
        assert self._fingerprint is not None
        return self._fingerprint

    def _items(self, epoch: int) -> Iterator[Any]:
        if self.steps is None:
            return self._whole_pass(epoch)
        self._stream = self._stream or self._without_end(epoch)
        return islice(self._stream, self.steps)

    def _whole_pass(self, epoch: int) -> Iterator[Any]:
        sampler = getattr(self.loader, "sampler", None)
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)  # type: ignore[union-attr]
        data = getattr(self.loader, "dataset", self.loader)
        may_be_endless = isinstance(data, IterableDataset) and not isinstance(data, Sized)
        for number, item in enumerate(self.loader):
            if number == _SUSPICIOUSLY_MANY and may_be_endless and self.steps is None:
                message = f"the data have not ended after {number} batches; if they never do"
                warn(UserWarning(f"{message}, give the Trainer steps_per_epoch"))
            yield item

    def _without_end(self, first_epoch: int) -> Iterator[Any]:
        for epoch in count(first_epoch):
            item = nothing = object()
            for item in self._whole_pass(epoch):
                yield item
            if item is nothing:
                ran_out = "the iterator has run out; pass a DataLoader, which can start over"
                raise InputError(ran_out if isinstance(self.loader, Iterator) else NO_BATCH)


def on_device(x: Tensor, device: torch.device) -> Tensor:
    # A non-blocking copy to the CPU could be read before it has arrived.
    return x.to(device, non_blocking=device.type == "cuda")


def moved(data: Any, device: torch.device) -> Tensor:
    return on_device(as_float_tensor(data, "a batch"), device)


def _all_moved(item: Any, device: torch.device) -> Any:
    """Moves the tensors in a nest of dictionaries, lists and tuples, and keeps their types."""
    if isinstance(item, Tensor):
        return on_device(item, device)
    if isinstance(item, MutableMapping):
        copied = copy.copy(item)
        copied.update({key: _all_moved(value, device) for key, value in item.items()})
        return copied
    if isinstance(item, list | tuple):
        parts = [_all_moved(part, device) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else type(item)(parts)
    return item


def as_loader(
    data: Tensor | Iterable[Any], mask: Tensor | bool | None, first_layer: FCA | None
) -> Iterable[Any]:
    """Wraps one batch in a list, and adds the batch axis to a tensor of a single sample."""
    has_one_mask = not isinstance(mask, bool | None)
    if not isinstance(data, Tensor | np.ndarray):
        if has_one_mask:
            raise InputError("a loader needs a mask in each batch; put it last, and pass mask=True")
        return [data] if isinstance(data, Mapping) else data
    batch = as_float_tensor(data, "x").detach()
    parts = [batch, torch.as_tensor(mask, device=batch.device)] if has_one_mask else [batch]
    if first_layer is not None and _is_one_sample(batch, first_layer):
        parts = [part[None] for part in parts]
    check_finite(masked(parts[0], checked_mask(parts[1], parts[0])) if has_one_mask else batch, "x")
    return [parts if has_one_mask else parts[0]]


def _looks_like_a_mask(label: Any, mixtures: Tensor) -> bool:
    is_boolean = isinstance(label, Tensor) and label.dtype == torch.bool
    return is_boolean and label.ndim > 1 and label.shape in mask_shapes(mixtures)


def _checksum(batch: Tensor) -> Tensor:
    between_channels = (batch - batch.roll(1, 1) / 2).abs().sum(dtype=torch.float64)
    return between_channels + batch[:, 0].abs().sum(dtype=torch.float64)


def _from_all_processes(shard: Tensor) -> Tensor:
    if not is_distributed():
        return shard
    shards: list[Any] = [None] * world_size()
    distributed.all_gather_object(shards, shard.cpu())
    return torch.cat(shards).to(shard.device)


def _is_one_sample(x: Tensor, layer: FCA) -> bool:
    """Whether `x` is (p, T) or (p, N, M), and not a batch (B, p) or (B, p, T)."""
    if x.ndim not in (2, 3) or x.shape[0] != layer.n_channels:
        return False
    sample_dims = 2 if layer.self_adjoint else getattr(layer.embedding, "input_dims", None)
    if sample_dims is not None:
        return min(sample_dims, 2) == x.ndim - 1
    if x.ndim == 3 and x.shape[1] == layer.n_channels:
        warnings.warn(
            f"x of shape {tuple(x.shape)} is read as one sample (p, N, M); if it is a batch of "
            "signals (B, p, T), pass it in a list",
            FCAWarning,
            stacklevel=4,
        )
    return True
