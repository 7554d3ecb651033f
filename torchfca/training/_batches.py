"""What `Trainer.fit` is given, as a source of batches."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed

from .._core.checks import as_float_tensor, check_finite
from .._core.devices import is_distributed, sum_over_ranks, world_size
from ..errors import FCAWarning, InputError
from ..nn import FCA


class Batches:
    def __init__(self, data: Tensor | Iterable[Any], layer: FCA, is_layer_first: bool) -> None:
        if isinstance(data, Iterator):
            raise InputError("an iterator runs out after one epoch; pass a DataLoader or a list")
        if isinstance(data, Tensor | np.ndarray):
            batch = as_float_tensor(data, "x").detach()
            check_finite(batch, "x")
            data = [batch[None] if is_layer_first and _is_one_sample(batch, layer) else batch]
        self.loader, self.device = data, layer.whitening.running_mean.device

    def of_epoch(self, epoch: int) -> Iterator[Tensor]:
        sampler = getattr(self.loader, "sampler", None)
        if hasattr(sampler, "set_epoch"):
            sampler.set_epoch(epoch)  # type: ignore[union-attr]
        for item in self.loader:
            batch = item[0] if isinstance(item, list | tuple) else item
            yield as_float_tensor(batch, "a batch").to(self.device, non_blocking=True)

    def __iter__(self) -> Iterator[Tensor]:
        return self.of_epoch(0)

    def first(self, entries: int = 0) -> Tensor:
        """The first batch, and more of its shape up to so many entries; of all processes."""
        joined: list[Tensor] = []
        for batch in map(_from_all_processes, self):
            if joined and batch.shape[1:] != joined[0].shape[1:]:
                break
            joined.append(batch)
            entries -= batch.numel()
            if entries <= 0:
                break
        if not joined:
            raise InputError("the data hold no batch; check the data set and its batch size")
        return torch.cat(joined)

    def fingerprint(self) -> float:
        """A number that changes with the mixing, but not with the order of the samples."""
        total = torch.zeros((), dtype=torch.float64, device=self.device)
        for batch in self:
            total += (batch - batch.roll(1, 1) / 2).abs().sum(dtype=torch.float64)
            total += batch[:, 0].abs().sum(dtype=torch.float64)
        return float(sum_over_ranks(total))


def _from_all_processes(share: Tensor) -> Tensor:
    if not is_distributed():
        return share
    shares: list[Any] = [None] * world_size()
    distributed.all_gather_object(shares, share.cpu())
    return torch.cat(shares).to(share.device)


def _is_one_sample(x: Tensor, layer: FCA) -> bool:
    """Whether `x` is (p, T) or (p, N, M), and not a batch (B, p) or (B, p, T)."""
    if x.ndim not in (2, 3) or x.shape[0] != layer.n_channels:
        return False
    sample_dims = 2 if layer.self_adjoint else getattr(layer.embedding, "input_dims", None)
    if sample_dims is not None:
        return sample_dims == x.ndim - 1
    if x.ndim == 3 and x.shape[1] == layer.n_channels:
        warnings.warn(
            f"x of shape {tuple(x.shape)} is read as one sample (p, N, M); if it is a batch of "
            "signals (B, p, T), pass it in a list",
            FCAWarning,
            stacklevel=4,
        )
    return True
