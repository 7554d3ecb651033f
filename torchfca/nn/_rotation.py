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
        rotation: Tensor = self.triv(
            geotorch.Skew.frame(gathered(coordinates).double(), self.lower)
        )
        return (self.base.double() @ rotation).to(self.base.dtype)

    def right_inverse(self, rotation: Tensor, check_in_manifold: bool = True) -> Tensor:
        """geotorch would put the whole rotation in `base`, a buffer that DDP need not share.

        Here it holds only the signs of `reachable_signs`, and the parameter holds the rest.
        """
        if rotation.is_meta:  # it has no values to check or to keep
            return torch.zeros_like(rotation)
        signs = reachable_signs(rotation)
        if check_in_manifold:
            super().right_inverse(rotation.to(self.base))
        self.base.copy_(signs.diag())
        return _inverse_cayley(signs[:, None] * rotation.double()).tril(-1).to(rotation.dtype)


def reachable_signs(rotation: Tensor) -> Tensor:
    """A sign for each row, under which no plane turns by nearly 180°, where Cayley's map ends.

    It eliminates the columns of rotation + diag(signs), and each sign makes its pivot at least 1.
    """
    rest, signs = rotation.detach().double(), []
    for _ in range(len(rotation)):
        signs.append(torch.where(rest[0, 0] < 0, -1, 1).to(rest.dtype))
        rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] / (rest[0, 0] + signs[-1])
    return torch.stack(signs)


def reachable(rotation: Tensor) -> Tensor:
    """With those signs, for rows whose own mean nothing. The parameter then holds all of it."""
    return reachable_signs(rotation)[:, None] * rotation


def register_rotation(module: nn.Module, size: int) -> None:
    """Gives the module a random `rotation`, on the CPU and in double precision."""
    default = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)  # geotorch draws in it, and QR has no half precision
    try:
        with torch.device("cpu"):  # so that a seed gives one start everywhere
            manifold: Any = _Rotations((size, size), _cayley).double()
            start = reachable(manifold.sample())
    finally:
        torch.set_default_dtype(default)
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


def _inverse_cayley(rotation: Tensor) -> Tensor:
    """X = 2·(Q + I)⁻¹·(Q − I)."""
    return 2 * torch.linalg.solve(rotation + identity(rotation), rotation - identity(rotation))
