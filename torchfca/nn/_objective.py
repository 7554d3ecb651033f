"""The objective of the `FCA` layer for each shape of batch, and its minimiser on one batch."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.quasi_newton import Stopping
from .._core.tensors import diagonal
from .._core.tiles import TileMoments, condensed, energies, live_tiles, real_tiles
from .._fca.solvers import orthogonal, unconstrained
from .._fca.whitening import center
from .._tiles.likelihood import annealing, solve_tiles
from ..contrasts import Contrast, Tiles
from ..contrasts._base import for_stacks
from ..contrasts._classical import EntryEntropy
from ..embeddings import Embedding
from ._batches import batch_mean, embedded_stacks, entries_of, masked, mean_products
from ._losses import contrast_values
from ._masks import valid_entries, valid_part

# This ridge keeps the loss finite on outputs that are empty or identical.
_RIDGE = 1e-6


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
    features, is_stack = embedded_stacks(masked(y, valid), embedding)
    arrange = partial(_arranged, is_stack=is_stack, is_embedded=embedding is not None)
    values, chosen = arrange(features, contrast)
    if valid is None:
        return Matrices(values, None, chosen)
    valid = arrange(valid_entries(valid, embedding), contrast)[0]
    return Matrices(masked(values, valid), valid, chosen)


def _arranged(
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


def loss(matrices: Matrices, is_orthogonal: bool, pooled: bool) -> Tensor:
    """The mean contrast. Without the orthogonality constraint, minus its log-determinant term."""
    values, valid, contrast = matrices
    if type(contrast) is Tiles and not is_orthogonal:
        return tiled_entropy(matrices, contrast, pooled) - log_volume(matrices, pooled)
    volume = 0.0 if is_orthogonal else log_volume(matrices, pooled)

    def terms(part: Tensor) -> Tensor:
        weight = 0.0 if is_orthogonal else contrast.log_det_weight(*part.shape[-2:])
        return contrast_values(contrast, part) - weight * volume

    # The empty sum keeps the graph, so that a backward pass works on an empty batch too.
    nothing = values[:0].real.sum() + 0 * volume
    if values.numel() <= values.shape[1]:  # One value of each output shows nothing.
        return nothing
    if valid is None:
        return terms(values).mean()
    if contrast.is_stacked:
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


def tiled_entropy(matrices: Matrices, contrast: Tiles, pooled: bool) -> Tensor:
    """The negative tiled log-likelihood per source,
    with one noise covariance for the whole batch.
    """
    tiles, count = _valid_tiles(matrices, contrast)
    energy = energies(tiles)
    scale = batch_mean(energy.sum((0, 2)), count, pooled) + _RIDGE**2
    units = scale.to(energy.dtype)[:, None]
    live = live_tiles((energy / units).detach().mean(1, keepdim=True), energy.new_ones(()))
    energy = energy / units + contrast.floor
    precision = live / energy
    weighted = (tiles * (precision * units.rsqrt()).unsqueeze(2)).flatten(2)
    sums = (
        (live * energy.log()).sum(2),
        (live * energy).sum(2),
        precision.sum(2),
        weighted @ weighted.mT / tiles.shape[2],
        precision @ precision.mT,
    )
    means = [batch_mean(total.sum(0), live.sum(), pooled) for total in sums]
    is_blank = (means[1] == 0).all()  # A wholly blank batch counts as one tile of energy 1.
    moments = TileMoments(
        *(mean + is_blank * value for mean, value in zip(means, (0, 1, 1, 0, 1), strict=True))
    )
    return moments.negative_log_likelihood() / len(scale) + scale.log().mean() / 2


def _valid_tiles(matrices: Matrices, contrast: Tiles) -> tuple[Tensor, Tensor | int]:
    """The tiles (B, s, entries, tiles) and their number. One with a masked entry is made blank."""
    values, valid, _ = matrices
    tiles = real_tiles(values, contrast.shape)
    if valid is None:
        return tiles, tiles.shape[0] * tiles.shape[3]
    gaps = real_tiles((~valid).to(values.dtype), contrast.shape)
    is_whole = gaps.sum(2, keepdim=True) == 0
    return tiles * is_whole, is_whole.sum()


def solve(white: Matrices, is_orthogonal: bool) -> Tensor:
    """The weights (s, s) that minimise the loss, the most structured source first."""
    values, valid, contrast = white
    if type(contrast) is Tiles and not is_orthogonal:
        tiles = _valid_tiles(white, contrast)[0].movedim(0, 2).flatten(2)[None]
        solution = solve_tiles(condensed(tiles), annealing(60))
    else:
        planes = values.transpose(0, 1).flatten(1, -3)
        if valid is not None:
            planes = valid_part(planes, valid.transpose(0, 1).flatten(1, -3))
        solver = orthogonal if is_orthogonal else unconstrained
        solution = solver(
            center(planes, contrast.self_adjoint)[None], contrast, Stopping(500, 1e-5)
        )
    return solution.weights[0, solution.values[0].argsort(stable=True)]
