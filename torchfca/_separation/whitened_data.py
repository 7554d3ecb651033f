"""The whitened data that every method and diagnostic of `separate` reads."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .._core.fill import outside_fill
from .._core.margins import interior
from .._core.sampling import CHANCE, SIGNAL_PIECE, look_independent, oversampling
from .._tiles.colour import RGB, decorrelated_planes
from ..embeddings import Embedding
from .white_batch import WhiteBatch, embedded, nan_markers

_EXCERPT_ENTRIES = 1 << 21
# Less fill than this fraction does not mislead the diagnostics, which are faster without a mask.
_RARE_FILL = 0.01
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
        return bool(look_independent(entries))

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
        return int((kurtoses.abs() < CHANCE * standard_error).sum())

    @cached_property
    def for_tiles(self) -> WhitenedData:
        """The part that tiles are cut from, which is no longer exactly white.

        Margins are cut off and fill is masked, since their outline is an edge in all sources.
        """
        if self.is_signal or self.embedding is not None:
            return self
        inner = self._inside_margin()
        outside = outside_fill(inner.white[None])[0, 0].expand(inner.white.shape[1:])
        valid = outside if inner.valid is None else outside & inner.valid
        is_rare = (
            outside if inner.valid is None else outside | ~inner.valid
        ).float().mean() > 1 - _RARE_FILL
        return inner if is_rare else replace(inner, white=inner.white * valid, valid=valid)

    def as_batch(self) -> WhiteBatch:
        """A batch of one problem, with the first plane of every piece first."""

        def by_colour(x: Tensor) -> Tensor:
            return x.unflatten(1, (-1, self.colours)).transpose(1, 2).flatten(1, 2)[None]

        valid = None if self.valid is None else by_colour(self.valid[None])
        has_chroma = self.colours == RGB and self.embedding is None
        return WhiteBatch(by_colour(self.white), valid, has_chroma, self.embedding)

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

    def embedded(self, embedding: Embedding | None) -> Tensor:
        """The embedding (s, planes, N, M) of the white channels."""
        return embedded(self.white, embedding)

    def valid_entries(self, embedding: Embedding | None) -> Tensor | None:
        """(1, planes, N, M): the embedded entries that no masked sample reaches."""
        return None if self.valid is None else nan_markers(self.valid[None], embedding).isfinite()
