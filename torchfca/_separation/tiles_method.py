"""The tiled likelihood of the evidence at one resolution: its answer, and its equations."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._core.newton import remove_leakage
from .._core.quasi_newton import Solution
from .._core.sampling import PARTS
from .._core.tensors import mix, row_norms
from .._core.tiles import energies, mean_covariance, steadiness, tile_whitening
from .._fca.angle_search import scan_pair
from .._tiles.likelihood import Stage, equal_shares, sample_tiles, solve_tiles
from .._tiles.multiscale import TileSums, leakage_variance
from .._tiles.pyramid import scale_count
from .coarse_scales import weighed_with_coarser_scales
from .error_estimate import (
    DOUBTFUL,
    Equations,
    Fit,
    Variances,
    chance_correlation,
    feedback,
    leaks,
    products_by_part,
    source_errors,
)
from .tile_embeddings import cut_tiles
from .whitened_data import Evidence

# The floor follows the energy of the data's rounding, within these shares of the mean energy.
_FLOORS = (1e-10, 1e-3)
# Below this floor, flat tiles make narrow false minima, so the solver comes here first.
_SMOOTH_FLOOR = 1e-5
_MOST_FOR_EXACT = 3  # sources
# Flat tiles count once the lower floor makes a pair's minimum this many times sharper.
_LEAST_SHARPENING = 4.0
# Each round sets its tolerance by the curvature at its start, which is higher nearer the answer.
_EXACT_ROUNDS = 3
_ENTRIES = 16  # of a tile
# The start smooths away false minima with a high floor. A pair can afford to look closer too.
_START_FLOOR, _PAIR_FLOORS = 0.03, (0.03, 1e-3, 1e-4)
# The solver stops at this share of the error that the likelihood's curvature promises.
_SHARE_OF_ERROR = 0.15
_SHORTEST_SIGNAL = 1024  # for a coarser scale
_SAMPLES_FOR_TONES = (1 << 14) + 1


class Outputs:
    """The tiles of the sources that some weights give, each with a mean energy of 1."""

    def __init__(self, weights: Tensor, scale: Scale) -> None:
        self.weights, self.shares = weights, scale.shares[0]
        own = weights @ scale.coloring
        #: The lengths of the same weights for the solver's tiles, and those at length 1.
        self.sizes = row_norms(own)
        self.own = own / self.sizes
        self.tiles = mix(self.own, scale.tiles[0])
        self.energy = energies(self.tiles)

    def ratios(self, floor: float) -> Tensor:
        """(s, s): the mean of energyⱼ / energyᵢ, which is the likelihood's curvature."""
        energy = self.energy + floor
        return (self.shares / energy) @ energy.T

    def contrasts(self) -> tuple[Tensor, Tensor]:
        """For each pair, about 1.3 if their energies vary alike; and each source's steadiness."""
        energy = self.energy + _FLOORS[1]
        precision = self.shares / energy
        ratios = precision @ energy.T
        steady = steadiness(energy @ self.shares[0], precision.sum(-1))
        return (ratios * ratios.T).fill_diagonal_(torch.inf), steady


class Scale:
    """All weights apply to `evidence.white`. The tiles are whitened once more, for the solver."""

    def __init__(self, evidence: Evidence) -> None:
        tiles, self.most_steps = cut_tiles(evidence), evidence.most_steps
        self.shares = equal_shares(tiles)
        self.whitening, self.coloring = tile_whitening(mean_covariance(tiles[0], self.shares))
        self.tiles = mix(self.whitening[None], tiles)
        rounding = (self.whitening @ evidence.rounding).square().sum(1).min().clamp(*_FLOORS)
        self.floor, live_tiles = torch.stack([rounding, self.shares.count_nonzero()]).tolist()
        self.smooth_floor = max(self.floor, _SMOOTH_FLOOR)
        self.samples = _ENTRIES * int(live_tiles)

    @cached_property
    def rough_answer(self) -> Outputs:
        """Near the answer, from a sample of the tiles."""
        count = self.tiles.shape[1]
        if count == 2:
            tiles, shares = sample_tiles(self.tiles, self.shares)
            own = scan_pair(tiles[0], shares[0], _PAIR_FLOORS)
        else:
            # More sources need more steps, and their steps are longer in all.
            steps, tolerance = 20 + count // 2, min(0.002 * count, 0.03)
            stage = Stage(_START_FLOOR, steps, is_rough=True)
            own = solve_tiles(self.tiles, [stage], tol=tolerance).weights[0]
        return self._outputs(own)

    def fit(self) -> Fit:
        """At the smooth floor, and then at that of the rounding if there are flat tiles."""
        floor = self.smooth_floor
        solution, outputs = self._solve(self.rough_answer, floor)
        if not self._can_be_exact(outputs, floor):
            return self._judged(solution, outputs, floor)
        nearer = outputs
        for _ in range(_EXACT_ROUNDS):
            last, nearer = self._solve(nearer, self.floor)
            exact = self._judged(last, nearer, self.floor)
            if exact.converged and not exact.is_doubtful:
                return exact._replace(variances=None)
        # One of the two floors has misled, so their disagreement counts as error.
        fit = self._judged(solution, outputs, floor)
        errors = fit.errors.maximum(leaks(fit.weights, exact.weights))
        return fit._replace(variances=None).with_errors(errors)

    def _can_be_exact(self, outputs: Outputs, floor: float) -> bool:
        """Exactly flat tiles can pin the answer down, but only if no other leak fills them."""
        if self.floor >= floor or len(outputs.tiles) > _MOST_FOR_EXACT:
            return False
        return bool((outputs.ratios(self.floor) / outputs.ratios(floor)).max() > _LEAST_SHARPENING)

    def _outputs(self, own: Tensor) -> Outputs:
        weights = own @ self.whitening
        return Outputs(weights / row_norms(weights), self)

    def _solve(self, start: Outputs, floor: float) -> tuple[Solution, Outputs]:
        variance = float(start.ratios(floor).reciprocal().fill_diagonal_(0).sum()) / self.samples
        stage = Stage(floor, self.most_steps, fits_noise=True)
        if floor < _SMOOTH_FLOOR:
            # Flat tiles hold no noise, and their curvature grows so fast that past steps mislead.
            stage = stage._replace(fits_noise=False, remembered=0)
        tolerance = _SHARE_OF_ERROR * variance**0.5 + 1e-9
        solution = solve_tiles(self.tiles, [stage], start.own[None], self.shares, tolerance)
        return solution, self._outputs(solution.weights[0])

    def _judged(self, solution: Solution, outputs: Outputs, floor: float) -> Fit:
        equations = self._equations(outputs, floor)
        curvature = equations.curvature.sum(0).clamp(min=0) * self.samples / _ENTRIES
        variances = Variances(leakage_variance(curvature), equations.variances())
        errors = source_errors(variances.observed)
        # The likelihood removes most of the noise's bias, and a Newton step on these the rest.
        leakage = equations.leakage() * (errors < DOUBTFUL)[:, None]
        weights = remove_leakage(outputs.weights, leakage, longest=DOUBTFUL)
        values = solution.values[0] + outputs.sizes[:, 0].log()
        return Fit.of("tiles", weights, values, errors, solution)._replace(variances=variances)

    def _equations(self, outputs: Outputs, floor: float) -> Equations:
        """Those of `TileSums`, from matrix products, which need no covariance for each tile."""
        sources, energy, shares = (
            x.unflatten(-1, (PARTS, -1))
            for x in (outputs.tiles, outputs.energy + floor, outputs.shares)
        )
        precision, entries = shares / energy, sources.shape[1]
        weighted = sources * (precision / entries)[:, None]
        exposure, own_energy, count = (
            x.sum(-1).T.double()[..., None] for x in (precision, shares * energy, shares)
        )
        sums = TileSums(
            covariance=products_by_part(weighted, sources),
            energy=products_by_part(precision, energy),
            weight=exposure,
            quiet_covariance=products_by_part(weighted, sources / energy[:, None]),
            quiet_energy=exposure,
            quiet_weight=products_by_part(precision, energy.reciprocal()),
            own_energy=own_energy,
            precision=exposure,
            tiles=count,
        )
        whole, left_out = (each.less_noise()[0] for each in sums.left_out())
        # A part's residual is what leaving it out changes, the noise's own estimate included.
        residual = whole - left_out
        residual = residual + (whole - residual.sum(0)) / PARTS
        curvature = sums.energy - feedback(sources, precision / energy)
        coupling = count.expand_as(residual)
        # So far the sources have equal energy in the tiles; errors are for equal variance.
        return Equations(residual, curvature, coupling, self.samples).rescaled(outputs.sizes[:, 0])


class Tiled:
    """Fits the finest detail, and then weighs that answer against the coarser scales.

    Noise and lossy compression bias fine detail in ways that its own error estimate cannot see.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence.for_tiles
        self.fine = Scale(self.evidence)

    def fit(self) -> Fit:
        fit = self.fine.fit()
        if self._can_check(fit):
            fit = weighed_with_coarser_scales(fit, self.evidence)
        if not self.evidence.is_signal:
            return fit
        # Two tones in each output beat, which tiles mistake for a changing energy. The outputs then
        # share their spectrum, so their chance correlation is large.
        sources = mix(fit.weights, self.evidence.white[..., :_SAMPLES_FOR_TONES])
        chance = chance_correlation(sources.diff()).amax(-1)
        return fit.with_errors(fit.errors.maximum(chance * (chance > DOUBTFUL)))

    def _can_check(self, fine: Fit) -> bool:
        height, width = self.evidence.white.shape[-2:]
        if self.evidence.embedding is not None or fine.variances is None:
            return False
        if self.evidence.is_signal:  # damage to sound raises the estimate, so a sharp fit has none
            return width >= _SHORTEST_SIGNAL and fine.worst_error > DOUBTFUL / 10
        return scale_count(height, width) > 1
