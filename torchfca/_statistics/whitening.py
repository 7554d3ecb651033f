"""Free whitening: centre the channels, then make them uncorrelated, with entries of variance 1."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.checks import check_count
from .._core.tensors import diagonal, identity, in_double, inner_products, mix, real_view
from ..errors import InputError, RankWarning

# Below this ratio of variances, a covariance has squared away too many digits.
_ILL_CONDITIONED = 1e-9


class Whitened(NamedTuple):
    data: Tensor  # (problems, s, planes, N, M), in double precision
    whitening: Tensor  # (problems, s, p)
    coloring: Tensor  # (problems, p, s), its inverse


def matrix_mean(x: Tensor, self_adjoint: bool) -> Tensor:
    """(..., N, M) -> (...): the normalised trace if self-adjoint, or else the mean entry."""
    entries = diagonal(x).unsqueeze(-2) if self_adjoint else x
    # Not `mean`, whose backward pass divides every entry.
    return entries.sum((-2, -1)) / (entries.shape[-2] * entries.shape[-1])


def subtract_mean(x: Tensor, mean: Tensor, self_adjoint: bool) -> Tensor:
    shift = -mean[..., None, None]
    return x + (shift * identity(x) if self_adjoint else shift)


def center(x: Tensor, self_adjoint: bool) -> Tensor:
    return subtract_mean(x, matrix_mean(x, self_adjoint), self_adjoint)


def whiten(matrices: Tensor, n_components: int | None, self_adjoint: bool = False) -> Whitened:
    """Whitens (problems, p, planes, N, M); the planes of a problem share one mixing.

    Channels are standardised before the principal ones are kept, so their units do not matter.
    """
    channels = matrices.shape[1]
    if n_components is not None:
        check_count(n_components, "n_components", most=channels)
    precise = in_double(matrices)
    means = matrix_mean(precise, self_adjoint)
    centered = subtract_mean(precise, means, self_adjoint)
    flat = centered.flatten(2)

    deviations, axes, spreads = _principal_axes(flat, means.abs().amax(-1))
    # Rounding is relative to the values as they were given, with their offsets.
    offsets = means.abs().amax(-1) / deviations
    resolution = max(4 * torch.finfo(matrices.dtype).eps, 64 * torch.finfo(torch.float64).eps)
    noise = resolution * (1 + offsets.square()).sum(-1, keepdim=True).sqrt()
    count = _component_count((spreads > noise).sum(-1), channels, n_components)

    axes, spreads = axes[..., :count], spreads[:, None, :count]
    whitening = (axes / spreads / deviations[..., None]).mT
    return Whitened(mix(whitening, centered), whitening, axes * spreads * deviations[..., None])


def _principal_axes(flat: Tensor, offsets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each channel's deviation, and the axes and spreads of the standardised ones, widest first."""
    channels, entries = flat.shape[1:]
    if channels <= entries:
        covariance = inner_products(flat, flat) / entries
        deviations = _checked(diagonal(covariance).sqrt(), offsets)
        variances, axes = torch.linalg.eigh(
            covariance / deviations[:, None] / deviations[..., None]
        )
        if (variances[:, 0] > _ILL_CONDITIONED * variances[:, -1]).all():
            return deviations, axes.flip(-1), variances.flip(-1).sqrt()
    lengths = flat.norm(dim=-1)
    deviations = _checked(lengths / entries**0.5, offsets)
    axes, spreads, _ = torch.linalg.svd(real_view(flat) / lengths[..., None], full_matrices=False)
    return deviations, axes, spreads


def _checked(deviations: Tensor, offsets: Tensor) -> Tensor:
    if not deviations.isfinite().all():
        raise InputError("z has values too large to square; scale it down")
    constant = deviations <= 64 * torch.finfo(deviations.dtype).eps * offsets
    if constant.any():
        problem, channel = constant.nonzero()[0].tolist()
        raise ConstantChannelError(channel, f" of problem {problem}" if len(constant) > 1 else "")
    return deviations


class ConstantChannelError(InputError):
    """Carries the channel's index, so that the command line can name its file."""

    def __init__(self, channel: int, where: str = "") -> None:
        super().__init__(channel, where)
        self.channel = channel

    def __str__(self) -> str:
        return "channel {}{} is constant and holds no source; leave it out".format(*self.args)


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
    warnings.warn(
        f"the {channels} channels have rank {rank}, so {rank} source(s) come back; "
        f"ask for {rank} component(s) to silence this",
        RankWarning,
        stacklevel=4,
    )
    return rank


def cholesky_whitening(covariance: Tensor, ridge: Tensor | float) -> tuple[Tensor, Tensor]:
    """(whitening, coloring). Unlike that of eigenvectors, its gradient is smooth on white input."""
    root = torch.linalg.cholesky_ex(covariance + ridge * identity(covariance)).L
    return torch.linalg.solve_triangular(root, identity(root), upper=False), root
