"""The objective of the `FCA` layer, for each shape of batch."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from .._core.checks import inherits, warn
from .._core.layouts import STACK_FLOOR, Stack
from .._core.likelihood import TILE_NOISE_WEIGHT, Blocks, Moments
from .._core.tensors import diagonal, row_norms
from ..contrasts import Contrast, LogDet, Tiles
from ..contrasts._base import for_stacks
from ..contrasts._classical import EntryEntropy
from ..embeddings import Embedding, Patches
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


def default_contrast(is_orthogonal: bool, is_embedded: bool) -> str:
    return "kurtosis" if is_orthogonal else "tiles" if is_embedded else "entropy"


class Matrices(NamedTuple):
    """An output in the form that its contrast reads."""

    values: Tensor  # (B, s, [D], N, M), 0 where not valid
    valid: Tensor | None  # (B, 1, [D], N, M); None if all entries are
    contrast: Contrast


def as_matrices(
    y: Tensor, valid: Tensor | None, embedding: Embedding | None, contrast: Contrast
) -> Matrices:
    """Embeds an output (B, s, ...), and arranges it and its mask for the contrast."""
    y, valid = fill_small_holes(masked(y, valid), valid, embedding)
    features, is_stack = embedded_stacks(y, embedding)
    arrange = partial(_arrange_for_contrast, is_stack=is_stack, is_embedded=embedding is not None)
    values, chosen = arrange(features, contrast)
    if valid is None:
        return Matrices(values, None, chosen)
    valid = arrange(valid_entries(valid, embedding), contrast)[0]
    return Matrices(masked(values, valid), valid, chosen)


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
    values, valid, contrast = matrices
    variances = diagonal(mean_products(values, pooled, valid))
    least = _RIDGE**2 * variances.detach().amax() + torch.finfo(values.dtype).tiny
    gains = (variances + least).rsqrt().to(values.real.dtype)
    return Matrices(values * gains.view(-1, *[1] * (values.ndim - 2)), valid, contrast)


def is_tiled_likelihood(contrast: Contrast, is_orthogonal: bool) -> TypeGuard[Tiles]:
    """Whether the loss is that of the tiles with their noise term."""
    return not is_orthogonal and inherits(contrast, Tiles, "__call__", "split")


def loss(matrices: Matrices, is_orthogonal: bool, noise_weight: float, pooled: bool) -> Tensor:
    """The mean contrast. Without the orthogonality constraint, minus its log-determinant term."""
    values, valid, contrast = matrices
    volume = 0.0 if is_orthogonal else log_volume(matrices, pooled)
    if noise_weight or is_tiled_likelihood(contrast, is_orthogonal):
        return likelihood(matrices, noise_weight, pooled).value - volume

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
    values, valid, contrast = matrices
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
    blocks = Blocks.raised(values * units.rsqrt()[..., None, None], ridge, floor).only(live)

    means = [batch_mean(total.sum(0), live.sum(), pooled) for total in blocks.sums()]
    is_blank = (means[1] == 0).all()  # A wholly blank batch counts as one block of energy 1.
    moments = Moments(*(x + is_blank * one for x, one in zip(means, (0, 1, 1, 0, 1), strict=True)))
    standardized = moments.negative_log_likelihood(noise_weight) / len(variances)
    return Likelihood(standardized + variances.log().mean() / 2, blocks, live.sum())


def valid_tiles(matrices: Matrices, contrast: Tiles) -> tuple[Tensor, Tensor | int]:
    """The tiles (B, s, tiles, entries) and their number. One with a masked entry is made blank."""
    values, valid, _ = matrices
    tiles = contrast.split(values).flatten(2, -2)
    if valid is None:
        return tiles, tiles.shape[0] * tiles.shape[2]
    gaps = contrast.split((~valid).to(values.dtype)).flatten(2, -2)
    is_whole = gaps.sum(3, keepdim=True) == 0
    return tiles * is_whole, is_whole.sum()


def warn_if_little_is_left(valid: Tensor, embedding: Embedding | None, contrast: Contrast) -> None:
    """Warns if the holes of a mask (B, 1, ...) reach nearly all patch matrices or tiles."""
    if isinstance(embedding, Patches):
        share = float(share_of_whole_patches(valid, embedding))
    elif isinstance(contrast, Tiles) and valid.ndim > 2:
        tiles, whole = valid_tiles(as_matrices(valid.float(), valid, embedding, contrast), contrast)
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
