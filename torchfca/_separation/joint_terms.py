"""The marginal, spectral and non-stationary terms of the joint method. Each is an entropy estimate.

All are means over the data, which they read in chunks small enough for the processor's cache.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.sampling import PARTS, chunk_count, thinning_stride
from .._core.tensors import diagonal, in_double, mix, real_view
from .._core.tiles import real_tiles, split_tiles
from ..embeddings import STFT
from .error_estimate import into_parts, products_by_part
from .white_batch import COSINES, MIN_SIDE_FOR_COSINES, MIN_SIGNAL_LENGTH, embedded, nan_markers
from .whitened_data import WhitenedData

# The (gain, centre) of each tanh basis function of the score. Several gains fit peaked densities,
# and the off-centre ones fit bounded or skewed densities.
_STEPS = ((1.0, 0.0), (5.0, 0.0), (3.0, -1.2), (3.0, 1.2))
# The linear function and the smoothest tanh come first, and are not shrunk.
_COARSE_FUNCTIONS = 2
_SAMPLES_FOR_SCORES = 8192
# The ridge on the other basis functions, which grows with the autocorrelation of the samples.
_SHRINKAGE = 500.0
_UNDERFLOW = -30.0  # The sigmoid is negligible below this argument.
# It is added to each energy. It is above the tiled method's floor, since recordings have noise in
# every band.
_ENERGY_FLOOR = 0.01
_WINDOW, _HOP = 128, 64
_FRAMES_IN_BLOCK, _BINS_IN_BAND = 8, 4
# An 8×8 block of an image has this many cosines, besides its mean.
_FREQUENCIES = 63
# Up to this many entries of all sources in a tile, matrix products are mostly overhead.
_FEW_ENTRIES = 16
# A block with less than this fraction of the mean energy is blank.
_BLANK = 1e-8


class TermValues(NamedTuple):
    """A term's value and derivatives, for sources of variance 1.

    With `by_part`, the derivatives and the curvature have a first axis of jackknife parts.
    """

    entropies: Tensor  # (s,)
    derivatives: Tensor  # (s, s): the first derivative as source j is added to source i
    curvature: Tensor  # (s, s): the second derivative


class Term(ABC):
    @abstractmethod
    def __call__(self, weights: Tensor, by_part: bool = False) -> TermValues: ...


class _MeanOverChunks(Term):
    chunks: Sequence[Tensor]

    def __call__(self, weights: Tensor, by_part: bool = False) -> TermValues:
        parts = PARTS // len(self.chunks) if by_part else None
        sums = [self._sums(mix(weights, chunk), parts) for chunk in self.chunks]
        entropies, derivatives, curvature = zip(*sums, strict=True)
        join = torch.cat if by_part else _add_up
        count = sum(chunk[0].numel() for chunk in self.chunks)
        return TermValues(
            _add_up(entropies) / count, join(derivatives) / count, join(curvature) / count
        )

    @abstractmethod
    def _sums(self, sources: Tensor, parts: int | None) -> TermValues:
        """The term's sums over one chunk of the sources, whole or split into this many parts."""


class MarginalTerm(_MeanOverChunks):
    """The entropy of the marginal density, with a score ψ = −p′/p fitted to each source.

    The score is fitted as in Pham and Garat (1997).

    ψ(y) = a·y + Σₖ bₖ·tanh(gainₖ·(y − centreₖ)) − offset. The entropy is the mean of ∫ψ, the
    derivatives are ⟨ψ(yᵢ)·yⱼ⟩, and the curvature is ⟨ψ′(yᵢ)·yⱼ²⟩.
    """

    def __init__(self, data: WhitenedData) -> None:
        self.entries = entries = _standard_entries(data)
        self.chunks = entries.tensor_split(chunk_count(entries.numel(), entries.shape[1]), 1)
        #: (1 + steps, s, 1): a, and then each bₖ.
        self.coefficients = entries.new_zeros(len(_STEPS) + 1, len(entries), 1)
        #: (s, 1): it gives ψ a mean of 0.
        self.offset = entries.new_zeros(len(entries), 1)

    def sample(self, size: int) -> Tensor:
        return self.entries[:, :: thinning_stride(self.entries.shape[1], size)]

    def adapt(self, weights: Tensor) -> None:
        """Fits ψ to the true score by least squares (score matching), which needs no density.

        For the functions f that make up ψ, the coefficients c solve ⟨f fᵀ⟩·c = ⟨f′⟩.
        """
        sample = mix(weights, self.sample(_SAMPLES_FOR_SCORES))
        gains, centers = sample.new_tensor(_STEPS).T[..., None]
        steps = (gains * (sample[:, None] - centers)).tanh_()
        step_slopes = (gains * (1 - steps.square())).mean(-1)
        line_slope = torch.ones_like(step_slopes[:, :1])
        target = in_double(torch.cat([line_slope, step_slopes], 1))

        functions = torch.cat([sample[:, None], steps], 1)
        means = functions.mean(-1, keepdim=True)
        functions -= means
        gram = in_double(functions @ functions.mT) / sample.shape[1]
        ridge = 1e-4 + self._shrinkage(weights) / sample.shape[1]
        solved = torch.linalg.solve(gram + ridge.diag_embed(), target).float()
        self.coefficients = solved.T[..., None]
        self.offset = (solved[..., None] * means).sum(1)

    def _shrinkage(self, weights: Tensor) -> Tensor:
        """The ridge (s, 1 + steps) on each basis function. Correlated samples need a larger one."""
        run = mix(weights, self.entries[:, :_SAMPLES_FOR_SCORES])
        autocorrelation = (run[:, 1:] * run[:, :-1]).mean(1) / run.square().mean(1)
        similarity = autocorrelation.abs().clamp(max=0.99).nan_to_num()
        repeats = similarity / (1 - similarity)
        is_fine = torch.arange(len(_STEPS) + 1, device=run.device) >= _COARSE_FUNCTIONS
        return 1 + _SHRINKAGE * is_fine * repeats[:, None]

    def _sums(self, sources: Tensor, parts: int | None) -> TermValues:
        # With u = gain·(y − centre) and the quicker σ = sigmoid(2u):
        #     tanh u = 2σ − 1,   tanh′ u = 4σ(1 − σ),   ∫tanh u du = 2u − log σ − u.
        # The mean of u is a constant, so the last term is left out.
        line, *heights = self.coefficients
        squares = sources.square()
        entropies = line[:, 0] * squares.sum(1) / 2
        scores = torch.addcmul(-sum(heights) - self.offset, line, sources)
        score_slopes = line.expand_as(sources).clone()
        for (gain, center), height in zip(_STEPS, heights, strict=True):
            doubled = (sources - center).mul_(2 * gain).clamp_(min=_UNDERFLOW)
            sigmoid = doubled.sigmoid()
            entropies += height[:, 0] * doubled.sub_(sigmoid.log()).sum(1) / gain
            scores.addcmul_(sigmoid, height, value=2)
            bump = sigmoid.addcmul_(sigmoid, sigmoid, value=-1)
            score_slopes.addcmul_(bump, height, value=4 * gain)
        if parts is None:
            return TermValues(entropies, scores @ sources.T, score_slopes @ squares.T)
        derivatives = products_by_part(into_parts(scores, parts), into_parts(sources, parts))
        curvature = products_by_part(into_parts(score_slopes, parts), into_parts(squares, parts))
        return TermValues(entropies, derivatives, curvature)


class SpectralTerm(Term):
    """Gaussian coefficients with one energy eᵢ in each band, which is Whittle's likelihood.

    With the bands' covariances c, the entropy is ⟨log eᵢ⟩/2, the derivatives are ⟨cᵢⱼ/eᵢ⟩, and the
    curvature is ⟨cⱼⱼ/eᵢ⟩.
    """

    def __init__(self, chunks: Sequence[Tensor]) -> None:
        sums = []
        for chunk in chunks:
            frames = _frames(chunk, PARTS // len(chunks))
            by_band = frames.permute(3, 1, 0, 2, 4).flatten(3)
            sums.append(by_band @ by_band.mT)
        #: (parts, bands, s, s)
        self.covariances = torch.cat(sums).double() / sum(chunk[0].numel() for chunk in chunks)
        self.total = self.covariances.sum(0, keepdim=True)

    def __call__(self, weights: Tensor, by_part: bool = False) -> TermValues:
        total = weights @ self.total @ weights.T
        bands = total.shape[1]
        energy = diagonal(total[0]) * bands + _ENERGY_FLOOR
        covariances = weights @ self.covariances @ weights.T if by_part else total
        derivatives = (covariances / energy[..., None]).sum(1).squeeze(0)
        curvature = (energy.reciprocal().T @ diagonal(covariances)).squeeze(0)
        return TermValues(energy.log().mean(0) / 2, derivatives, curvature)


class NonStationaryTerm(_MeanOverChunks):
    """The entropy of Gaussian coefficients y with an energy eᵢ for each band in each block.

    The entropy is ⟨log eᵢ⟩/2, the derivatives are ⟨yᵢyⱼ/eᵢ⟩, and the curvature is ⟨yⱼ²/eᵢ⟩.
    """

    def __init__(self, chunks: Sequence[Tensor]) -> None:
        self.chunks = chunks

    def _sums(self, sources: Tensor, parts: int | None) -> TermValues:
        tile_size = sources.shape[2] * sources.shape[4]
        energy = sources.square().sum(2, keepdim=True).sum(4, keepdim=True) / tile_size
        precision = (energy + _ENERGY_FLOOR).reciprocal()
        entropies = -tile_size * precision.log().flatten(1).sum(1) / 2
        curvature = tile_size * _products(precision, energy)
        if parts is None:
            return TermValues(entropies, _products(sources * precision, sources), curvature)

        # The energies are re-estimated as the unmixing changes, which lowers the effective
        # curvature.
        tiles = into_parts(sources.permute(0, 2, 4, 1, 3).flatten(3).flatten(1, 2), parts)
        lost = tile_size * _curvature_lost_to_estimation(
            tiles, into_parts(precision.square().flatten(1), parts)
        ).sum(0)
        kept = (1 - lost / curvature).nan_to_num(1.0)
        weights, frames = _frames(precision.expand_as(sources), parts), _frames(sources, parts)
        derivatives = products_by_part(weights * frames, frames)
        return TermValues(entropies, derivatives, kept * products_by_part(weights, frames.square()))


def _standard_entries(data: WhitenedData) -> Tensor:
    """(s, n): the embedded entries that count, with a mean of 0 and a mean square of 1."""
    entries = data.embedded(data.embedding).transpose(1, 2).flatten(1)
    if data.embedding is None and data.valid is None and data.white.shape[1] == 1:
        return entries  # These are the white channels themselves, so no copy is made.
    if (valid := data.valid_entries(data.embedding)) is not None:
        entries = entries[:, valid.transpose(1, 2).flatten()]
    entries = real_view(entries)
    centered = entries - entries.mean(1, keepdim=True)
    return centered / centered.square().mean().sqrt()


def _frames(coefficients: Tensor, parts: int) -> Tensor:
    """Reorders coefficients to (s, bands, entries, parts, frames).

    The parts follow the samples.
    """
    return into_parts(coefficients.flatten(1, 2).movedim(1, -1), parts)


def _products(a: Tensor, b: Tensor) -> Tensor:
    return a.flatten(1) @ b.flatten(1).T


def _add_up(sums: Sequence[Tensor]) -> Tensor:
    return torch.stack(list(sums)).double().sum(0)


def band_coefficients(data: WhitenedData) -> list[Tensor]:
    """The data's STFT or DCT coefficients, scaled to a mean square of 1.

    They come in chunks of shape (s, blocks, frames in a block, bands, entries).

    Blocks that are blank or touch a masked sample are left out, so the list may be empty.
    """
    chunks = _blocks(data, data.white)
    if not chunks:
        return []
    energies = torch.cat([chunk.square().mean((0, 2, 3, 4)) for chunk in chunks])
    is_kept = energies > _BLANK * energies.mean()
    if data.valid is not None:
        marked = _blocks(data, nan_markers(data.valid[None], None))
        is_kept &= torch.cat([chunk[0].isfinite().flatten(1).all(1) for chunk in marked])
    if not is_kept.any():
        return []
    if not is_kept.all():
        kept = torch.cat(chunks, 1)[:, is_kept]
        chunks = list(kept.tensor_split(chunk_count(kept.numel(), kept.shape[1]), 1))
    scale = energies[is_kept].mean().rsqrt()
    return [chunk.contiguous().mul_(scale) for chunk in chunks]


def _blocks(data: WhitenedData, planes: Tensor) -> list[Tensor]:
    if data.embedding is not None:
        tiles = real_tiles(embedded(planes, data.embedding))
        return [tiles.permute(0, 3, 1, 2).flatten(1, 2)[..., None, None]]
    if min(planes.shape[-2:]) >= MIN_SIDE_FOR_COSINES:
        images = COSINES(planes).unflatten(-1, (_FREQUENCIES, -1)).transpose(-3, -2)
        return [split_tiles(images).permute(0, 4, 1, 3, 2).flatten(1, 2)[..., None]]
    signals = planes.flatten(2)
    if signals.shape[-1] < MIN_SIGNAL_LENGTH:
        return []
    step = _FRAMES_IN_BLOCK * _HOP
    length = min(step + _WINDOW - _HOP, signals.shape[-1])
    segments = signals.unfold(-1, length, step)  # (s, planes, blocks, samples), a view
    axis = 1 if segments.shape[1] > segments.shape[2] else 2
    count = chunk_count(data.white.numel(), segments.shape[axis])
    return [_spectra_in_bands(chunk.flatten(1, 2)) for chunk in segments.tensor_split(count, axis)]


def _spectra_in_bands(segments: Tensor) -> Tensor:
    """(s, blocks, samples) -> (s, blocks, frames in a block, bands, entries)."""
    spectra = STFT(_WINDOW, _HOP, _WINDOW, window="hann")(segments)
    bins = spectra.shape[-2] // _BINS_IN_BAND * _BINS_IN_BAND
    frames = spectra[..., :bins, :_FRAMES_IN_BLOCK].mT
    return real_view(frames.unflatten(-1, (-1, _BINS_IN_BAND)).contiguous())


def _curvature_lost_to_estimation(sources: Tensor, weight: Tensor) -> Tensor:
    """2·Σ weightᵢ·cᵢⱼ² in each part: the curvature that is lost because the energies are estimated.

    (s, entries, parts, tiles), (s, parts, tiles) -> (parts, s, s).
    """
    count, entries = sources.shape[:2]
    if count * entries <= _FEW_ENTRIES:
        squares = (sources[:, None] * sources).mean(2).square_()
        return 2 * (squares * weight[:, None]).sum(-1).movedim(-1, 0).double()
    by_tile, weight = sources.permute(2, 3, 0, 1), weight.permute(1, 2, 0)
    sums = [
        ((part @ part.mT).square_() * own[..., None]).sum(0)
        for part, own in zip(by_tile.contiguous(), weight, strict=True)
    ]
    return 2 * torch.stack(sums).double() / entries**2
