"""geotorch's orthogonal matrices, made to work on any device and in any precision."""

from __future__ import annotations

from typing import Any

import geotorch
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._core.tensors import identity
from ._base import PreciseBuffers


class _Rotations(geotorch.Stiefel, PreciseBuffers):
    base: Tensor
    triv: Any

    def forward(self, coordinates: Tensor) -> Tensor:
        # In double precision, which TF32 spares; also, FSDP casts the parameter but not the base.
        turn: Tensor = self.triv(geotorch.Skew.frame(gathered(coordinates).double(), self.lower))
        return (self.base.double() @ turn).to(self.base.dtype)

    def right_inverse(self, rotation: Tensor, check_in_manifold: bool = True) -> Tensor:
        if rotation.is_meta:  # it has no values to check or to keep
            return torch.zeros_like(rotation)
        precise = rotation.to(self.base.dtype)
        coordinates: Tensor = super().right_inverse(precise, check_in_manifold)
        return coordinates.to(rotation.dtype)


def register_rotation(module: nn.Module, size: int) -> None:
    """Gives the module a random `rotation`, on the CPU and in double precision."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)  # geotorch draws in it, and QR has no half precision
    try:
        with torch.device("cpu"):  # so that a seed gives one start everywhere
            manifold: Any = _Rotations((size, size), _cayley).double()
            start = manifold.sample()
    finally:
        torch.set_default_dtype(default)
    manifold.base.copy_(start)
    module.register_parameter("rotation", nn.Parameter(start))
    parametrize.register_parametrization(module, "rotation", manifold, unsafe=True)


def gathered(parameter: Tensor) -> Tensor:
    """Outside the forward pass, FSDP leaves a parameter in shards."""
    return parameter.full_tensor() if hasattr(parameter, "full_tensor") else parameter


def nearest_rotation(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix.double())
    return left @ right


def _cayley(skew: Tensor) -> Tensor:
    """geotorch's own maps both wait for the GPU, to check for errors or to read a norm."""
    half = skew / 2
    return torch.linalg.solve_ex(identity(half) - half, identity(half) + half).result
