"""Free whitening, which is the paper's Algorithm 1.

It centres the channels and makes them uncorrelated, with entries of variance 1. Unlike the paper,
it keeps only the components that `rank` finds to hold more than rounding error.
"""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.linalg import eigh
from .._core.rounding import rounding_steps
from .._core.tensors import (
    at_least_single,
    diagonal,
    identity,
    in_double,
    inner_products,
    mix,
    real_view,
    source_signs,
)
from ..errors import InputError, RankWarning
from . import rank
from .rank import ConstantChannelError

# Below this ratio of eigenvalues, a covariance has lost too many digits, and the SVD is used.
_ILL_CONDITIONED = 1e-9
_PIECE = 1 << 13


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
    is_fraction = check_components(n_components, channels)
    precise = in_double(matrices)
    means = matrix_mean(precise, self_adjoint)
    centered = subtract_mean(precise, means, self_adjoint)
    flat = centered.flatten(2)

    deviations, axes, spreads = _principal_axes(flat, means.abs().amax(-1))
    whitening = (axes / spreads[:, None] / deviations[..., None]).mT
    coloring = axes * spreads[:, None] * deviations[..., None]
    components = rank.Components(flat, deviations, means.abs().amax(-1), whitening, spreads)
    ranks = rank.numerical_ranks(components, matrices.dtype, steps)
    if is_fraction and n_components is not None:
        variances = coloring.square().sum(1).cumsum(-1) / deviations.square().sum(-1, keepdim=True)
        n_components = min(
            int((variances < n_components).sum(-1).max()) + 1, max(int(ranks.min()), 1)
        )
    count = rank.component_count(
        ranks, channels, None if n_components is None else int(n_components)
    )
    return Whitened(
        mix(whitening[:, :count], centered), whitening[:, :count], coloring[..., :count]
    )


def check_components(n_components: int | float | None, channels: int) -> bool:
    """Refuses an impossible number, and tells whether it is a fraction of the variance."""
    is_fraction = isinstance(n_components, float | np.floating) and bool(0 < n_components < 1)
    if n_components is not None and not is_fraction:
        check_count(n_components, "n_components, unless a fraction below 1,", most=channels)
    return is_fraction


def signal_rank(channels: Tensor) -> int:
    """How many signals above their rounding the channels (p, n) hold. None may be constant."""
    if len(channels) < 2:
        return len(channels)
    precise = at_least_single(channels)
    steps = rounding_steps(precise, channels.dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RankWarning)
        return whiten(precise[None, :, None, None], None, steps=steps).data.shape[1]


def _principal_axes(flat: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's standard deviation, and the PCA of the standardised channels.

    The PCA is returned as its axes and their standard deviations, the largest first.
    """
    channels, entries = flat.shape[1:]
    if channels <= entries:
        covariance = inner_products(flat, flat) / entries
        deviations = _check_deviations(diagonal(covariance).sqrt(), offsets)
        variances, axes = eigh(covariance / deviations[:, None] / deviations[..., None])
        if (variances[:, 0] > _ILL_CONDITIONED * variances[:, -1]).all():
            return deviations, axes.flip(-1), variances.flip(-1).sqrt()
    lengths = flat.norm(dim=-1)
    deviations = _check_deviations(lengths / entries**0.5, offsets)
    # The QR factors of the pieces have the same singular values and vectors, in far less memory.
    pieces = real_view(flat).split(max(_PIECE, 4 * channels), -1)
    factors = [torch.linalg.qr((piece / lengths[..., None]).mT, mode="r").R for piece in pieces]
    axes, spreads, _ = torch.linalg.svd(torch.cat(factors, -2).mT, full_matrices=False)
    return deviations, axes, spreads


def _check_deviations(deviations: Tensor, offsets: Tensor) -> Tensor:
    constant = deviations <= 64 * torch.finfo(deviations.dtype).eps * offsets
    if (~constant & (deviations < torch.inf)).all():
        return deviations
    if not deviations.isfinite().all():
        raise InputError("z has values too large to square; scale it down")
    problem, channel = constant.nonzero()[0].tolist()
    raise ConstantChannelError(channel, f" of problem {problem}" if len(constant) > 1 else "")


def standard_form(whitened: Whitened, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """(mixing, unmixing) from weights on white channels, sorted and with fixed signs."""
    weights = weights.double().take_along_dim(values.argsort(stable=True)[..., None], dim=-2)
    weights = weights / weights.norm(dim=-1, keepdim=True)
    mixing = whitened.coloring @ torch.linalg.inv(weights)
    signs = source_signs(mixing / whitened.coloring.norm(dim=-1, keepdim=True))
    return mixing * signs, signs.mT * weights @ whitened.whitening
