"""How an evaluation prepares its images and mixes them."""

from __future__ import annotations

from typing import NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._core.checks import check_choice, check_count
from .._io.demo_data import ROTATION, random_mixing
from ..errors import InputError
from ..nn._random_mixing import OTHER_PROPORTION, OWN_WEIGHT, MixingKind, rotation

_MIN_SIZE, _MAX_SIZE = 4, 16_384


class Protocol(NamedTuple):
    mixing: MixingKind = "rotation"
    n_sources: int = 2
    color: bool = False
    size: int | None = None

    def check(self) -> None:
        check_choice(self.mixing, get_args(MixingKind), "mixing")
        check_count(self.n_sources, "n_sources", least=2)
        if not isinstance(self.color, bool):
            raise InputError(f"color must be True or False, not {self.color!r:.60}")
        if self.size is not None:
            check_count(self.size, "size", least=_MIN_SIZE, most=_MAX_SIZE)

    def draw_mixing(self, generator: np.random.Generator) -> Tensor:
        count = self.n_sources
        if self.mixing == "rotation":
            return rotation(count, ROTATION)
        if self.mixing == "random":
            seed = int(generator.integers(1 << 62))
            return random_mixing(count, count, torch.Generator().manual_seed(seed))
        own = generator.uniform(*OWN_WEIGHT, count)
        others = generator.uniform(*OTHER_PROPORTION, (count, count)) * (1 - np.eye(count))
        others *= ((1 - own) / others.sum(1))[:, None]
        return torch.from_numpy(np.diag(own) + others)

    def resized(self, image: Tensor) -> Tensor:
        """The central square of an image ([3], H, W) at the protocol's size, if it has one."""
        if self.size is None:
            return image
        height, width = image.shape[-2:]
        side = min(height, width)
        square = image.narrow(-2, (height - side) // 2, side).narrow(-1, (width - side) // 2, side)
        planes = square.reshape(1, -1, side, side).double()
        resized = interpolate(planes, (self.size, self.size), mode="bicubic", antialias=True)
        return resized.view(*image.shape[:-2], self.size, self.size)
