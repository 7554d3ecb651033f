"""The three kinds of evidence that the joint method weighs. Each estimates a source's entropy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import diagonal, in_double, mix, real_view
from .._statistics.sampling import thinning_stride
from .._statistics.tiles import real_tiles, split_tiles
from ..embeddings import STFT, BlockDCT
from .equations import feedback, into_parts, products_by_part
from .evidence import Evidence

# (gain, centre) of the tanh steps that make up a score. Several gains follow peaks, and the steps
# off centre follow the edges of bounded or skewed data.
_STEPS = ((1.0, 0.0), (5.0, 0.0), (3.0, -1.2), (3.0, 1.2))
_SAMPLES_FOR_SCORES = 8192
_CAUTION = 500.0
_UNDERFLOW = -30.0  # below this, a sigmoid is as good as 0
# Higher than in the tiled method, since real recordings have noise in every band.
_FLOOR = 0.01


class Local(NamedTuple):
    """For sources of variance 1. With `by_part`, the last two have a first axis of parts."""

    entropies: Tensor  # (s,)
    slopes: Tensor  # (s, s): the first derivative as source j is added to source i
    curvature: Tensor  # (s, s): the second


class Term(ABC):
    @abstractmethod
    def __call__(self, weights: Tensor, by_part: bool = False) -> Local: ...


class Tails(Term):
    """The entries' distribution, with a score −p′/p fitted to each source (Pham and Garat)."""

    def __init__(self, evidence: Evidence) -> None:
        entries = evidence.embedded(evidence.embedding).transpose(1, 2).flatten(1)
        if evidence.valid is not None:
            marks = evidence.reach(evidence.embedding, ~evidence.valid)
            entries = entries[:, marks.transpose(1, 2).flatten().isfinite()]
        entries = real_view(entries)
        entries = entries - entries.mean(1, keepdim=True)
        self.entries = entries / entries.square().mean().sqrt()
        self.coefficients = entries.new_zeros(len(_STEPS) + 1, len(entries), 1)

    def sample(self, size: int) -> Tensor:
        return self.entries[:, :: thinning_stride(self.entries.shape[1], size)]

    def adapt(self, weights: Tensor) -> None:
        """By score matching: least squares against the true score, which needs no density."""
        sample = mix(weights, self.sample(_SAMPLES_FOR_SCORES))
        gains, centers = sample.new_tensor(_STEPS).T[..., None]
        steps = (gains * (sample[:, None] - centers)).tanh_()
        slopes = (gains * (1 - steps.square())).mean(-1)
        basis = torch.cat([sample[:, None], steps], 1)
        basis -= basis.mean(-1, keepdim=True)
        gram = in_double(basis @ basis.mT) / sample.shape[1]
        target = in_double(torch.cat([torch.ones_like(slopes[:, :1]), slopes], 1))
        # Neighbours that repeat each other say less about the finer steps, so those are held back.
        run = mix(weights, self.entries[:, :_SAMPLES_FOR_SCORES])
        likeness = ((run[:, 1:] * run[:, :-1]).mean(1) / run.square().mean(1)).abs().clamp(max=0.99)
        repeats = likeness.nan_to_num() / (1 - likeness.nan_to_num())
        is_fine = torch.arange(len(_STEPS) + 1, device=gram.device) >= 2
        caution = 1 + _CAUTION * is_fine * repeats[:, None]
        ridge = torch.diag_embed(1e-4 + caution / sample.shape[1])
        self.coefficients = torch.linalg.solve(gram + ridge, target).float().T[..., None]

    def __call__(self, weights: Tensor, by_part: bool = False) -> Local:
        sources, count = mix(weights, self.entries), self.entries.shape[1]
        linear, *others = self.coefficients
        scores, bends = linear * sources, linear.expand_as(sources).clone()
        entropies = (scores * sources).mean(1) / 2
        scores -= sum(others)
        # tanh u = 2·σ(2u) − 1, which is several times as quick. Its integral is log(1 + e²ᵘ) − u,
        # and the mean of u is a constant.
        for (gain, center), coefficient in zip(_STEPS, others, strict=True):
            doubled = (sources - center).mul_(2 * gain).clamp_(min=_UNDERFLOW)
            step = doubled.sigmoid()
            entropies += coefficient[:, 0] * doubled.sub_(step.log()).mean(1) / gain
            scores.addcmul_(step, coefficient, value=2)
            bends.addcmul_(step.addcmul_(step, step, value=-1), coefficient, value=4 * gain)
        if not by_part:
            return Local(entropies, scores @ sources.T / count, bends @ sources.square().T / count)
        scores -= scores.mean(1, keepdim=True)
        scores, bends, sources = map(into_parts, (scores, bends, sources))
        slopes = products_by_part(scores, sources) / count
        return Local(entropies, slopes, products_by_part(bends, sources.square()) / count)


class Spectrum(Term):
    """Gaussian coefficients with one energy in each band, which is Whittle's likelihood."""

    def __init__(self, coefficients: Tensor) -> None:
        by_band = _frames(coefficients).permute(3, 1, 0, 2, 4).flatten(3)
        #: (parts, bands, s, s)
        self.covariances = (by_band @ by_band.mT).double() / coefficients[0].numel()
        self.total = self.covariances.sum(0, keepdim=True)

    def __call__(self, weights: Tensor, by_part: bool = False) -> Local:
        total = weights @ self.total @ weights.T
        energy = diagonal(total[0]) * total.shape[1] + _FLOOR
        covariances = weights @ self.covariances @ weights.T if by_part else total
        slopes = (covariances / energy[..., None]).sum(1).squeeze(0)
        curvature = (energy.reciprocal().T @ diagonal(covariances)).squeeze(0)
        return Local(energy.log().mean(0) / 2, slopes, curvature)


class Changes(Term):
    """Gaussian coefficients with an energy for each band in each block of time or place."""

    def __init__(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients

    def __call__(self, weights: Tensor, by_part: bool = False) -> Local:
        sources = mix(weights, self.coefficients)
        energy = sources.square().mean(2, keepdim=True).mean(4, keepdim=True)
        precision = (energy + _FLOOR).reciprocal()
        entropies = -precision.log().flatten(1).mean(1) / 2
        curvature = _mean_products(precision, energy)
        if not by_part:
            return Local(entropies, _mean_products(sources * precision, sources), curvature)

        tiles = into_parts(sources.permute(0, 2, 4, 1, 3).flatten(3).flatten(1, 2))
        lost = feedback(tiles, into_parts(precision.square().flatten(1))).sum(0)
        kept = 1 - lost / precision[0].numel() / curvature
        weighted, frames = _frames(precision.expand_as(sources)), _frames(sources)
        slopes = products_by_part(weighted * frames, frames) / sources[0].numel()
        curvature = products_by_part(weighted, frames.square()) / sources[0].numel()
        return Local(entropies, slopes, curvature * kept)


def _frames(coefficients: Tensor) -> Tensor:
    """-> (s, bands, entries, parts, frames), so that the parts are those of the samples."""
    return into_parts(coefficients.flatten(1, 2).movedim(1, -1))


def band_coefficients(evidence: Evidence) -> Tensor | None:
    """(s, blocks, frames in a block, bands, entries); None if no block is whole and not blank."""
    blocks = _blocks(evidence, evidence.white)
    if blocks is None:
        return None
    energy = blocks.square().mean((0, 2, 3, 4))
    kept = energy > 1e-8 * energy.mean()
    if evidence.valid is not None:
        marks = evidence.reach(None, ~evidence.valid)
        kept &= _blocks(evidence, marks).isfinite().flatten(2).all(2)[0]  # type: ignore[union-attr]
    blocks = blocks[:, kept]
    return blocks / blocks.square().mean().sqrt() if kept.any() else None


def _blocks(evidence: Evidence, planes: Tensor) -> Tensor | None:
    if evidence.embedding is not None:
        tiles = real_tiles(evidence.embedded(evidence.embedding, planes))
        return tiles.permute(0, 3, 1, 2).flatten(1, 2)[..., None, None]
    if min(planes.shape[-2:]) >= 32:
        images = BlockDCT()(planes).unflatten(-1, (63, -1)).transpose(-3, -2)
        return split_tiles(images).permute(0, 4, 1, 3, 2).flatten(1, 2)[..., None]
    signals = planes.flatten(2)
    if signals.shape[-1] < 64:
        return None
    spectra = STFT(128, 64, 128, window="hann")(signals)
    rows, frames = spectra.shape[-2] // 4 * 4, min(8, spectra.shape[-1])
    bands = spectra[..., :rows, :].unflatten(2, (-1, 4)).unfold(-1, frames, frames)
    return real_view(bands.permute(0, 4, 1, 5, 2, 3).flatten(1, 2).contiguous())


def _mean_products(a: Tensor, b: Tensor) -> Tensor:
    return a.flatten(1) @ b.flatten(1).T / a[0].numel()
