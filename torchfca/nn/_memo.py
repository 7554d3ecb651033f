"""Keeps a matrix that inference would otherwise work out anew for every batch."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .._core.tensors import is_transformed


class Memo:
    """It compares the module's tensors by value, since a change through `.data` leaves no trace.

    On a GPU that would wait for the device, so there it keeps nothing.
    """

    def __init__(self) -> None:
        self._kept: tuple[list[Tensor], object, Tensor] | None = None

    def get(self, module: nn.Module, settings: object, compute: Callable[[], Tensor]) -> Tensor:
        if torch.compiler.is_compiling() or torch.is_grad_enabled() or torch.jit.is_tracing():
            return compute()
        state = list(chain(module.parameters(), module.buffers()))
        is_plain = all(type(each) in (Tensor, nn.Parameter) and each.is_cpu for each in state)
        if not is_plain or is_transformed():
            return compute()
        kept = self._kept
        if kept is None or kept[1] != settings or not _are_equal(kept[0], state):
            self._kept = kept = [each.detach().clone() for each in state], settings, compute()
        return kept[2]

    def __reduce__(self) -> tuple[Any, ...]:
        return Memo, ()


def _are_equal(first: list[Tensor], second: list[Tensor]) -> bool:
    return len(first) == len(second) and all(
        a.dtype == b.dtype and torch.equal(a, b) for a, b in zip(first, second, strict=True)
    )
