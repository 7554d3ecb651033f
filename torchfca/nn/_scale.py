"""The scale, the order and the signs of a layer's outputs, which the mixtures leave open."""

from __future__ import annotations

from typing import Literal, get_args

from torch import Tensor

from .._core.checks import check_choice, warn
from .._core.linalg import greedy_pairing
from .._core.tensors import source_signs
from ..errors import FCAWarning

Scale = Literal["variance", "sum", "blend"]

# A source with less weight than this, summed over the channels, is no part of a weighted mean.
_MIN_BLEND_WEIGHT = 0.02
# The estimate of a weighted mean may have weights this far below 0, and sums this far from 1.
_BLEND_TOLERANCE = 0.05
_SINKHORN_STEPS = 12
# Added to the squared weights, so that a column of zeros can be matched too.
_EMPTY_COLUMN = 1e-300


def check_scale_name(scale: object) -> None:
    check_choice(scale, get_args(Scale), "scale")


def rescaled(unmixing: Tensor, mixing: Tensor, scale: Scale) -> tuple[Tensor, Tensor]:
    """Brings an unmixing (..., s, p) and its mixing (..., p, s) from variance 1 to this scale.

    "sum" divides column k of the mixing A by Σᵢ|Aᵢₖ|. "blend" multiplies it by dₖ, where d = W·1
    solves A·d = 1. A source whose dₖ is near 0, or would make it a negative, is scaled as by "sum".
    """
    if scale == "variance":
        return unmixing, mixing
    column_sums = mixing.abs().sum(-2, keepdim=True)
    column_sums = column_sums.where(column_sums > 0, 1.0)
    unmixing, mixing = unmixing * column_sums.mT, mixing / column_sums
    if scale == "sum":
        return unmixing, mixing
    weights = unmixing.sum(-1)[..., None, :]
    weights = weights.where(weights * source_signs(mixing) > _MIN_BLEND_WEIGHT, 1.0)
    return unmixing / weights.mT, mixing * weights


def unexplained_mean(mean: Tensor, unmixing: Tensor, mixing: Tensor) -> Tensor:
    """mean − A·W·mean: the part of the channels' means (..., p) that no source carries."""
    unmixing, mixing = unmixing.to(mean.dtype), mixing.to(mean.dtype)
    return mean - (mixing @ (unmixing @ mean[..., None]))[..., 0]


def warn_unless_weighted_mean(mixing: Tensor) -> None:
    """Warns if a mixing (p, s) at the scale "blend" is no weighted mean of its sources."""
    has_negative_weight = mixing.min() < -_BLEND_TOLERANCE
    has_wrong_sum = (mixing.sum(1) - 1).abs().max() > _BLEND_TOLERANCE
    if has_negative_weight or has_wrong_sum:
        warn(
            FCAWarning(
                "the mixing is no weighted mean of the sources, so scale='blend' gives outputs of "
                "an arbitrary size; use scale='sum'"
            )
        )


def match_columns(matrix: Tensor) -> Tensor:
    """A distinct column for each row of (..., s, s), where that row has large weights: (..., s).

    Sinkhorn's iteration first makes the squared weights doubly stochastic, so the scales of the
    rows and columns do not matter. The pairs are then taken greedily.
    """
    log_shares = (matrix.detach().double().square().nan_to_num() + _EMPTY_COLUMN).log()
    for _ in range(_SINKHORN_STEPS if matrix.shape[-1] > 2 else 1):  # One settles two columns.
        log_shares = log_shares.log_softmax(-2).log_softmax(-1)
    return greedy_pairing(log_shares).long().argmax(-1)


def channel_order(mixing: Tensor) -> Tensor:
    """The order (..., s) of a mixing's columns that puts the source strongest in channel k at k."""
    return match_columns(mixing[..., : mixing.shape[-1], :])
