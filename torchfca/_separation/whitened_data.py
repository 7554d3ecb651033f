"""The whitened data that every method and diagnostic of `separate` reads."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.margins import blank_regions, interior
from .._core.sampling import SIGNAL_PIECE, oversampling
from .._tiles.colour import RGB, decorrelated_planes, luma_suffices
from .._tiles.pyramid import Level, scale_count
from ..embeddings import Embedding
from ..errors import InputError

_SAMPLES_FOR_NEIGHBOURS = 4096
# A statistic within this many standard errors of 0 is not significant.
_CHANCE = 4
_EXCERPT_ENTRIES = 1 << 21
#: The default step limit. Further steps mostly rotate sources that are not identifiable.
USUAL_STEPS = 60


@dataclass(frozen=True)
class WhitenedData:
    #: (s, planes, H, W), with H = 1 for signals. Once whitened, single precision is ample.
    white: Tensor
    #: (s, p): the standard deviation that each channel's quantisation adds to each whitened
    #: channel.
    rounding: Tensor
    #: The user's embedding, which replaces a method's own.
    embedding: Embedding | None = None
    #: (planes, H, W): False where a sample is masked. `white` is finite there.
    valid: Tensor | None = None
    #: The user's limit on the steps of a method.
    most_steps: int = USUAL_STEPS
    #: Whether a fit that takes long shows a bar.
    shows_progress: bool = False
    #: The number of colour planes. Those of one piece of an image are adjacent in `white`.
    colours: int = 1
    #: The chroma planes of a colour image, if `white` holds only its luma.
    chroma: WhitenedData | None = None
    #: A cache of tiles and downsampled copies, which the fit and the diagnostics share.
    memo: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def gather(cls, white: Tensor, rounding: Tensor, valid: Tensor | None) -> WhitenedData:
        """Builds it from white pieces (s, pieces, colours, H, W) and their mask.

        The mask is (pieces, colours, H, W).
        """
        white = white.float()
        if (colours := white.shape[2]) > 1:
            # Colour planes are strongly correlated, so they are replaced by their cosine transform.
            white = decorrelated_planes(white)
        if valid is not None:
            valid = valid.all(1, keepdim=True).expand_as(valid).flatten(0, 1)
        white = white.flatten(1, 2)
        return cls(
            white if valid is None else white * valid, rounding, valid=valid, colours=colours
        )

    @property
    def is_signal(self) -> bool:
        return self.white.shape[-2] == 1

    @cached_property
    def looks_independent(self) -> bool:
        """Whether neighbouring entries are uncorrelated, both in value and in magnitude."""
        entries = self.white.flatten(1) if self.valid is None else self.white[:, self.valid]
        stride = max(entries.shape[1] // _SAMPLES_FOR_NEIGHBOURS, 1)
        pairs = entries.unfold(1, 2, stride).mT.contiguous()
        pairs = torch.cat([pairs, pairs.abs()])
        first, second = (pairs - pairs.mean(-1, keepdim=True)).unbind(1)
        correlations = (first * second).sum(-1) / first.square().sum(-1)
        return bool(correlations.abs().max() < _CHANCE / math.sqrt(first.shape[1]))

    @property
    def gaussian_sources(self) -> int:
        """The number of sources with no significant kurtosis, by FOBI's moments (Cardoso, 1989).

        The eigenvalues of ⟨|y|²·yyᵀ⟩ are s + 2, plus each source's kurtosis.
        """
        entries = self.white.flatten(1)
        count, samples = entries.shape
        moments = (entries * entries.square().sum(0)) @ entries.T / samples
        kurtoses = torch.linalg.eigvalsh(moments.double()) - (count + 2)
        standard_error = math.sqrt((16 + 8 * count) / samples)
        return int((kurtoses.abs() < _CHANCE * standard_error).sum())

    @cached_property
    def for_tiles(self) -> WhitenedData:
        """The part that tiles are cut from, which is no longer exactly white.

        Margins are cut off and blank regions are masked, since their outline is an edge that all
        sources share. Of a colour image, the chroma is set apart from the luma.
        """
        has_own_embedding = self.embedding is not None
        inner = self if self.is_signal or has_own_embedding else self._inside_margin()
        if inner.valid is None and (blank := blank_regions(inner.white)) is not None:
            inner = replace(inner, valid=~blank)
        is_colour = self.colours == RGB and scale_count(*inner.white.shape[-2:]) > 1
        if has_own_embedding or not (is_colour and luma_suffices(inner.white[None])):
            return inner
        is_luma = torch.arange(self.white.shape[1], device=self.white.device) % RGB == 0
        return replace(_planes(inner, is_luma), chroma=_planes(inner, ~is_luma))

    def untracked(self) -> AbstractContextManager[object]:
        """A context without autograd's bookkeeping, which is a tenth of a small fit's time.

        A user's embedding may keep tensors for later training, so it never runs in that mode.
        """
        return torch.inference_mode() if self.embedding is None else nullcontext()

    def _inside_margin(self) -> WhitenedData:
        rows, columns = interior(self.white)
        white = self.white[..., rows, columns]
        if white.shape == self.white.shape:
            return self
        valid = None if self.valid is None else self.valid[..., rows, columns]
        return replace(self, white=white.contiguous(), valid=valid)

    def in_band(self) -> WhitenedData:
        """Decimates oversampled signals to the rate that their bandwidth needs."""
        if not self.is_signal or self.embedding is not None:
            return self
        stride = oversampling(self.white)
        return self if stride == 1 else replace(self, white=self.white[..., ::stride].contiguous())

    def excerpt(self) -> WhitenedData:
        """A few evenly spread pieces of long signals, which are enough for any test."""
        if not self.is_signal or self.white.numel() <= 2 * _EXCERPT_ENTRIES:
            return self
        length = min(SIGNAL_PIECE, self.white.shape[-1])
        pieces = self.white[:, :, 0].unfold(-1, length, length).flatten(1, 2)
        stride = min(math.ceil(pieces.numel() / _EXCERPT_ENTRIES), pieces.shape[1])
        return replace(self, white=pieces[:, stride // 2 :: stride, None].contiguous())

    def coarser(self, factor: int) -> WhitenedData:
        """The data downsampled by the means of `factor` neighbours along each axis."""
        if factor > 1 and factor not in self.memo:
            self.memo[factor] = self._downsample(factor)
        return self.memo.get(factor, self)

    def _downsample(self, factor: int) -> WhitenedData:
        counted = self.white if self.valid is None else self.white * self.valid
        white, valid = Level(counted, self.valid).pooled(factor)
        rounding = self.rounding / (math.sqrt(factor) if self.is_signal else factor)
        return replace(self, white=white, rounding=rounding, valid=valid)

    def embedded(self, embedding: Embedding | None, planes: Tensor | None = None) -> Tensor:
        """The embedding (s, planes, N, M) of the white channels, or of similar `planes`."""
        planes = self.white if planes is None else planes
        if embedding is None:
            return planes
        if embedding.input_dims == (2 if self.is_signal else 1):
            raise InputError(f"the embedding {embedding} does not take this kind of z; drop it")
        if self.is_signal:
            matrices = embedding(planes.flatten(0, 2)).unflatten(0, planes.shape[:2])
        else:
            matrices = embedding(planes)
        # A stack of matrices becomes one tall matrix.
        return matrices.flatten(2, -2) if matrices.ndim > 4 else matrices

    def reach(self, embedding: Embedding | None, samples: Tensor) -> Tensor:
        """(1, planes, N, M): NaN at the embedded entries that depend on these samples."""
        marked = self.white.new_zeros(1, *samples.shape).masked_fill_(samples, torch.nan)
        return self.embedded(embedding, marked)


def _planes(data: WhitenedData, chosen: Tensor) -> WhitenedData:
    valid = None if data.valid is None else data.valid[chosen]
    return replace(data, white=data.white[:, chosen], valid=valid, colours=1)
