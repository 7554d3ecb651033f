"""The `RandomMixing` layer, which makes training pairs on the device."""

from __future__ import annotations

import math
from typing import Literal, get_args

import torch
from torch import Generator, Tensor, nn

from .._core.checks import check_choice
from .._core.precision import full_precision
from .._core.tensors import at_least_single, cosine_basis, mix, off_diagonal
from .._imaging.degradation import WHITE, Recorder
from .._imaging.jpeg import Jpeg
from ..errors import InputError

MixingKind = Literal["rotation", "blend", "random"]

#: In a blend, a channel's own source has a weight in this range.
OWN_WEIGHT = (0.6, 0.8)
#: The other sources share the rest, in proportions from this range.
OTHER_PROPORTION = (0.5, 1.0)
_SMALLEST_GAIN = 0.4


class RandomMixing(nn.Module):
    r"""Mixes each sample of clean sources with a matrix of its own, as a camera would save it.

    .. math:: z = \mathrm{JPEG}(\mathrm{round}(255\,A x + \sigma n)) / 255, \qquad n \sim N(0, 1)

    Signals are not rounded, and with neither noise nor JPEG the mixtures are exact. Blended images
    are clipped to the range from 0 to 1; the other kinds leave that range. It mixes in `eval()`
    too, and never waits for the device.

    Args:
        kind: "blend" gives weighted means, in which channel k holds 60 to 80% of source k.
            "rotation" is the paper's fixed rotation, and "random" a matrix with random singular
            vectors and a condition number of 2.5.
        noise: σ, the standard deviation of white noise, in 255ths.
        jpeg: a quality from 1 to 100, for grey or RGB images.

    Shape:
        - Input: ``(B, s, T)``, ``(B, s, H, W)`` or ``(B, s, C, H, W)``, from 0 to 1.
        - Output: the mixtures, of the same shape, and the mixing ``(B, s, s)``.

    >>> mixtures, mixing = RandomMixing("blend", noise=2, jpeg=90)(torch.rand(8, 2, 3, 32, 32))
    >>> mixtures.shape, mixing.shape
    (torch.Size([8, 2, 3, 32, 32]), torch.Size([8, 2, 2]))
    """

    def __init__(
        self, kind: MixingKind = "blend", *, noise: float = 0.0, jpeg: int | None = None
    ) -> None:
        super().__init__()
        check_choice(kind, get_args(MixingKind), "kind")
        Recorder(noise, jpeg).check()
        self.kind = kind
        self.noise = noise
        self.jpeg = None if jpeg is None else Jpeg(jpeg)

    def forward(
        self, sources: Tensor, *, generator: Generator | None = None
    ) -> tuple[Tensor, Tensor]:
        self._check(sources)
        clean = at_least_single(sources)
        with full_precision(clean.device):
            mixing = self._draw(clean, generator).to(clean.dtype)
            mixtures = mix(mixing, clean)
            if self.noise:
                noise = torch.empty_like(mixtures).normal_(generator=generator)
                mixtures = mixtures.add(noise, alpha=self.noise / WHITE)
            if clean.ndim > 3 and (self.noise or self.jpeg):
                levels = self._stored(WHITE * mixtures)
                mixtures = (self._stored(self.jpeg(levels)) if self.jpeg else levels) / WHITE
        return mixtures.to(sources.dtype), mixing.to(sources.dtype)

    def extra_repr(self) -> str:
        return f"{self.kind!r}, noise={self.noise}"

    def _stored(self, levels: Tensor) -> Tensor:
        return (levels.clamp(0, WHITE) if self.kind == "blend" else levels).round()

    def _draw(self, sources: Tensor, generator: Generator | None) -> Tensor:
        batch, count = sources.shape[:2]
        draws = sources.new_empty(2, batch, count, count, dtype=torch.float64)
        if self.kind == "rotation":
            return rotation(count, draws).repeat(batch, 1, 1)
        if self.kind == "random":
            gaussian = draws.normal_(generator=generator)
            # With GGᵀ = LLᵀ, L⁻¹G is orthogonal and uniformly distributed. QR would wait.
            root = torch.linalg.cholesky_ex(gaussian @ gaussian.mT).L
            left, right = torch.linalg.solve_triangular(root, gaussian, upper=False)
            gains = torch.linspace(1, _SMALLEST_GAIN, count, dtype=left.dtype, device=left.device)
            return left * gains @ right
        own = draws.new_empty(batch, count).uniform_(*OWN_WEIGHT, generator=generator)
        others = off_diagonal(
            draws.new_empty(draws.shape[1:]).uniform_(*OTHER_PROPORTION, generator=generator)
        )
        return own.diag_embed() + others * ((1 - own) / others.sum(2))[..., None]

    def _check(self, sources: Tensor) -> None:
        if not (sources.is_floating_point() and 3 <= sources.ndim <= 5 and sources.shape[1] > 1):
            raise InputError(
                f"the sources are {sources.dtype} of shape {tuple(sources.shape)}; give floats "
                "from 0 to 1, as (B, s, T) or (B, s, [C], H, W) with at least 2 sources"
            )
        colours = sources.shape[2] if sources.ndim == 5 else 1
        if self.jpeg and (sources.ndim == 3 or colours not in (1, 3)):
            raise InputError(
                f"jpeg is for grey or RGB images, not the shape {tuple(sources.shape)}; drop it"
            )


def rotation(count: int, like: Tensor) -> Tensor:
    """The paper's rotation by 45°, or for more sources the inverse cosine transform."""
    if count > 2:
        return cosine_basis(count, like).T
    ones = like.new_ones(2, 2)
    return (ones - 2 * ones.tril(-1)) / math.sqrt(2)
