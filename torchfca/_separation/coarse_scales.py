"""Corrects the solution at the finest scale with estimates from the coarser scales."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.linalg import best_matches
from .._core.newton import remove_leakage
from .._core.tensors import diagonal, identity, mix, off_diagonal, row_norms
from .._core.tiles import FLOOR, tile_whitening
from .._tiles.multiscale import Estimate, Refinement, transformed
from .._tiles.pyramid import MAX_SCALES, Level, TileCovariances
from .._tiles.smooth_likelihood import SMOOTH_FLOOR, SmoothLikelihood, default_steps
from .error_estimate import UNRELIABLE, WEAK_CONTRAST, Fit, source_errors
from .patch_step import is_small_image, patch_estimate, patches_of
from .tile_embeddings import SPECTRA, uses_crossed_differences
from .whitened_data import WhitenedData

# Lossy audio codecs preserve the lowest quarter of the band, so signals are decimated by this.
_SIGNAL_FACTOR = 4
_MAX_STEPS = 8
# Newton's method stops at a step below this fraction of the estimated error: on tiles, and then on
# patch matrices.
_SETTLED, _PATCHES_SETTLED = 0.5, 0.2
# The variance that is assigned to the leakage between two sources that are not identifiable.
_UNKNOWN = 1.0
_TINY = 1e-15


class _Step(NamedTuple):
    leakage: Tensor  # (s, s), combined over the scales
    errors: Tensor  # (s,)


@dataclass(frozen=True)
class CoarseScales:
    """The tile covariances at the coarser scales, in the basis of an approximate set of sources.

    In that basis a smooth source keeps its precision, and each source has its own floor.
    """

    refinement: Refinement
    grids: list[tuple[int, int, int]]
    from_sources: Tensor  # (s, s): the inverse of the weights that gave those sources

    @classmethod
    def for_data(cls, data: WhitenedData, weights: Tensor) -> CoarseScales:
        """Computes the tiles for these weights once, and returns the cached ones later."""
        if cls not in data.memo:
            data.memo[cls] = cls.of_tiles(_coarser_tiles(data, weights), weights)
        scales: CoarseScales = data.memo[cls]
        return scales

    @classmethod
    def of_tiles(cls, tiles: TileCovariances, weights: Tensor) -> CoarseScales:
        live = tiles.live()
        energy = tiles.values.diagonal(0, 1, 2).sum(1)[..., None] / live.sum().clamp(min=1)
        refinement = Refinement(tiles.values, tiles.membership(live), FLOOR * energy + _TINY)
        return cls(refinement, tiles.grids, torch.linalg.inv_ex(weights).inverse)

    def independent_solution(self) -> Tensor:
        """The weights (s, s) that minimise the smooth likelihood, which needs no good start."""
        covariances = self.refinement.covariances.double()
        live = self.refinement.membership.sum(-1)
        tile_weights = (live / live.sum())[:, None].double()
        mean = (covariances * tile_weights[:, None]).sum(-1)
        whitening = tile_whitening(mean, least=_TINY)[0]
        smooth = transformed(whitening, covariances) + SMOOTH_FLOOR * identity(mean)[..., None]
        on_white = SmoothLikelihood(smooth, tile_weights).minimize(
            default_steps(mean.shape[-1]), 1.0
        )[0]
        on_sources = (on_white @ whitening)[0]
        weights = torch.linalg.solve_ex(self.from_sources, on_sources, left=False).result
        return weights / row_norms(weights)

    def estimate(self, weights: Tensor, groups: Tensor | None = None) -> Estimate:
        """The leakage (scales, s, s) at each scale, or in `groups` (tiles, n) of 0s and 1s."""
        refinement = self.refinement
        if groups is not None:
            refinement = replace(refinement, membership=groups[None])
        sums = refinement.sums((weights @ self.from_sources).float()[None])
        leakage, variance = sums.estimate()
        return Estimate(leakage[0], variance.where(sums.contrast() > WEAK_CONTRAST, _UNKNOWN)[0])


def combined_with_coarser_scales(fine: Fit, data: WhitenedData) -> Fit:
    """Moves the finest scale's solution to the precision-weighted mean over all scales.

    Newton steps on the tiles come first. On small images, steps on patch matrices follow.
    """
    assert fine.variances is not None
    coarse = CoarseScales.for_data(data, fine.weights)
    chroma = None
    if data.chroma is not None:
        tiles = _image_tiles(data.chroma, fine.weights, MAX_SCALES)
        chroma = CoarseScales.of_tiles(tiles, fine.weights)
    expected, observed = fine.variances
    # The two leakages of a pair are solved together, so if one is unknown, both are.
    fine_variance = expected.where(observed.maximum(observed.mT) < _UNKNOWN, _UNKNOWN)
    from_fine = torch.linalg.inv_ex(fine.weights).inverse

    def combined(weights: Tensor, scales: Estimate) -> _Step:
        estimate = Estimate(scales.leakage, scales.variance.clamp(max=_UNKNOWN)).with_bias().mean()
        if chroma is not None:
            estimate = estimate.joined_with(chroma.estimate(weights))
        return _Step(estimate.leakage, source_errors(estimate.variance))

    def step_on_tiles(weights: Tensor) -> _Step:
        # The finest scale estimates the leakage as the distance from its own solution.
        gains = weights @ from_fine
        fine_leakage = off_diagonal(gains / diagonal(gains)[:, None]).nan_to_num().clamp(-1, 1)
        leakage, variance = coarse.estimate(weights)
        scales = Estimate(
            torch.cat([fine_leakage[None], leakage]), torch.cat([fine_variance[None], variance])
        )
        return combined(weights, scales)

    weights, step = fine.weights, step_on_tiles(fine.weights)
    # From far away, Newton's method can end in a local minimum.
    if step.leakage.abs().max() > UNRELIABLE:
        weights = _in_order_of(fine.weights, coarse.independent_solution())
        step = step_on_tiles(weights)
    weights, errors = _newton(step_on_tiles, weights, step, _SETTLED)
    if is_small_image(data):
        patches = [patches_of(data.coarser(2**scale)) for scale in range(len(coarse.grids) + 1)]

        def step_on_patches(weights: Tensor) -> _Step:
            leakages, variances = zip(*(patch_estimate(weights, x) for x in patches), strict=True)
            return combined(weights, Estimate(torch.stack(leakages), torch.stack(variances)))

        step = step_on_patches(weights)
        weights, patch_errors = _newton(step_on_patches, weights, step, _PATCHES_SETTLED)
        errors = errors.maximum(patch_errors)
    return fine._replace(weights=weights, variances=None).with_errors(errors)


def _newton(
    step_from: Callable[[Tensor], _Step], weights: Tensor, step: _Step, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Takes Newton steps until one is below `tolerance` times the error.

    Returns weights and errors.
    """
    for number in range(1, _MAX_STEPS + 1):
        weights = remove_leakage(weights, step.leakage)
        if number == _MAX_STEPS or step.leakage.norm() <= tolerance * step.errors.norm():
            break
        step = step_from(weights)
    return weights, step.errors


def _in_order_of(reference: Tensor, weights: Tensor) -> Tensor:
    """Permutes the rows of `weights` to match those of the `reference`."""
    return weights[best_matches((reference @ weights.T).abs())]


def _coarser_tiles(data: WhitenedData, weights: Tensor) -> TileCovariances:
    if data.is_signal:
        slower = data.coarser(_SIGNAL_FACTOR)
        spectra = slower.embedded(SPECTRA)
        if slower.valid is not None:
            spectra = spectra * slower.reach(SPECTRA, ~slower.valid).isfinite()
        return TileCovariances.of_matrices(mix(weights, spectra)[None])
    return _image_tiles(data.coarser(2), weights, MAX_SCALES - 1)


def _image_tiles(images: WhitenedData, weights: Tensor, scales: int) -> TileCovariances:
    sources = mix(weights, images.white)[None]
    valid = None if images.valid is None else images.valid[None, None]
    level = Level(sources if valid is None else sources * valid, valid)
    return TileCovariances.of_images(level, scales, uses_crossed_differences(images))
