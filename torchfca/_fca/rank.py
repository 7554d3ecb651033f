"""Finds how many components of the channels hold more than rounding error."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._core.checks import warn
from .._core.rounding import looks_like_rounding
from ..errors import InputError, RankWarning

# A principal component counts as rounding noise if quantisation explains this fraction of its
# variance.
_ROUNDING_FRACTION = 0.7
_EXCERPT = 1 << 16
_SINGLE_EPS = torch.finfo(torch.float32).eps

_Fitted = TypeVar("_Fitted")


class Components(NamedTuple):
    """The principal components of standardised channels."""

    centered: Tensor  # (problems, p, entries)
    deviations: Tensor  # (problems, p): of the channels
    offsets: Tensor  # (problems, p): the sizes of their means
    whitening: Tensor  # (problems, components, p)
    spreads: Tensor  # (problems, components): their standard deviations


def numerical_ranks(components: Components, dtype: torch.dtype, steps: Tensor | None) -> Tensor:
    """Each problem's rank, in data of this type. One problem may have quantisation `steps` (p,)."""
    flat, deviations, offsets, whitening, spreads = components
    # Rounding is relative to the values as they were given, with their offsets.
    sizes = (1 + (offsets / deviations).square()).sum(-1, keepdim=True).sqrt()
    resolution = max(4 * torch.finfo(dtype).eps, 64 * torch.finfo(torch.float64).eps)
    is_real = spreads > resolution * sizes
    if steps is not None:
        _check_no_residue(flat[0], deviations[0], offsets[0], steps, dtype)
        is_real[0] &= _is_above_rounding(flat[0], whitening[0], spreads[0] / sizes[0], steps)
    return is_real.long().cumprod(-1).sum(-1)


def _is_above_rounding(flat: Tensor, whitening: Tensor, spreads: Tensor, steps: Tensor) -> Tensor:
    """For each principal component, whether it holds more than the channels' rounding noise."""
    is_above = (whitening * steps).square().sum(-1) / 12 < _ROUNDING_FRACTION
    is_above[0] = True
    # Scaling or filtering float32 data in float64 hides their grid, so faint components get a
    # second test.
    is_faint = is_above & (spreads < 4 * _SINGLE_EPS)
    if is_faint[1:].any():
        excerpt, rows = flat[:, :_EXCERPT], whitening[is_faint]
        is_coarse = (steps > _SINGLE_EPS / 2 * excerpt.abs().mean(-1)).all()
        loudness = (rows.square() @ excerpt.square()).sqrt()
        is_above[is_faint] = ~(is_coarse | looks_like_rounding(rows @ excerpt, loudness))
    return is_above


def _check_no_residue(
    flat: Tensor, deviations: Tensor, offsets: Tensor, steps: Tensor, dtype: torch.dtype
) -> None:
    """Raises an error for a channel that holds only rounding noise, of its own or of the others."""
    eps = torch.finfo(dtype).eps
    is_residue = deviations <= 2 * steps
    is_residue &= steps <= 2 * _SINGLE_EPS * offsets
    is_tiny = deviations <= 4 * eps * (deviations + offsets).max()
    if not (is_residue | is_tiny).any():
        return
    for channel in is_tiny.nonzero().flatten().tolist():
        excerpt = flat[:, :_EXCERPT]
        # A real channel in smaller units would be correlated with the others, or have structure.
        is_alone = (excerpt.corrcoef()[channel].abs() > 0.2).sum() <= 1
        has_few_levels = len(excerpt[channel].unique()) < min(64, excerpt.shape[1] // 8)
        is_noise = looks_like_rounding(excerpt[channel], torch.ones_like(excerpt[0]))
        is_residue[channel] |= is_alone & (is_noise | has_few_levels)
    if is_residue.any():
        raise ConstantChannelError(int(is_residue.nonzero()[0]))


class ConstantChannelError(InputError):
    """Carries the channel's index, so that the command line can name its file."""

    def __init__(self, channel: int, where: str = "") -> None:
        super().__init__(channel, where)
        self.channel = channel

    def __str__(self) -> str:
        return "channel {}{} is constant and holds no source; leave it out".format(*self.args)


def without_constant_channels(
    fit: Callable[[list[int]], _Fitted], channels: int
) -> tuple[_Fitted, list[int]]:
    """Calls `fit` on a list of channels, dropping constant ones.

    Returns its result and the list.
    """
    live = list(range(channels))
    while True:
        try:
            return fit(live), live
        except ConstantChannelError as error:
            del live[error.channel]
            if not live:
                raise InputError("every channel is constant; check the data") from error


def component_count(ranks: Tensor, channels: int, n_components: int | None) -> int:
    wanted, rank = n_components or channels, int(ranks.min())
    if rank >= wanted:
        return wanted
    if rank == 0:
        raise InputError("z varies no more than its rounding does; subtract its offset in float64")
    if ranks.max() > rank:
        raise InputError(
            f"problem {int(ranks.argmin())} has rank {rank}, lower than others in the batch; "
            f"solve it alone, or pass n_components={rank}"
        )
    message = f"the {channels} channels have rank {rank}, so {rank} source(s) come back"
    warn(RankWarning(f"{message}; ask for {rank} component(s) to silence this"))
    return rank
