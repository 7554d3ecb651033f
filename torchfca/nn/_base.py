"""What the modules that mix channels share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import check_matrices
from .._core.tensors import at_least_single, without_autocast
from .._statistics.whitening import subtract_mean
from ..errors import InputError

_STATE_VERSION = 1


class Versioned(nn.Module):
    """Its state dict carries a version, as a tensor, so that every way of saving keeps it."""

    def __init__(self, device: torch.device | str | None) -> None:
        super().__init__()
        self.register_buffer("format_version", torch.tensor(_STATE_VERSION, device=device))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        version = int(state_dict.get(f"{prefix}format_version", _STATE_VERSION))
        if version > _STATE_VERSION:
            raise InputError(
                f"this state dict has version {version}, but this release reads version "
                f"{_STATE_VERSION}; upgrade torchfca"
            )
        super()._load_from_state_dict(state_dict, prefix, *rest)


def check_batch(x: Tensor, channels: int, self_adjoint: bool) -> None:
    if x.ndim != 4 or x.shape[1] != channels:
        raise InputError(
            f"expected a batch of shape (B, {channels}, N, M), not {tuple(x.shape)}; add a batch "
            "axis to a single sample, and put an embedding before the layer for signals"
        )
    if not (x.is_floating_point() or x.is_complex()):
        raise InputError(f"expected floating-point input, not {x.dtype}; convert it with .float()")
    check_matrices(x, self_adjoint)


def mix_batch(matrix: Tensor, x: Tensor) -> Tensor:
    """(s, p), (B, p, N, M) -> (B, s, N, M)."""
    return (matrix.to(x.dtype).expand(x.shape[0], -1, -1) @ x.flatten(2)).unflatten(2, x.shape[2:])


def unmix(x: Tensor, unmixing: Tensor, mean: Tensor, self_adjoint: bool) -> Tensor:
    check_batch(x, unmixing.shape[1], self_adjoint)
    with without_autocast(x.device):
        precise = at_least_single(x)
        centered = subtract_mean(precise, mean.to(precise.dtype), self_adjoint)
        return styled_like(mix_batch(unmixing, centered), x)


def remix(y: Tensor, mixing: Tensor, mean: Tensor, self_adjoint: bool) -> Tensor:
    check_batch(y, mixing.shape[1], self_adjoint)
    with without_autocast(y.device):
        mixed = mix_batch(mixing, at_least_single(y))
        return styled_like(subtract_mean(mixed, -mean.to(mixed.dtype), self_adjoint), y)


def styled_like(y: Tensor, x: Tensor) -> Tensor:
    """`y` in the precision and memory format of `x`."""
    is_channels_last = x.is_contiguous(memory_format=torch.channels_last) and not x.is_contiguous()
    return y.to(x.dtype, memory_format=torch.channels_last) if is_channels_last else y.to(x.dtype)
