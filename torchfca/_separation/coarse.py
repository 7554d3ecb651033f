"""The evidence at its coarser scales, and the answer that they and the finest one agree on."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import diagonal, mix, off_diagonal
from .._solvers.geometry import relative_move
from .._solvers.refinement import LONGEST_STEP, Refinement
from .._solvers.scales import Estimate
from .._statistics.pyramid import MOST_SCALES, Level, TileCovariances
from .._statistics.tiles import FLOOR
from .equations import source_errors
from .evidence import Evidence
from .method import WEAK_CONTRAST, Fit
from .tiling import SPECTRA

# Lossy audio spares the lowest quarter of the band.
_SIGNAL_FACTOR = 4
_MOST_STEPS = 8
# The steps end once one is this share of the estimated error.
_SETTLED = 0.5
_TINY = 1e-15


def weighed_with_coarser_scales(fine: Fit, evidence: Evidence, crossed: bool) -> Fit:
    """Moves the finest scale's answer to the mean of all scales' answers, by their precision."""
    assert fine.variances is not None
    # The tiles are those of the sources, so that a smooth one keeps its digits and its own floor.
    tiles = _coarser_tiles(evidence, fine.weights, crossed)
    live = tiles.live()
    mean_energy = tiles.values.diagonal(0, 1, 2).sum(1)[..., None] / live.sum().clamp(min=1)
    coarse = Refinement(tiles.values, tiles.membership(live), FLOOR * mean_energy + _TINY)

    expected, observed = fine.variances
    fine_variance = expected.where(observed < 1, 1.0)
    from_fine = torch.linalg.inv_ex(fine.weights).inverse
    weights = fine.weights
    for _ in range(_MOST_STEPS):
        gains = weights @ from_fine
        fine_leakage = off_diagonal(gains / diagonal(gains)[:, None]).clamp(-1, 1)
        sums = coarse.sums(gains[None].float())
        leakage, variance = (x[0] for x in sums.estimate())
        contrast = (sums.energy * sums.energy.mT / sums.tiles**2)[0]
        variance = variance.where(contrast > WEAK_CONTRAST, 1.0)
        scales = Estimate(
            torch.cat([fine_leakage[None], leakage]),
            torch.cat([fine_variance[None], variance]).clamp(max=1),
        ).with_bias()
        leakage, variance = scales.mean()
        step = leakage.clamp(-LONGEST_STEP, LONGEST_STEP)
        weights = relative_move(weights[None], -step[None])[0]
        # The finest scale brings the jackknife's error with it, by its share of the mean.
        fine_share = variance / scales.variance[0]
        errors = source_errors(variance + fine_share**2 * (observed - fine_variance).relu())
        if step.norm() <= _SETTLED * errors.norm():
            break
    return fine._replace(weights=weights, variances=None).with_errors(errors)


def _coarser_tiles(evidence: Evidence, weights: Tensor, crossed: bool) -> TileCovariances:
    if evidence.is_signal:
        spectra = evidence.coarser(_SIGNAL_FACTOR).embedded(SPECTRA)
        return TileCovariances.of_matrices(mix(weights, spectra)[None])
    half = evidence.coarser(2)
    valid = None if half.valid is None else half.valid[None, None]
    sources = Level(mix(weights, half.white)[None], valid)
    return TileCovariances.of_images(sources, MOST_SCALES - 1, crossed)
