"""The whitened data that every method sees, and how finely it was rounded."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._core.tensors import cosine_basis, mix
from .._statistics.sampling import thinning_stride
from .._statistics.whitening import Whitened
from ..embeddings import Embedding
from ..errors import InputError

_SAMPLES_FOR_STEP = 2048
_SAMPLES_FOR_NEIGHBOURS = 4096


@dataclass(frozen=True)
class Evidence:
    #: (s, planes, H, W), with H = 1 for signals. Once whitened, single precision is ample.
    white: Tensor
    #: (s, p): the deviation that each channel's rounding adds to each whitened one.
    rounding: Tensor
    #: The user's choice, which replaces a method's own.
    embedding: Embedding | None

    @classmethod
    def gather(
        cls, pieces: Tensor, whitened: Whitened, dtype: torch.dtype, embedding: Embedding | None
    ) -> Evidence:
        """From mixtures (p, pieces, colours, H, W), and their whitening."""
        white = whitened.data[0].float().unflatten(1, pieces.shape[1:3])
        if (colours := white.shape[2]) > 1:
            # Colour planes mostly repeat each other; their sums and differences do not.
            white = mix(cosine_basis(colours, white)[None, None], white)
        rounding = whitened.whitening[0] * _rounding_steps(pieces.flatten(1), dtype) / 12**0.5
        return cls(white.flatten(1, 2), rounding, embedding)

    @property
    def is_signal(self) -> bool:
        return self.white.shape[-2] == 1

    @property
    def looks_independent(self) -> bool:
        """Whether neighbouring entries are unrelated, both in value and in size."""
        entries = self.white.flatten(1)
        pairs = entries.unfold(1, 2, max(entries.shape[1] // _SAMPLES_FOR_NEIGHBOURS, 1))
        pairs = torch.cat([pairs, pairs.abs()]).mT.contiguous()
        first, second = (pairs - pairs.mean(-1, keepdim=True)).unbind(1)
        correlations = (first * second).sum(-1) / first.square().sum(-1)
        return bool(correlations.abs().max() < 4 / math.sqrt(first.shape[1]))

    def coarser(self, factor: int) -> Evidence:
        """Means of `factor` neighbours along each axis."""
        block = (1 if self.is_signal else factor, factor)
        rounding = self.rounding / math.sqrt(math.prod(block))
        return Evidence(avg_pool2d(self.white, block), rounding, self.embedding)

    def embedded(self, embedding: Embedding | None) -> Tensor:
        """(s, planes, N, M)."""
        if embedding is None:
            return self.white
        if embedding.input_dims == (2 if self.is_signal else 1):
            raise InputError(f"the embedding {embedding} does not take this kind of z; drop it")
        if self.is_signal:
            return embedding(self.white.flatten(0, 2)).unflatten(0, self.white.shape[:2])
        return embedding(self.white)


def _rounding_steps(channels: Tensor, dtype: torch.dtype) -> Tensor:
    """The spacing of each channel's values: its grid if it has one, or that of floating point."""
    stride = thinning_stride(channels.shape[1], _SAMPLES_FOR_STEP)
    values = channels[:, ::stride].double().sort().values
    gaps = values.diff()
    floating = torch.finfo(dtype).eps * values.abs().mean(-1)
    distinct = gaps > 4 * floating[:, None]
    smallest = torch.where(distinct, gaps, torch.inf).amin(-1)
    multiples = gaps / smallest[:, None]
    short = distinct & (multiples < 20)
    on_grid = ((multiples - multiples.round()).abs() < 0.1) | ~short
    # A few levels are a square wave's, not a converter's.
    is_dense = short.sum(-1) >= (distinct.sum(-1) // 2).clamp(min=16)
    return torch.where(on_grid.all(-1) & is_dense, smallest, floating)
