"""Free whitening, which is the paper's Algorithm 1.

It centres the channels and makes them uncorrelated, with entries of variance 1. Unlike the paper,
it also finds their rank, and allows for their quantisation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_count, warn
from .._core.linalg import eigh
from .._core.rounding import looks_like_rounding
from .._core.tensors import diagonal, identity, in_double, inner_products, mix, real_view
from ..errors import InputError, RankWarning

# Below this ratio of eigenvalues, a covariance has lost too many digits, and the SVD is used.
_ILL_CONDITIONED = 1e-9
# A principal component counts as rounding noise if quantisation explains this fraction of its
# variance.
_ROUNDING_FRACTION = 0.7
_EXCERPT = 1 << 16
_PIECE = 1 << 13
_SINGLE_EPS = torch.finfo(torch.float32).eps

_Fitted = TypeVar("_Fitted")


class Whitened(NamedTuple):
    data: Tensor  # (problems, s, planes, N, M), in double precision
    whitening: Tensor  # (problems, s, p)
    coloring: Tensor  # (problems, p, s), its inverse


def matrix_mean(x: Tensor, self_adjoint: bool) -> Tensor:
    """(..., N, M) -> (...): the normalised trace if self-adjoint, or else the mean entry."""
    entries = diagonal(x).unsqueeze(-2) if self_adjoint else x
    # The backward pass of `sum` is faster than that of `mean`, which divides every entry.
    return entries.sum((-2, -1)) / (entries.shape[-2] * entries.shape[-1])


def subtract_mean(x: Tensor, mean: Tensor, self_adjoint: bool) -> Tensor:
    shift = -mean[..., None, None]
    return x + (shift * identity(x) if self_adjoint else shift)


def center(x: Tensor, self_adjoint: bool) -> Tensor:
    return subtract_mean(x, matrix_mean(x, self_adjoint), self_adjoint)


def whiten(
    matrices: Tensor,
    n_components: int | float | None,
    self_adjoint: bool = False,
    steps: Tensor | None = None,
) -> Whitened:
    """Whitens (problems, p, planes, N, M). The planes of a problem share one mixing.

    Channels are standardised before the principal components are kept, so their units do not
    matter. For a single problem, the quantisation `steps` (p,) are used to drop components that
    hold only rounding noise.
    """
    channels = matrices.shape[1]
    is_fraction = isinstance(n_components, float | np.floating) and 0 < n_components < 1
    if n_components is not None and not is_fraction:
        check_count(n_components, "n_components, unless a fraction below 1,", most=channels)
    precise = in_double(matrices)
    means = matrix_mean(precise, self_adjoint)
    centered = subtract_mean(precise, means, self_adjoint)
    flat = centered.flatten(2)

    deviations, axes, spreads = _principal_axes(flat, means.abs().amax(-1))
    whitening = (axes / spreads[:, None] / deviations[..., None]).mT
    coloring = axes * spreads[:, None] * deviations[..., None]
    # Rounding is relative to the values as they were given, with their offsets.
    sizes = (1 + (means.abs().amax(-1) / deviations).square()).sum(-1, keepdim=True).sqrt()
    resolution = max(4 * torch.finfo(matrices.dtype).eps, 64 * torch.finfo(torch.float64).eps)
    is_real = spreads > resolution * sizes
    if steps is not None:
        _check_no_residue(flat[0], deviations[0], means[0].abs().amax(-1), steps, matrices.dtype)
        is_real[0] &= _is_above_rounding(flat[0], whitening[0], spreads[0] / sizes[0], steps)
    ranks = is_real.long().cumprod(-1).sum(-1)
    if is_fraction and n_components is not None:
        variances = coloring.square().sum(1).cumsum(-1) / deviations.square().sum(-1, keepdim=True)
        n_components = min(
            int((variances < n_components).sum(-1).max()) + 1, max(int(ranks.min()), 1)
        )
    count = _component_count(ranks, channels, None if n_components is None else int(n_components))
    return Whitened(
        mix(whitening[:, :count], centered), whitening[:, :count], coloring[..., :count]
    )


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


def _principal_axes(flat: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's standard deviation, and the PCA of the standardised channels.

    The PCA is returned as its axes and their standard deviations, the largest first.
    """
    channels, entries = flat.shape[1:]
    if channels <= entries:
        covariance = inner_products(flat, flat) / entries
        deviations = _checked(diagonal(covariance).sqrt(), offsets)
        variances, axes = eigh(covariance / deviations[:, None] / deviations[..., None])
        if (variances[:, 0] > _ILL_CONDITIONED * variances[:, -1]).all():
            return deviations, axes.flip(-1), variances.flip(-1).sqrt()
    lengths = flat.norm(dim=-1)
    deviations = _checked(lengths / entries**0.5, offsets)
    # The QR factors of the pieces have the same singular values and vectors, in far less memory.
    pieces = real_view(flat).split(max(_PIECE, 4 * channels), -1)
    factors = [torch.linalg.qr((piece / lengths[..., None]).mT, mode="r").R for piece in pieces]
    axes, spreads, _ = torch.linalg.svd(torch.cat(factors, -2).mT, full_matrices=False)
    return deviations, axes, spreads


def _checked(deviations: Tensor, offsets: Tensor) -> Tensor:
    constant = deviations <= 64 * torch.finfo(deviations.dtype).eps * offsets
    if (~constant & (deviations < torch.inf)).all():
        return deviations
    if not deviations.isfinite().all():
        raise InputError("z has values too large to square; scale it down")
    problem, channel = constant.nonzero()[0].tolist()
    raise ConstantChannelError(channel, f" of problem {problem}" if len(constant) > 1 else "")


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


def _component_count(ranks: Tensor, channels: int, n_components: int | None) -> int:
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


def standard_form(whitened: Whitened, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """(mixing, unmixing) from weights on whitened channels, sorted by contrast and with fixed
    signs.
    """
    weights = weights.double().take_along_dim(values.argsort(stable=True)[..., None], dim=-2)
    weights = weights / weights.norm(dim=-1, keepdim=True)
    mixing = whitened.coloring @ torch.linalg.inv(weights)
    signs = source_signs(mixing / whitened.coloring.norm(dim=-1, keepdim=True))
    return mixing * signs, signs.mT * weights @ whitened.whitening


def source_signs(mixing: Tensor) -> Tensor:
    """The sign of the largest weight in each column of a mixing: (..., p, s) -> (..., 1, s)."""
    return mixing.gather(-2, mixing.abs().argmax(-2, keepdim=True)).sign()
