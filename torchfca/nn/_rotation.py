"""geotorch's orthogonal matrices, made to work on any device and in any precision.

A rotation is diag(signs)·Cayley(X − Xᵀ), where X is the part of the parameter below its diagonal.
The rest of the parameter gets no gradient, and holds two facts that must follow the weights through
state dicts and DDP:

- Until the rotation is set or trained, the entries above the diagonal mirror those below it.
- Once it has been set, those entries are 0, and the diagonal holds the signs.
"""

from __future__ import annotations

from typing import Any

import geotorch
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._core.tensors import diagonal, identity
from ._base import PreciseBuffers

# Weight decay shrinks the signs on the diagonal. Below this size, their copy in `base` is used.
_MIN_SIGN = 0.5


class _Rotations(geotorch.Stiefel, PreciseBuffers):
    base: Tensor
    triv: Any

    def forward(self, coordinates: Tensor) -> Tensor:
        # This runs in double precision, which TF32 does not affect. FSDP also casts the parameter
        # but not the base.
        coordinates = gathered(coordinates).double()
        rotation: Tensor = self.triv(geotorch.Skew.frame(coordinates, self.lower))
        return (self._base(coordinates.detach()) @ rotation).to(self.base.dtype)

    def _base(self, coordinates: Tensor) -> Tensor:
        """The signs from the parameter, or `base` if the parameter holds none."""
        signs = diagonal(coordinates)
        has_signs = (signs.abs() > _MIN_SIGN).all() & (coordinates.triu(1) == 0).all()
        return signs.sign().diag_embed().where(has_signs, self.base.double())

    def right_inverse(self, rotation: Tensor, check_in_manifold: bool = True) -> Tensor:
        """Returns the parameter for a rotation, with its signs, which it also stores in `base`.

        geotorch would store the whole rotation in `base`, which is a buffer that DDP may not
        synchronise.
        """
        if rotation.is_meta:  # it has no values to check or to keep
            return torch.zeros_like(rotation)
        signs = reachable_signs(rotation)
        if check_in_manifold:
            super().right_inverse(rotation.to(self.base))
        self.base.copy_(signs.diag())
        below_diagonal = _inverse_cayley(signs[:, None] * rotation.double()).tril(-1)
        return (below_diagonal + signs.diag()).to(rotation.dtype)


def as_untrained(coordinates: Tensor) -> Tensor:
    """The parameter of the same rotation, marked as a start. The rotation must be `reachable`."""
    below_diagonal = coordinates.tril(-1)
    return below_diagonal + below_diagonal.T


def is_untrained(coordinates: Tensor) -> Tensor:
    coordinates = gathered(coordinates).detach()
    return (coordinates == as_untrained(coordinates)).all()


def reachable_signs(rotation: Tensor) -> Tensor:
    """Row signs that keep a rotation away from the 180° singularity of the Cayley transform.

    They come from Gaussian elimination of rotation + diag(signs). Each makes its pivot at least 1
    in magnitude.
    """
    rest, signs = rotation.detach().double(), []
    for _ in range(len(rotation)):
        signs.append(torch.where(rest[0, 0] < 0, -1, 1).to(rest.dtype))
        rest = rest[1:, 1:] - rest[1:, :1] * rest[:1, 1:] / (rest[0, 0] + signs[-1])
    return torch.stack(signs)


def reachable(rotation: Tensor) -> Tensor:
    """Flips rows of a rotation by `reachable_signs`, for use where their signs do not matter."""
    return reachable_signs(rotation)[:, None] * rotation


def register_rotation(module: nn.Module, size: int) -> None:
    """Gives the module a random `rotation`, on the CPU and in double precision."""
    default = torch.get_default_dtype()
    # geotorch draws in the default type, and QR does not support half precision.
    torch.set_default_dtype(torch.float32)
    try:
        with torch.device("cpu"):  # A seed then gives the same start on every device.
            manifold: Any = _Rotations((size, size), _cayley).double()
            start = reachable(manifold.sample())
    finally:
        torch.set_default_dtype(default)
    module.register_parameter("rotation", nn.Parameter(start))
    parametrize.register_parametrization(module, "rotation", manifold, unsafe=True)


def gathered(parameter: Tensor) -> Tensor:
    """The full parameter. Outside the forward pass, FSDP leaves it in shards."""
    return parameter.full_tensor() if hasattr(parameter, "full_tensor") else parameter


def nearest_rotation(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix.double())
    return left @ right


def _cayley(skew: Tensor) -> Tensor:
    """The Cayley transform.

    geotorch's own maps wait for the GPU, to check for errors or read a norm.
    """
    half = skew / 2
    return torch.linalg.solve_ex(identity(half) - half, identity(half) + half).result


def _inverse_cayley(rotation: Tensor) -> Tensor:
    """X = 2·(Q + I)⁻¹·(Q − I)."""
    return 2 * torch.linalg.solve(rotation + identity(rotation), rotation - identity(rotation))
