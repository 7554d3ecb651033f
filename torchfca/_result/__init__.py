"""What `factorize` and `separate` return. Users' pickles name this module."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_count, check_finite
from .._core.tensors import mix
from .._statistics.whitening import Whitened
from ..errors import InputError


@dataclass(frozen=True, eq=False)
class Result:
    """An unmixing of p channels into s sources, most structured first.

    In each column of `mixing`, the weight that is largest against its channel's scale is positive.
    """

    #: Shaped like the mixtures, with s in place of p. They keep their means.
    sources: Tensor = field(repr=False)
    #: (..., p, s), with ``z ≈ mixing @ sources``.
    mixing: Tensor
    #: (..., s, p); applies to the mixtures as they were given.
    unmixing: Tensor = field(repr=False)
    #: A bool; for a batch, a tensor with one for each problem.
    converged: bool | Tensor
    method: str
    n_iter: int
    #: The expected `unmixing_error`, from `separate`.
    error_estimate: float | None = None

    def apply(self, z: Any) -> Tensor:
        """The sources of new mixtures from the same channels, of any length or size."""
        mixtures = as_float_tensor(z, "z")
        expected = self.mixing.shape[:-1]
        if mixtures.shape[: len(expected)] != expected or mixtures.ndim == len(expected):
            raise InputError(
                f"z has shape {tuple(mixtures.shape)}, but this result needs one that starts with "
                f"{tuple(expected)}; put the same channels first, in the same order"
            )
        check_finite(mixtures, "z")
        return mix(self.unmixing.to(mixtures.device), mixtures)

    def rebuild(self, z: Any = None, *, without: Iterable[int] = ()) -> Tensor:
        """The mixtures, or new ones `z`, without the sources at these indices."""
        sources = self.sources if z is None else self.apply(z)
        return mix(leave_out(self.mixing, without).to(sources.device), sources)


def leave_out(mixing: Tensor, sources: Iterable[int]) -> Tensor:
    kept, count = mixing.clone(), mixing.shape[-1]
    for source in sources:
        check_count(source, "a source's index", least=-count, most=count - 1)
        kept[..., source] = 0
    return kept


def standard_form(whitened: Whitened, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """(mixing, unmixing) for weights on whitened channels, by rising contrast, with fixed signs."""
    weights = weights.double().take_along_dim(values.argsort(stable=True)[..., None], dim=-2)
    weights = weights / weights.norm(dim=-1, keepdim=True)
    mixing = whitened.coloring @ torch.linalg.inv(weights)
    signs = source_signs(mixing / whitened.coloring.norm(dim=-1, keepdim=True))
    return mixing * signs, signs.mT * weights @ whitened.whitening


def source_signs(mixing: Tensor) -> Tensor:
    """(..., p, s) into standardised channels -> (..., 1, s): of each column's largest weight."""
    return mixing.gather(-2, mixing.abs().argmax(-2, keepdim=True)).sign()
