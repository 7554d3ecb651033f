"""The objective of the `FCA` layer, for each shape of batch."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._core.checks import inherits, warn
from .._core.fill import outside_fill
from .._core.layouts import STACK_FLOOR, Stack
from .._core.likelihood import TILE_NOISE_WEIGHT, Blocks, Moments
from .._core.loud_bands import TRUST, band_weights, may_interfere
from .._core.tensors import diagonal, gram, real_view, replaced, row_norms, squared
from .._core.tiles import TILE_SIDE
from ..contrasts import Contrast, LogDet, Tiles
from ..contrasts._base import for_stacks
from ..contrasts._classical import EntryEntropy
from ..embeddings import STFT, Embedding, Patches
from ..errors import FCAWarning
from ._batches import batch_mean, embedded_stacks, entries_of, masked, mean_products
from ._losses import contrast_values
from ._masks import fill_small_holes, share_of_whole_patches, valid_entries, valid_part

# This ridge keeps the loss finite on outputs that are empty or identical.
_RIDGE = 1e-6
# A warning is given if the loss can use less than this share of what a mask leaves.
_MIN_USABLE_SHARE = 0.1
# This keeps the variance of an empty output above 0. A block with less of the variance is blank.
_BLANK = 1e-12
# A patch matrix counts if this fraction of its patches lies off any fill.
_LEAST_COVERAGE = 1 / 3


class SteadySTFT(STFT):
    """The STFT of the recommended layers, whose loss tames a drift and mains hum."""

    def __init__(self) -> None:
        super().__init__(256, 128, 256, window="hann")


class Term(NamedTuple):
    """A contrast on an embedding of the outputs."""

    embedding: Embedding | None
    contrast: Contrast
    is_orthogonal: bool = False
    noise_weight: float = 0.0

    def is_likelihood(self) -> bool:
        """Whether it is the likelihood of tiles or of patch matrices, with the noise term."""
        has_tiles = inherits(self.contrast, Tiles, "__call__", "split")
        return bool(self.noise_weight) or (has_tiles and not self.is_orthogonal)


class Matrices(NamedTuple):
    """An output in the form that its contrast reads."""

    values: Tensor  # (B, s, [D], N, M), 0 where not valid
    valid: Tensor | None  # (B, 1, [D], N, M); None if all entries are
    contrast: Contrast
    #: (B, 1, N, 1): how much each row of a spectrogram counts, if not fully.
    trust: Tensor | None = None


def as_matrices(y: Tensor, valid: Tensor | None, term: Term) -> Matrices:
    """Embeds an output (B, s, ...), and arranges it and its mask for the contrast."""
    embedding, y = term.embedding, masked(y, valid)
    outside = None
    if term.is_likelihood() and y.ndim >= 4 and embedding is not None and not y.is_complex():
        outside = outside_fill(y if y.ndim == 5 else y[:, :, None])
        outside = (outside if y.ndim == 5 else outside[:, :, 0]).expand(-1, -1, *y.shape[2:])
        if not isinstance(embedding, Patches):
            valid, outside = outside if valid is None else valid & outside, None
        elif valid is not None:
            outside = outside | ~valid  # The mask has its own rules.
    y, valid = fill_small_holes(y, valid, embedding)
    features, is_stack = embedded_stacks(y, embedding)
    if outside is not None:
        features = _without_patches_on_fill(features, outside, cast(Patches, embedding))
    arrange = partial(_arrange_for_contrast, is_stack=is_stack, is_embedded=embedding is not None)
    values, chosen = arrange(features, term.contrast)
    if valid is not None:
        valid = arrange(valid_entries(valid, embedding), term.contrast)[0]
    matrices = Matrices(masked(values, valid), valid, chosen)
    return (
        _with_tamed_bands(matrices)
        if isinstance(embedding, SteadySTFT) and term.is_likelihood()
        else matrices
    )


def _without_patches_on_fill(stacks: Tensor, outside: Tensor, patches: Patches) -> Tensor:
    """Zeroes the columns of (B, s, K, N, M) that touch fill, and rescales the rest."""
    is_fill = (~outside[:, :, :1] if patches.average_planes and outside.ndim == 5 else ~outside).to(
        stacks.dtype
    )
    windows, patch = patches.windows(
        is_fill[:, :, None] if is_fill.ndim == 4 and patches.input_dims == 3 else is_fill
    )
    touched = windows.unfold(-2, patch[0], 1).unfold(-2, patch[1], 1).amax((-2, -1))
    kept = (1 - touched.sign()).view(*outside.shape[:2], stacks.shape[2], 1, stacks.shape[4])
    coverage = kept.mean(-1, keepdim=True)
    return stacks * (kept * coverage.masked_fill(coverage < _LEAST_COVERAGE, torch.inf).rsqrt())


def _with_tamed_bands(spectra: Matrices) -> Matrices:
    values, valid, contrast, _ = spectra
    rows = values.shape[2] // TILE_SIDE * TILE_SIDE
    if values.ndim != 4 or not rows:
        return spectra
    bands = values[:, :, :rows].unflatten(2, (-1, TILE_SIDE))
    covariances = gram(real_view(bands.transpose(1, 2).flatten(3)))
    interferes = may_interfere(squared(bands.detach()).sum((1, 3)), covariances)
    weights = band_weights(covariances, interferes)
    trust = torch.ones_like(weights).masked_fill(interferes, TRUST).repeat_interleave(TILE_SIDE, 1)
    tamed = (bands * weights.sqrt()[:, None, :, None, None]).flatten(2, 3)
    return Matrices(
        tamed, None if valid is None else valid[:, :, :rows], contrast, trust[:, None, :, None]
    )


def _arrange_for_contrast(
    features: Tensor, contrast: Contrast, is_stack: bool, is_embedded: bool
) -> tuple[Tensor, Contrast]:
    """Returns features (B, s, ...) as matrices (B, s, [D], N, M), and the contrast that suits them.

    Scalars and bare signals are not matrices, so their entries count as draws of one variable.
    """
    if is_stack:
        features, contrast = for_stacks(features, contrast)
    if features.ndim >= 4 and not (is_embedded and contrast.is_blind_to(*features.shape[-2:])):
        return features, contrast
    entries = entries_of(features)
    if features.ndim == 3 and isinstance(contrast, Tiles):
        return entries.unsqueeze(2), contrast
    needs_matrices = isinstance(contrast, Tiles) or contrast.is_blind_to(1, 2)
    row = entries.transpose(0, 1).flatten(1)[None, :, None]
    return row, EntryEntropy() if needs_matrices else contrast


def standardized(matrices: Matrices, pooled: bool) -> Matrices:
    """Scales each output to variance 1. One that is empty beside the others stays near 0."""
    values, valid = matrices.values, matrices.valid
    variances = diagonal(mean_products(values, pooled, valid))
    least = _RIDGE**2 * variances.detach().amax() + torch.finfo(values.dtype).tiny
    gains = (variances + least).rsqrt().to(values.real.dtype)
    return replaced(matrices, values=values * gains.view(-1, *[1] * (values.ndim - 2)))


def loss(matrices: Matrices, term: Term, pooled: bool) -> Tensor:
    """The mean contrast. Without the orthogonality constraint, minus its log-determinant term."""
    values, valid, contrast, _ = matrices
    is_orthogonal = term.is_orthogonal
    volume = 0.0 if is_orthogonal else log_volume(matrices, pooled)
    if is_likelihood(matrices, term):
        return likelihood(matrices, term.noise_weight, pooled).value - volume

    def terms(part: Tensor) -> Tensor:
        weight = 0.0 if is_orthogonal else contrast.log_det_weight(*part.shape[-2:])
        return contrast_values(contrast, part) - weight * volume

    # The empty sum keeps the graph, so that a backward pass works on an empty batch too.
    nothing = values[:0].real.sum() + 0 * volume
    if values.numel() <= values.shape[1]:  # One value of each output shows nothing.
        return nothing
    if valid is None:
        return terms(values).mean()
    if isinstance(contrast.layout, Stack):
        counts = valid[..., 0, 0]
        return (terms(values) * counts).mean(1).sum() / counts.sum().clamp(min=1)
    # Zero rows and columns would change a matrix's spectrum, so each sample is cropped.
    parts = [part for part in map(valid_part, values, valid) if part.numel()]
    total = sum((terms(part).mean() * part.numel() for part in parts), nothing)
    return total / max(sum(part.numel() for part in parts), 1)


def is_likelihood(matrices: Matrices, term: Term) -> bool:
    """Scalars have no tiles, so their contrast is replaced."""
    return replaced(term, contrast=matrices.contrast).is_likelihood()


def log_volume(matrices: Matrices, pooled: bool) -> Tensor:
    """log|det| of the unmixing divided by s, up to a term that depends only on the input.

    It is read from the output, so it needs no parameter that FSDP or `functional_call` has swapped.
    """
    covariance = mean_products(matrices.values, pooled, matrices.valid)
    ridge = torch.diag_embed(_RIDGE * diagonal(covariance) + _RIDGE**2)
    return torch.linalg.slogdet(covariance + ridge).logabsdet / (2 * len(covariance))


class Likelihood(NamedTuple):
    value: Tensor  # for each source, without the log-determinant
    blocks: Blocks  # of the outputs at variance 1; 0 where blank or masked
    live_blocks: Tensor  # the number of the others, in each output


def likelihood(matrices: Matrices, noise_weight: float, pooled: bool) -> Likelihood:
    """The block-Gaussian likelihood of tiles, or of patch matrices with this `noise_weight`."""
    values, valid, contrast, _ = matrices
    count: Tensor | int
    if isinstance(contrast, Tiles):
        tiles, count = valid_tiles(matrices, contrast)
        values, ridge, floor = tiles.unsqueeze(-2), 0.0, contrast.floor
        noise_weight = TILE_NOISE_WEIGHT
    else:
        assert isinstance(contrast, LogDet)
        count = values.shape[0] * values.shape[2] if valid is None else valid[..., 0, 0].sum()
        values = values.mT if values.shape[-2] > values.shape[-1] else values
        ridge, floor = contrast.ridge, STACK_FLOOR
    energy = row_norms(values.flatten(-2))[..., 0].square() / values.shape[-2:].numel()
    variances = batch_mean(energy.sum((0, 2)), count, pooled) + _BLANK
    units = variances.to(energy.dtype)[:, None]
    live = ((energy / units).detach().mean(1, keepdim=True) >= _BLANK).to(energy.dtype)
    if isinstance(contrast, Tiles) and matrices.trust is not None:
        live = live * tile_trust(matrices, contrast)
    blocks = Blocks.raised(values * units.rsqrt()[..., None, None], ridge, floor).only(live)

    sums, live_blocks = blocks.sums(), live.sum()
    means = batch_mean(torch.cat([x.flatten(1) for x in sums], 1).sum(0), live_blocks, pooled)
    parts = means.split([x.shape[1:].numel() for x in sums])
    moments = Moments(*(part.view(x.shape[1:]) for part, x in zip(parts, sums, strict=True)))
    total = moments.negative_log_likelihood(noise_weight).add(variances.log().sum(), alpha=0.5)
    return Likelihood(total / len(variances), blocks, live_blocks)


def valid_tiles(matrices: Matrices, contrast: Tiles) -> tuple[Tensor, Tensor | int]:
    """The tiles (B, s, tiles, entries) and their number. One with a masked entry is made blank."""
    values, valid = matrices.values, matrices.valid
    tiles = contrast.split(values).flatten(2, -2)
    if valid is None:
        return tiles, tiles.shape[0] * tiles.shape[2]
    gaps = contrast.split((~valid).to(values.dtype)).flatten(2, -2)
    is_whole = gaps.sum(3, keepdim=True) == 0
    return tiles * is_whole, is_whole.sum()


def tile_trust(matrices: Matrices, contrast: Tiles) -> Tensor:
    """(B, 1, tiles), from the `trust` of the rows."""
    assert matrices.trust is not None
    return contrast.split(matrices.trust.expand_as(matrices.values[:, :1])).amin(-1)


def warn_if_little_is_left(valid: Tensor, term: Term) -> None:
    """Warns if the holes of a mask (B, 1, ...) reach nearly all patch matrices or tiles."""
    embedding, contrast = term[:2]
    if isinstance(embedding, Patches):
        share = float(share_of_whole_patches(valid, embedding))
    elif isinstance(contrast, Tiles) and valid.ndim > 2:
        tiles, whole = valid_tiles(
            as_matrices(valid.float(), valid, replaced(term, is_orthogonal=True)), contrast
        )
        share = float(whole) / (tiles.shape[0] * tiles.shape[2])
    else:
        return
    if share < _MIN_USABLE_SHARE * valid.float().mean():
        warn(
            FCAWarning(
                f"the mask leaves only {share:.1%} of the patches or tiles whole, which is too "
                "little for a reliable fit; fill the holes in the same way in every channel, and "
                "mask only large regions"
            )
        )
