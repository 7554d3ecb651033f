"""The two losses with a noise term: that of tiles, and the log-det contrast of patch matrices.

Unmixing amplifies the channels' noise and correlates it between the outputs, which a plain contrast
takes for leakage. Noise is the same in every block, but leakage grows with the leaking source. So
the correlation that remains in quiet blocks is noise, and the term takes it out of the loss:

    Σᵢ ½·⟨log Gᵢ⟩ − (k/2)·Σ_{i<j} vᵢ·vⱼ·⟨Gᵢ⁻¹·Cᵢⱼ·Gⱼ⁻¹⟩² / ⟨Gᵢ⁻¹·Gⱼ⁻¹⟩

Gᵢ is the raised Gram matrix of output i in a block, and Cᵢⱼ the cross Gram matrix of two outputs.
⟨·⟩ is the mean over blocks of the normalised trace, and vᵢ = 1 − (⟨Gᵢ⟩·⟨Gᵢ⁻¹⟩)⁻². For tiles, the
matrices are 1×1.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.layouts import STACK_FLOOR
from .._core.tensors import diagonal, gram, identity, real_view
from .._core.tiles import NOISE_CORRECTION, TileMoments, energies, live_tiles
from ._batches import batch_mean

# This keeps the variance of an empty output above 0.
_MIN_VARIANCE = 1e-12


class RaisedGrams(NamedTuple):
    """The patch matrices of standardised outputs, and their raised Gram matrices."""

    matrices: Tensor  # (B, s, K, N, M): X
    grams: Tensor  # (B, s, K, N, N): G = XXᴴ/M + (ridge·tr(XXᴴ/M)/N + floor)·I
    inverses: Tensor  # (B, s, K, N, N): G⁻¹, or 0 for a blank block
    log_grams: Tensor  # (B, s, K): tr(log G)/N
    live: Tensor  # (B, 1, K): 0 for a blank block, and otherwise 1
    variances: Tensor  # (s,): those of the outputs, by which they were standardised


def tiled_entropy(tiles: Tensor, count: Tensor | int, floor: float, pooled: bool) -> Tensor:
    """The loss per source of tiles (B, s, entries, tiles), of which `count` are valid."""
    variances, energy, live = _standardized_energies(energies(tiles), count, pooled)
    energy = energy + floor
    precision = live / energy
    gains = precision * variances.rsqrt().to(energy.dtype)[:, None]
    weighted = (tiles * gains.unsqueeze(2)).flatten(2)
    sums = TileMoments(
        (live * energy.log()).sum(2),
        (live * energy).sum(2),
        precision.sum(2),
        weighted @ weighted.mT / tiles.shape[2],
        precision @ precision.mT,
    )
    return _loss_per_source(sums, live, variances, NOISE_CORRECTION, pooled)


def raised_grams(matrices: Tensor, count: Tensor | int, ridge: float, pooled: bool) -> RaisedGrams:
    """Standardises patch matrices (B, s, K, N, M), of which `count` per output are valid."""
    if matrices.shape[-2] > matrices.shape[-1]:
        matrices = matrices.mT
    grams = gram(matrices) / matrices.shape[-1]
    variances, energy, live = _standardized_energies(diagonal(grams).real.mean(-1), count, pooled)
    units = variances.to(energy.dtype).view(-1, 1, 1, 1)
    eye = identity(grams)
    grams = grams / units + (ridge * energy + STACK_FLOOR)[..., None, None] * eye
    roots = torch.linalg.cholesky_ex(grams).L
    inverse_roots = torch.linalg.solve_triangular(roots, eye, upper=False)
    inverses = gram(inverse_roots.mH) * live[..., None, None]
    log_grams = 2 * diagonal(roots).real.log().mean(-1)
    return RaisedGrams(matrices * units.rsqrt(), grams, inverses, log_grams, live, variances)


def patch_log_det(raised: RaisedGrams, noise_weight: float, pooled: bool) -> Tensor:
    """The loss per source of patch matrices, with k = `noise_weight`."""
    rows, columns = raised.matrices.shape[-2:]
    # With Fᵢ = Gᵢ⁻¹·Xᵢ, tr(Gᵢ⁻¹·Cᵢⱼ·Gⱼ⁻¹) is the inner product of Fᵢ and Fⱼ, divided by M.
    weighted = raised.inverses @ raised.matrices
    sums = TileMoments(
        (raised.live * raised.log_grams).sum(2),
        (raised.live * diagonal(raised.grams).real.mean(-1)).sum(2),
        diagonal(raised.inverses).real.mean(-1).sum(2),
        gram(real_view(weighted.flatten(2))) / (rows * columns),
        gram(real_view(raised.inverses.flatten(2))) / rows,
    )
    return _loss_per_source(sums, raised.live, raised.variances, noise_weight, pooled)


def _standardized_energies(
    energy: Tensor, count: Tensor | int, pooled: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Each output's variance, the blocks' energies (B, s, K) over it, and which blocks are live."""
    variances = batch_mean(energy.sum((0, 2)), count, pooled) + _MIN_VARIANCE
    energy = energy / variances.to(energy.dtype)[:, None]
    return variances, energy, live_tiles(energy.detach().mean(1, keepdim=True), energy.new_ones(()))


def _loss_per_source(
    sums: TileMoments, live: Tensor, variances: Tensor, noise_weight: float, pooled: bool
) -> Tensor:
    """Completes the loss from each sample's sums over its live blocks."""
    means = [batch_mean(total.sum(0), live.sum(), pooled) for total in sums]
    is_blank = (means[1] == 0).all()  # A wholly blank batch counts as one block of energy 1.
    moments = TileMoments(
        *(mean + is_blank * value for mean, value in zip(means, (0, 1, 1, 0, 1), strict=True))
    )
    standardized = moments.negative_log_likelihood(noise_weight) / len(variances)
    return standardized + variances.log().mean() / 2
