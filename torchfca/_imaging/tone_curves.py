"""Tone curves, stored as piecewise linear tables."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import at_least_single
from .._moved import allow_public_names


@dataclass(frozen=True, eq=False)
class Curves:
    """The tone curves that ``separate(z, curves=True)`` found, from stored values to linear light.

    Each channel's curve is piecewise linear, with evenly spaced knots from `low` to `high`. It is
    extrapolated linearly beyond them.
    """

    low: Tensor  # (p,)
    high: Tensor  # (p,)
    light: Tensor  # (p, knots)
    #: The relative standard error of the slopes.
    error: float = 0.0

    def linearized(self, stored: Tensor) -> Tensor:
        """Maps stored values (p, ...) to linear light."""
        return torch.stack([self.to_light(x, channel) for channel, x in enumerate(stored)])

    def restored(self, light: Tensor) -> Tensor:
        """The inverse of `linearized`."""
        return torch.stack([self.to_stored(x, channel) for channel, x in enumerate(light)])

    def to_light(self, stored: Tensor, channel: int) -> Tensor:
        values = at_least_single(stored)
        low, high, table, rises = self._channel_table(channel, like=values)
        position = (values - low).mul_((len(table) - 1) / (high - low))
        below = position.nan_to_num().clamp_(0, len(table) - 2).int()
        slope = _looked_up(rises, below)
        return _looked_up(table, below).addcmul_(position.sub_(below), slope).to(stored.dtype)

    def to_stored(self, light: Tensor, channel: int) -> Tensor:
        values = at_least_single(light).contiguous()
        low, high, table, rises = self._channel_table(channel, like=values)
        below = torch.bucketize(values, table[1:-1].contiguous(), out_int32=True)
        beyond = (values - _looked_up(table, below)).div_(_looked_up(rises, below))
        return beyond.add_(below).mul_((high - low) / (len(table) - 1)).add_(low).to(light.dtype)

    def _channel_table(self, channel: int, like: Tensor) -> list[Tensor]:
        """A channel's table.

        Its increments are taken before the cast, which could round one to 0.
        """
        parts = (self.low, self.high, self.light, self.light.diff())
        return [part[channel].to(like) for part in parts]


def _looked_up(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.flatten()).view(index.shape)


allow_public_names("torchfca", Curves)
