"""Works on a batch in parts that fit in a processor's cache."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

# Small samples need more memory for their statistics than for their entries.
_MAX_SAMPLES = 32


def in_parts(
    function: Callable[..., Sequence[Tensor]], x: Tensor, valid: Tensor | None, products: int
) -> Sequence[Tensor]:
    """`function(x, valid)`, whose results have a batch axis, in parts of x (B, p, ...).

    A part has about so many `products` of an entry and a channel. That halves the time on a CPU.
    Any other device, and the compiler, get the batch whole.
    """
    if not x.is_cpu or torch.compiler.is_compiling():
        return function(x, valid)
    size = min(max(products // (x[0].numel() * x.shape[1]), 1), _MAX_SAMPLES)
    # Once glibc has freed a block this large, it keeps freed memory for the next step. Otherwise it
    # returns that memory to the system, and page faults take up to half of the time.
    x.new_empty(30 << 20, dtype=torch.uint8)
    if size >= len(x):
        return function(x, valid)
    parts = x.split(size)
    masks = [None] * len(parts) if valid is None else valid.split(size)
    return [torch.cat(each) for each in zip(*map(function, parts, masks), strict=True)]


def in_runs(function: Callable[..., Tensor], *inputs: Tensor, length: int) -> Tensor:
    """A function that acts on each position of the last axis, in runs of about this `length`."""
    if not inputs[0].is_cpu or torch.compiler.is_compiling() or inputs[0].shape[-1] < 2 * length:
        return function(*inputs)
    runs = (x.chunk(x.shape[-1] // length, -1) for x in inputs)
    return torch.cat(list(map(function, *runs)), -1)
