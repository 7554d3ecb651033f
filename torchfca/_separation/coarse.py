"""The evidence at its coarser scales, and the answer that they and the finest one agree on."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
from .tiling import SPECTRA, uses_crossed_differences

# Lossy audio spares the lowest quarter of the band.
_SIGNAL_FACTOR = 4
_MOST_STEPS = 8
# The steps end once one is this share of the estimated error.
_SETTLED = 0.5
_TINY = 1e-15


@dataclass(frozen=True)
class CoarseScales:
    """The tiles of some sources, so that a smooth one keeps its digits and has its own floor."""

    refinement: Refinement
    grids: list[tuple[int, int, int]]
    from_sources: Tensor  # (s, s): the inverse of their weights

    @classmethod
    def of(cls, evidence: Evidence, weights: Tensor) -> CoarseScales:
        """Made once, for the first weights that ask."""
        if cls not in evidence.memo:
            tiles = _coarser_tiles(evidence, weights)
            live = tiles.live()
            energy = tiles.values.diagonal(0, 1, 2).sum(1)[..., None] / live.sum().clamp(min=1)
            refinement = Refinement(tiles.values, tiles.membership(live), FLOOR * energy + _TINY)
            evidence.memo[cls] = cls(refinement, tiles.grids, torch.linalg.inv_ex(weights).inverse)
        scales: CoarseScales = evidence.memo[cls]
        return scales

    def estimate(self, weights: Tensor, groups: Tensor | None = None) -> Estimate:
        """(scales, s, s); or for other `groups` (tiles, n), with 1 where a tile belongs to one."""
        refinement = self.refinement
        if groups is not None:
            refinement = replace(refinement, membership=groups[None])
        sums = refinement.sums((weights @ self.from_sources).float()[None])
        leakage, variance = sums.estimate()
        contrast = sums.energy * sums.energy.mT / sums.tiles**2
        return Estimate(leakage[0], variance.where(contrast > WEAK_CONTRAST, 1.0)[0])


def weighed_with_coarser_scales(fine: Fit, evidence: Evidence) -> Fit:
    """Moves the finest scale's answer to the mean of all scales' answers, by their precision."""
    assert fine.variances is not None
    coarse = CoarseScales.of(evidence, fine.weights)
    expected, observed = fine.variances
    fine_variance = expected.where(observed < 1, 1.0)
    from_fine = torch.linalg.inv_ex(fine.weights).inverse
    weights = fine.weights
    for _ in range(_MOST_STEPS):
        gains = weights @ from_fine
        fine_leakage = off_diagonal(gains / diagonal(gains)[:, None]).clamp(-1, 1)
        leakage, variance = coarse.estimate(weights)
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


def _coarser_tiles(evidence: Evidence, weights: Tensor) -> TileCovariances:
    if evidence.is_signal:
        spectra = evidence.coarser(_SIGNAL_FACTOR).embedded(SPECTRA)
        return TileCovariances.of_matrices(mix(weights, spectra)[None])
    half = evidence.coarser(2)
    sources = Level(
        mix(weights, half.white)[None], None if half.valid is None else half.valid[None, None]
    )
    return TileCovariances.of_images(sources, MOST_SCALES - 1, uses_crossed_differences(evidence))
