"""What the modules share: a versioned state dict, single-precision buffers, and a cache."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from .._core.tensors import at_least_single, is_transformed
from ..errors import InputError
from ._pretrained import SelfInitializing

Device = torch.device | str | int | None

# A version beyond this is uninitialised memory, and not that of a later release.
_MAX_PLAUSIBLE_VERSION = 100


class Versioned(SelfInitializing):
    """A module whose state dict holds its version as a tensor, which every format keeps."""

    format_version: Tensor
    _state_version: ClassVar[int] = 1

    def __init__(self, device: Device) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(self._state_version, device=device))

    def reset_parameters(self) -> None:
        self.format_version.fill_(self._state_version)
        super().reset_parameters()

    def _is_uninitialized(self) -> bool:
        return super()._is_uninitialized() or int(self.format_version) != self._state_version

    def _migrate(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Brings a state dict of an earlier version up to date, in place."""

    def _round_integers(self, state_dict: dict[str, Any], prefix: str) -> None:
        """Rounds the version and the counters, which an average of models leaves as 1.9999."""
        for name, buffer in self.named_buffers(prefix.removesuffix("."), recurse=False):
            stored = state_dict.get(name)
            is_averaged = isinstance(stored, Tensor) and stored.is_floating_point()
            if is_averaged and not buffer.is_floating_point():
                state_dict[name] = state_dict[name].nan_to_num().round().to(buffer.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        self._round_integers(state_dict, prefix)
        stamp = state_dict.get(f"{prefix}format_version")
        version = self._state_version if stamp is None or stamp.is_meta else int(stamp)
        if not 1 <= version <= _MAX_PLAUSIBLE_VERSION:
            raise InputError(
                f"{prefix}format_version is {version}, so this state dict was saved from "
                "uninitialised memory, or is an average whose integers were rounded down; call "
                "reset_parameters() and train the layer again, or leave the average in floats"
            )
        if version > self._state_version:
            raise InputError(
                f"this state dict has version {version}, but this release reads version "
                f"{self._state_version}; upgrade torchfca"
            )
        if stamp is not None and version < self._state_version:
            self._migrate(state_dict, prefix)
            state_dict[f"{prefix}format_version"] = torch.full_like(stamp, self._state_version)
        super()._load_from_state_dict(state_dict, prefix, *rest)


class PreciseBuffers(nn.Module):
    """A module whose buffers stay in single precision when the model is cast to half precision.

    A covariance overflows float16, and in bfloat16 it is too coarse to invert.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = dict(self.named_buffers(recurse=False))
        super()._apply(fn, recurse)
        for name, buffer in list(self.named_buffers(recurse=False)):
            if buffer.is_floating_point() and buffer.element_size() < 4:
                kept = buffer if before[name].is_meta else before[name].to(buffer.device).float()
                setattr(self, name, at_least_single(kept))
        return self


class Memo:
    """Caches a matrix for inference, until any parameter or buffer of the module changes.

    It compares the tensors by value, since a change through `.data` does not raise their version.
    On a GPU that would wait for the device, so nothing is cached there.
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
