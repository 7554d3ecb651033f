"""The result of `factorize` and `separate`. Older pickles name this module, so it must stay."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ._core.checks import as_masked_tensor, check_count, check_finite
from ._core.tensors import at_least_single, mix
from ._imaging.blur import Blur
from ._imaging.optics import Optics
from ._imaging.tone_curves import Curves
from ._moved import allow_public_names
from .errors import InputError


@dataclass(frozen=True, eq=False)
class Result:
    """An unmixing of p channels into s sources, most structured first.

    In each column of `mixing`, the weight that is largest against its channel's scale is positive.
    For a batch, every tensor has a leading axis, and `curves` and `blur` are lists.

    Attributes:
        sources: shaped like the mixtures z, with s in place of p. They keep their means.
        mixing: ``(..., p, s)``, with ``z ≈ mixing @ sources``.
        unmixing: ``(..., s, p)``, with ``sources = unmixing @ z``.
        converged: a bool, or for a batch a tensor with one for each problem.
        method: the name of the method or contrast. For a batch, it lists all that ran.
        n_iter: the number of its iterations.
        error_estimate: the expected `unmixing_error`. Only `separate` gives it.
        source_errors: ``(s,)``, the expected fraction of each source that comes from the others.
        mask: True where a sample was fitted, or None if all were.
        motion: ``(p, 2, 3)`` from ``align=True``. It maps (row, column, 1) of the first image.
        curves: the `Curves` that ``curves=True`` found, or None.
        blur: the `Blur` that ``blur=True`` found, or None.

    >>> from torchfca import factorize
    >>> z = torch.rand(2, 30, 40).cumsum(2)
    >>> result = factorize(z)
    >>> result.apply(z).shape, torch.allclose(result.rebuild(), z, atol=1e-3)
    (torch.Size([2, 30, 40]), True)
    """

    sources: Tensor = field(repr=False)
    mixing: Tensor
    unmixing: Tensor = field(repr=False)
    converged: bool | Tensor
    method: str
    n_iter: int
    error_estimate: float | Tensor | None = None
    source_errors: Tensor | None = field(default=None, repr=False)
    mask: Tensor | None = field(default=None, repr=False)
    motion: Tensor | None = field(default=None, repr=False)
    curves: Curves | list[Curves | None] | None = field(default=None, repr=False)
    blur: Blur | list[Blur | None] | None = field(default=None, repr=False)

    def apply(self, z: Any) -> Tensor:
        """The sources of new mixtures from the same channels, of any length or size.

        If the fit had a mask, z may hold NaN, and the sources then do in the same places.
        """
        return self._unmix(self._check_input(z))

    def rebuild(
        self, z: Any = None, *, without: Iterable[int] = (), keep_residual: bool = False
    ) -> Tensor:
        """The mixtures, or new ones `z`, without the sources at these indices.

        With `keep_residual`, those sources are taken away and nothing else changes: the channels
        keep their means, and what the sources do not explain.
        """
        mixtures = None if z is None else self._check_input(z)
        sources = self.sources if mixtures is None else self._unmix(mixtures)
        kept = leave_out(self.mixing, without)
        if not keep_residual:
            return self._mix(kept, sources)
        if mixtures is None:
            if self.mixing.shape[-1] < self.mixing.shape[-2] or self.motion is not None:
                raise InputError("the result does not hold the residual; pass the mixtures as z")
            mixtures = self._mix(self.mixing, sources)
        unwanted = mix((self.mixing - kept).to(sources.device), sources)
        samples = tuple(range(self.mixing.ndim - 1, sources.ndim))
        is_known = unwanted.isfinite()
        means = at_least_single(unwanted.where(is_known, 0)).sum(samples, True)
        unwanted = unwanted - (means / is_known.sum(samples, True)).to(unwanted.dtype)
        return self._through_optics(Optics.without, unwanted, mixtures)

    def _through_optics(self, action: Callable[..., Tensor], *channels: Tensor) -> Tensor:
        """Applies a method of `Optics`. In a batch, each problem has its own."""
        parts: list[Any] = [self.motion, self.curves, self.blur]
        if self.mixing.ndim == 2 or all(part is None for part in parts):
            return action(Optics(*parts), *channels)
        each = map(Optics, *([None] * len(self.mixing) if x is None else x for x in parts))
        return torch.stack(list(map(action, each, *channels)))

    def _check_input(self, z: Any) -> Tensor:
        mixtures, missing = as_masked_tensor(z, "z")
        expected = self.mixing.shape[:-1]
        if mixtures.shape[: len(expected)] != expected or mixtures.ndim == len(expected):
            raise InputError(
                f"z has shape {tuple(mixtures.shape)}, but this result needs one that starts with "
                f"{tuple(expected)}; put the same channels first, in the same order"
            )
        if (self.motion is not None or self.blur is not None) and mixtures.ndim < len(expected) + 2:
            raise InputError("this result aligns or filters images, so z must have shape (p, H, W)")
        if self.mask is None and missing is None:
            check_finite(mixtures, "z")
        return mixtures

    def _unmix(self, mixtures: Tensor) -> Tensor:
        return mix(
            self.unmixing.to(mixtures.device), self._through_optics(Optics.corrected, mixtures)
        )

    def _mix(self, mixing: Tensor, sources: Tensor) -> Tensor:
        """Mixes sources into channels, and restores each channel's own frame and tones."""
        return self._through_optics(Optics.restored, mix(mixing.to(sources.device), sources))


def leave_out(mixing: Tensor, sources: Iterable[int]) -> Tensor:
    kept, count = mixing.clone(), mixing.shape[-1]
    for source in sources:
        check_count(source, "a source's index", least=-count, most=count - 1)
        kept[..., source] = 0
    return kept


allow_public_names("torchfca", Result)
