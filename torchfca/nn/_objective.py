"""The objective of the `FCA` layer for each shape of batch, and its minimiser on one batch."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.quasi_newton import Stopping
from .._core.tensors import diagonal
from .._core.tiles import TileMoments, condensed, energies, live_tiles, real_tiles
from .._fca.solvers import orthogonal, unconstrained
from .._fca.whitening import center
from .._tiles.likelihood import annealing, solve_tiles
from ..contrasts import Contrast, Tiles
from ..contrasts._classical import EntryEntropy
from ._batches import batch_mean, entries_of, mean_products

# This ridge keeps the loss finite on outputs that are empty or identical.
_RIDGE = 1e-6


def default_contrast(is_orthogonal: bool, is_embedded: bool) -> str:
    return "kurtosis" if is_orthogonal else "tiles" if is_embedded else "entropy"


def as_matrices(features: Tensor, is_embedded: bool, contrast: Contrast) -> tuple[Tensor, Contrast]:
    """Returns features (B, s, ...) as matrices (B, s, [D], N, M), and the contrast that suits them.

    Scalars and bare signals are not matrices, so their entries count as draws of one variable.
    """
    if features.ndim >= 4 and not (is_embedded and contrast.is_blind_to(*features.shape[-2:])):
        return features, contrast
    entries = entries_of(features)
    if features.ndim == 3 and isinstance(contrast, Tiles):
        return entries.unsqueeze(2), contrast
    needs_matrices = isinstance(contrast, Tiles) or contrast.is_blind_to(1, 2)
    row = entries.transpose(0, 1).flatten(1)[None, :, None]
    return row, EntryEntropy() if needs_matrices else contrast


def log_volume(matrices: Tensor, pooled: bool) -> Tensor:
    """log|det| of the unmixing divided by s, up to a term that depends only on the input.

    It is read from the output, so it needs no parameter that FSDP or `functional_call` has swapped.
    """
    covariance = mean_products(matrices, pooled)
    ridge = torch.diag_embed(_RIDGE * diagonal(covariance) + _RIDGE**2)
    return torch.linalg.slogdet(covariance + ridge).logabsdet / (2 * len(covariance))


def tiled_entropy(matrices: Tensor, contrast: Tiles, pooled: bool) -> Tensor:
    """The negative tiled log-likelihood per source,
    with one noise covariance for the whole batch.
    """
    tiles = real_tiles(matrices, contrast.shape)  # (B, s, entries, tiles)
    energy = energies(tiles)
    scale = batch_mean(energy.sum((0, 2)), energy[:, 0].numel(), pooled) + _RIDGE**2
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


def solve(white: Tensor, contrast: Contrast, is_orthogonal: bool) -> Tensor:
    """White matrices (B, s, [D], N, M) -> weights (s, s), the most structured source first."""
    planes = white.transpose(0, 1).flatten(1, -3)
    if type(contrast) is Tiles and not is_orthogonal:
        tiles = real_tiles(planes[None], contrast.shape)
        solution = solve_tiles(condensed(tiles), annealing(60))
    else:
        solver = orthogonal if is_orthogonal else unconstrained
        solution = solver(
            center(planes, contrast.self_adjoint)[None], contrast, Stopping(500, 1e-5)
        )
    return solution.weights[0, solution.values[0].argsort(stable=True)]
