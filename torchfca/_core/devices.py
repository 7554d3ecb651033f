"""The choice of a device, and helpers for distributed training."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, distributed

from ..errors import InputError


def resolve_device(device: torch.device | str | int) -> torch.device:
    """The device for a name.

    "auto" prefers CUDA, and under torchrun each process gets its own GPU.
    """
    name = f"cuda:{device}" if isinstance(device, int) else str(device)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    cards = torch.cuda.device_count()
    if name == "cuda":
        local_rank = int(os.environ.get("LOCAL_RANK", 0))
        if 0 < cards <= local_rank:
            raise InputError(
                f"process {local_rank} has no GPU of its own, as this machine has {cards}; start "
                f"at most {cards} with --nproc-per-node, or use the device cpu"
            )
        name = f"cuda:{local_rank}"
    available = ["cpu", *(f"cuda:{index}" for index in range(cards))]
    if name not in (*available, "cpu:0"):
        raise InputError(f"device {name!r} is not available; use auto or {', '.join(available)}")
    return torch.device(name)


def is_distributed() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def rank() -> int:
    return distributed.get_rank() if is_distributed() else 0


def world_size() -> int:
    return distributed.get_world_size() if is_distributed() else 1


def sum_over_ranks(tensor: Tensor) -> Tensor:
    """A differentiable all-reduce sum. In a single process it returns the tensor itself."""
    return _SumOverRanks.apply(tensor) if is_distributed() else tensor


class _SumOverRanks(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        distributed.all_reduce(total)
        return total

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return _SumOverRanks.apply(*gradients)


def barrier() -> None:
    if is_distributed():
        distributed.barrier()


@contextmanager
def process_group(device: torch.device) -> Iterator[None]:
    """Joins the other processes, if torchrun started several."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or is_distributed():
        yield
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    distributed.init_process_group("cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo")
    try:
        yield
        # A wrapped model keeps gloo's threads alive, and one that outlives the interpreter can
        # abort the process.
        gc.collect()
    finally:
        distributed.destroy_process_group()
