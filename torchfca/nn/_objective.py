"""The objective of the `FCA` layer, for each shape of batch."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from .._core.checks import inherits, warn
from .._core.layouts import Stack
from .._core.tensors import diagonal
from .._core.tiles import real_tiles
from ..contrasts import Contrast, LogDet, Tiles
from ..contrasts._base import for_stacks
from ..contrasts._classical import EntryEntropy
from ..embeddings import Embedding, Patches
from ..errors import FCAWarning
from ._batches import embedded_stacks, entries_of, masked, mean_products
from ._likelihoods import RaisedGrams, patch_log_det, raised_grams, tiled_entropy
from ._losses import contrast_values
from ._masks import fill_small_holes, share_of_whole_patches, valid_entries, valid_part

# This ridge keeps the loss finite on outputs that are empty or identical.
_RIDGE = 1e-6
# A warning is given if the loss can use less than this share of what a mask leaves.
_MIN_USABLE_SHARE = 0.1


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
    """Whether the loss is that of the tiles with their noise term, which has its own solver."""
    return not is_orthogonal and inherits(contrast, Tiles, "__call__", "split")


def loss(matrices: Matrices, is_orthogonal: bool, noise_weight: float, pooled: bool) -> Tensor:
    """The mean contrast. Without the orthogonality constraint, minus its log-determinant term."""
    values, valid, contrast = matrices
    volume = 0.0 if is_orthogonal else log_volume(matrices, pooled)
    if is_tiled_likelihood(contrast, is_orthogonal):
        return tiled_entropy(*valid_tiles(matrices, contrast), contrast.floor, pooled) - volume
    if noise_weight:
        return patch_log_det(patch_grams(matrices, pooled), noise_weight, pooled) - volume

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


def patch_grams(matrices: Matrices, pooled: bool) -> RaisedGrams:
    """The raised Gram matrices of the patch matrices. A masked one is blank."""
    values, valid, contrast = matrices
    assert isinstance(contrast, LogDet)
    count = values.shape[0] * values.shape[2] if valid is None else valid[..., 0, 0].sum()
    return raised_grams(values, count, contrast.ridge, pooled)


def valid_tiles(matrices: Matrices, contrast: Tiles) -> tuple[Tensor, Tensor | int]:
    """The tiles (B, s, entries, tiles) and their number. One with a masked entry is made blank."""
    values, valid, _ = matrices
    tiles = real_tiles(values, contrast.shape)
    if valid is None:
        return tiles, tiles.shape[0] * tiles.shape[3]
    gaps = real_tiles((~valid).to(values.dtype), contrast.shape)
    is_whole = gaps.sum(2, keepdim=True) == 0
    return tiles * is_whole, is_whole.sum()


def warn_if_little_is_left(valid: Tensor, embedding: Embedding | None, contrast: Contrast) -> None:
    """Warns if the holes of a mask (B, 1, ...) reach nearly all patch matrices or tiles."""
    if isinstance(embedding, Patches):
        share = float(share_of_whole_patches(valid, embedding))
    elif isinstance(contrast, Tiles) and valid.ndim > 2:
        tiles, whole = valid_tiles(as_matrices(valid.float(), valid, embedding, contrast), contrast)
        share = float(whole) / (tiles.shape[0] * tiles.shape[3])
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
