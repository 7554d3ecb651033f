"""The whitened data that every method sees."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import cosine_basis, mix
from .._statistics.bandwidth import oversampling
from .._statistics.pyramid import Level
from .._statistics.sampling import SIGNAL_PIECE
from ..embeddings import Embedding
from ..errors import InputError

_SAMPLES_FOR_NEIGHBOURS = 4096
# A statistic within this many standard errors of 0 is chance.
_CHANCE = 4
# A blank stretch is flat over a block of this shape, in a signal and in an image.
_SIGNAL_BLOCK, _IMAGE_BLOCK = (1, 32), (8, 8)
# Where a smaller share of the blocks may be flat, they are not looked for.
_RARE = 0.01
_EXCERPT_ENTRIES = 1 << 21
#: Beyond this many steps, a fit mostly turns sources that cannot be told apart.
USUAL_STEPS = 60
#: Whitened samples that differ by less than this are equal, but for single-precision rounding.
EQUAL = 1e-6


@dataclass(frozen=True)
class Evidence:
    #: (s, planes, H, W), with H = 1 for signals. Once whitened, single precision is ample.
    white: Tensor
    #: (s, p): the deviation that each channel's rounding adds to each whitened one.
    rounding: Tensor
    #: The user's choice, which replaces a method's own.
    embedding: Embedding | None = None
    #: (planes, H, W): False where `white` holds 0 in place of a masked sample.
    valid: Tensor | None = None
    #: The user's limit on the steps of a method.
    most_steps: int = USUAL_STEPS
    #: Whether a fit that takes long shows a bar.
    shows_progress: bool = False
    #: What both the fit and the checks of its answer read: tiles, and coarser copies.
    memo: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def gather(cls, white: Tensor, rounding: Tensor, valid: Tensor | None) -> Evidence:
        """From white (s, pieces, colours, H, W), and valid (pieces, colours, H, W)."""
        white = white.float()
        if (colours := white.shape[2]) > 1:
            # Colour planes mostly repeat each other; their sums and differences do not.
            white = mix(cosine_basis(colours, white)[None, None], white)
        if valid is not None:
            valid = valid.all(1, keepdim=True).expand_as(valid).flatten(0, 1)
        white = white.flatten(1, 2)
        return cls(white if valid is None else white * valid, rounding, valid=valid)

    @property
    def is_signal(self) -> bool:
        return self.white.shape[-2] == 1

    @cached_property
    def looks_independent(self) -> bool:
        """Whether neighbouring entries are unrelated, both in value and in size."""
        entries = self.white.flatten(1) if self.valid is None else self.white[:, self.valid]
        stride = max(entries.shape[1] // _SAMPLES_FOR_NEIGHBOURS, 1)
        pairs = entries.unfold(1, 2, stride).mT.contiguous()
        pairs = torch.cat([pairs, pairs.abs()])
        first, second = (pairs - pairs.mean(-1, keepdim=True)).unbind(1)
        correlations = (first * second).sum(-1) / first.square().sum(-1)
        return bool(correlations.abs().max() < _CHANCE / math.sqrt(first.shape[1]))

    @property
    def gaussian_sources(self) -> int:
        """How many have no more kurtosis than chance gives, by Cardoso's (1989) fourth moments.

        The eigenvalues of ⟨|y|²·yyᵀ⟩ are s + 2, plus each source's kurtosis.
        """
        entries = self.white.flatten(1)
        count, samples = entries.shape
        moments = (entries * entries.square().sum(0)) @ entries.T / samples
        kurtoses = torch.linalg.eigvalsh(moments.double()) - (count + 2)
        standard_error = math.sqrt((16 + 8 * count) / samples)
        return int((kurtoses.abs() < _CHANCE * standard_error).sum())

    @cached_property
    def blank(self) -> Tensor | None:
        """(planes, H, W): where all channels stay the same, as in silence; None if that is rare."""
        white = self.white
        down, across = _SIGNAL_BLOCK if self.is_signal else _IMAGE_BLOCK
        height, width = white.shape[-2:]
        if height < down or width < across:
            return None
        corners = white[..., ::down, ::across]
        equals_the_next = corners.diff().abs_().amax(0) < EQUAL
        if equals_the_next.float().mean() < _RARE:
            return None
        blocks = white.unfold(2, down, down).unfold(3, across, across).flatten(-2)
        is_flat = (blocks.amax(-1) - blocks.amin(-1)).amax(0) < EQUAL
        # One block further, since a stretch need not end where a block does.
        near = torch.max_pool2d(is_flat.float(), 3, 1, 1)
        samples = near.repeat_interleave(down, 1).repeat_interleave(across, 2)
        return pad(samples, (0, width % across, 0, height % down), mode="replicate").bool()

    def in_band(self) -> Evidence:
        """Of oversampled signals, only as many samples as their band needs."""
        if not self.is_signal or self.embedding is not None:
            return self
        stride = oversampling(self.white)
        return self if stride == 1 else replace(self, white=self.white[..., ::stride].contiguous())

    def excerpt(self) -> Evidence:
        """Of many long signals, a few pieces from all over them. That is enough for any test."""
        if not self.is_signal or self.white.numel() <= 2 * _EXCERPT_ENTRIES:
            return self
        length = min(SIGNAL_PIECE, self.white.shape[-1])
        pieces = self.white[:, :, 0].unfold(-1, length, length).flatten(1, 2)
        stride = min(math.ceil(pieces.numel() / _EXCERPT_ENTRIES), pieces.shape[1])
        return replace(self, white=pieces[:, stride // 2 :: stride, None].contiguous())

    def coarser(self, factor: int) -> Evidence:
        """Means of `factor` neighbours along each axis."""
        if factor > 1 and factor not in self.memo:
            self.memo[factor] = self._pooled(factor)
        return self.memo.get(factor, self)

    def _pooled(self, factor: int) -> Evidence:
        white, valid = Level(self.white, self.valid).pooled(factor)
        rounding = self.rounding / (math.sqrt(factor) if self.is_signal else factor)
        return replace(self, white=white, rounding=rounding, valid=valid)

    def embedded(self, embedding: Embedding | None, planes: Tensor | None = None) -> Tensor:
        """(s, planes, N, M), of the white channels or of other `planes` shaped like them."""
        planes = self.white if planes is None else planes
        if embedding is None:
            return planes
        if embedding.input_dims == (2 if self.is_signal else 1):
            raise InputError(f"the embedding {embedding} does not take this kind of z; drop it")
        if self.is_signal:
            matrices = embedding(planes.flatten(0, 2)).unflatten(0, planes.shape[:2])
        else:
            matrices = embedding(planes)
        return matrices.flatten(2, -2) if matrices.ndim > 4 else matrices  # a stack becomes tall

    def reach(self, embedding: Embedding | None, samples: Tensor) -> Tensor:
        """(1, planes, N, M): NaN in each embedded entry that draws on one of these samples."""
        marked = self.white.new_zeros(1, *samples.shape).masked_fill_(samples, torch.nan)
        return self.embedded(embedding, marked)
