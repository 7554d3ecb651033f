"""The "tiles" method, for sources whose energy varies with place, time or frequency.

It maximises the block-Gaussian likelihood at the finest scale, and then corrects the solution with
the coarser scales.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._core.newton import remove_leakage
from .._core.quasi_newton import Solution
from .._core.sampling import PARTS
from .._core.tensors import mix, row_norms
from .._core.tiles import energies, mean_covariance, stationarity, tile_whitening
from .._tiles.likelihood import Stage, sample_tiles, solve_tiles, uniform_tile_weights
from .._tiles.multiscale import TileSums, leakage_variance
from .._tiles.pyramid import scale_count
from .angle_search import scan_pair
from .coarse_scales import combined_with_coarser_scales
from .error_estimate import (
    UNRELIABLE,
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
from .whitened_data import WhitenedData

# The floor is the energy of the quantisation noise, limited to these fractions of the mean energy.
_FLOORS = (1e-10, 1e-3)
# Below this floor, flat tiles cause narrow local minima, so the solver converges at this one first.
_SMOOTH_FLOOR = 1e-5
_MAX_FOR_EXACT = 3  # The most sources for which the lower floor is tried.
# The lower floor is used if it multiplies the curvature of some pair by at least this.
_MIN_SHARPENING = 4.0
# The fit at the lower floor is restarted up to this often, since its tolerance tightens with the
# curvature.
_EXACT_ROUNDS = 3
_ENTRIES = 16  # The entries of a tile.
# The start uses a high floor, which removes local minima. For two sources, lower ones follow.
_START_FLOOR, _PAIR_FLOORS = 0.03, (0.03, 1e-3, 1e-4)
# The solver stops at a step below this fraction of the error that the Fisher information predicts.
_FRACTION_OF_ERROR = 0.15
_MIN_SIGNAL_LENGTH = 1024  # A shorter signal has no coarser scale.
_SAMPLES_FOR_TONES = (1 << 14) + 1


class SourceTiles:
    """The tiles of the sources that some weights give, each with a mean energy of 1."""

    def __init__(self, weights: Tensor, scale: FinestScale) -> None:
        self.weights = weights
        self.tile_weights = scale.tile_weights[0]
        own = weights @ scale.coloring
        #: `own` holds the same weights for the re-whitened tiles, at length 1. `sizes` holds their
        #: former lengths.
        self.sizes = row_norms(own)
        self.own = own / self.sizes
        self.tiles = mix(self.own, scale.tiles[0])
        self.energy = energies(self.tiles)

    def ratios(self, floor: float) -> Tensor:
        """(s, s): the mean of energyⱼ / energyᵢ, which is the likelihood's curvature."""
        energy = self.energy + floor
        return (self.tile_weights / energy) @ energy.T

    def contrasts(self) -> tuple[Tensor, Tensor]:
        """⟨eᵢ/eⱼ⟩·⟨eⱼ/eᵢ⟩ for each pair, and each source's stationarity.

        The product is about 1.3 for proportional energies.
        """
        energy = self.energy + _FLOORS[1]
        precision = self.tile_weights / energy
        ratios = precision @ energy.T
        stationary = stationarity(energy @ self.tile_weights[0], precision.sum(-1))
        return (ratios * ratios.T).fill_diagonal_(torch.inf), stationary


class FinestScale:
    """The tiled likelihood at full resolution.

    The tiles are whitened again for the solver, but all weights that go in or out apply to
    `data.white`.
    """

    def __init__(self, data: WhitenedData) -> None:
        tiles = cut_tiles(data)
        self.most_steps = data.most_steps
        self.tile_weights = uniform_tile_weights(tiles)
        self.whitening, self.coloring = tile_whitening(mean_covariance(tiles[0], self.tile_weights))
        self.tiles = mix(self.whitening[None], tiles)
        rounding = (self.whitening @ data.rounding).square().sum(1).min().clamp(*_FLOORS)
        self.floor, live_tiles = torch.stack([rounding, self.tile_weights.count_nonzero()]).tolist()
        self.smooth_floor = max(self.floor, _SMOOTH_FLOOR)
        self.samples = _ENTRIES * int(live_tiles)

    @cached_property
    def rough_solution(self) -> SourceTiles:
        """An approximate solution, from a sample of the tiles."""
        count = self.tiles.shape[1]
        if count == 2:
            tiles, tile_weights = sample_tiles(self.tiles, self.tile_weights)
            own = scan_pair(tiles[0], tile_weights[0], _PAIR_FLOORS)
        else:
            # More sources need more steps, and allow a larger tolerance.
            steps, tolerance = 20 + count // 2, min(0.002 * count, 0.03)
            stage = Stage(_START_FLOOR, steps, uses_sample=True)
            own = solve_tiles(self.tiles, [stage], tol=tolerance).weights[0]
        return self._outputs(own)

    def fit(self) -> Fit:
        """Fits at the smooth floor, then at the quantisation floor if some tiles are flat."""
        floor = self.smooth_floor
        solution, outputs = self._solve(self.rough_solution, floor)
        if not self._can_be_exact(outputs, floor):
            return self._with_error_estimate(solution, outputs, floor)
        nearer = outputs
        for _ in range(_EXACT_ROUNDS):
            last, nearer = self._solve(nearer, self.floor)
            exact = self._with_error_estimate(last, nearer, self.floor)
            if exact.converged and not exact.is_unreliable:
                return exact._replace(variances=None)
        # The two floors disagree and either may be wrong, so their distance counts as error.
        fit = self._with_error_estimate(solution, outputs, floor)
        errors = fit.errors.maximum(leaks(fit.weights, exact.weights))
        return fit._replace(variances=None).with_errors(errors)

    def _can_be_exact(self, outputs: SourceTiles, floor: float) -> bool:
        """Whether some tiles are exactly flat in one source, which all but fixes its row."""
        if self.floor >= floor or len(outputs.tiles) > _MAX_FOR_EXACT:
            return False
        return bool((outputs.ratios(self.floor) / outputs.ratios(floor)).max() > _MIN_SHARPENING)

    def _outputs(self, own: Tensor) -> SourceTiles:
        weights = own @ self.whitening
        return SourceTiles(weights / row_norms(weights), self)

    def _solve(self, start: SourceTiles, floor: float) -> tuple[Solution, SourceTiles]:
        variance = float(start.ratios(floor).reciprocal().fill_diagonal_(0).sum()) / self.samples
        stage = Stage(floor, self.most_steps, fits_noise=True)
        if floor < _SMOOTH_FLOOR:
            # Flat tiles hold no noise, and their curvature changes so fast that L-BFGS's memory
            # misleads.
            stage = stage._replace(fits_noise=False, remembered=0)
        tolerance = _FRACTION_OF_ERROR * variance**0.5 + 1e-9
        solution = solve_tiles(self.tiles, [stage], start.own[None], self.tile_weights, tolerance)
        return solution, self._outputs(solution.weights[0])

    def _with_error_estimate(self, solution: Solution, outputs: SourceTiles, floor: float) -> Fit:
        equations = self._equations(outputs, floor)
        curvature = equations.curvature.sum(0).clamp(min=0) * self.samples / _ENTRIES
        variances = Variances(leakage_variance(curvature), equations.variances())
        errors = source_errors(variances.observed)
        # The likelihood removes most of the bias from noise, and this Newton step removes the rest.
        leakage = equations.leakage() * (errors < UNRELIABLE)[:, None]
        weights = remove_leakage(outputs.weights, leakage, longest=UNRELIABLE)
        values = solution.values[0] + outputs.sizes[:, 0].log()
        return Fit.from_solution("tiles", weights, values, errors, solution)._replace(
            variances=variances
        )

    def _equations(self, outputs: SourceTiles, floor: float) -> Equations:
        """The equations of `TileSums` for each jackknife part.

        No covariance is formed for a single tile.
        """
        sources, energy, tile_weights = (
            x.unflatten(-1, (PARTS, -1))
            for x in (outputs.tiles, outputs.energy + floor, outputs.tile_weights)
        )
        precision, entries = tile_weights / energy, sources.shape[1]
        weighted = sources * (precision / entries)[:, None]
        exposure, own_energy, count = (
            x.sum(-1).T.double()[..., None]
            for x in (precision, tile_weights * energy, tile_weights)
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
        # A part's residual is the change from leaving it out, which includes its effect on the
        # noise estimate.
        residual = whole - left_out
        residual = residual + (whole - residual.sum(0)) / PARTS
        curvature = sums.energy - feedback(sources, precision / energy)
        coupling = count.expand_as(residual)
        # These sources have equal energy in the tiles, but errors are defined for equal variance.
        return Equations(residual, curvature, coupling, self.samples).rescaled(outputs.sizes[:, 0])


class TilesMethod:
    """Fits the finest scale, and then combines that solution with the coarser scales.

    Noise and lossy compression bias fine detail in ways that its own error estimate cannot see.
    """

    def __init__(self, data: WhitenedData) -> None:
        self.data = data.for_tiles
        self.fine = FinestScale(self.data)

    def fit(self) -> Fit:
        fit = self.fine.fit()
        if self._can_check(fit):
            fit = combined_with_coarser_scales(fit, self.data)
        if not self.data.is_signal:
            return fit
        # An output that holds two tones beats, which looks like non-stationarity. Such outputs have
        # the same spectrum, so their chance correlation is large.
        sources = mix(fit.weights, self.data.white[..., :_SAMPLES_FOR_TONES])
        chance = chance_correlation(sources.diff()).amax(-1)
        return fit.with_errors(fit.errors.maximum(chance * (chance > UNRELIABLE)))

    def _can_check(self, fine: Fit) -> bool:
        height, width = self.data.white.shape[-2:]
        if self.data.embedding is not None or fine.variances is None:
            return False
        # Compression raises a signal's error estimate, so a precise fit needs no check.
        if self.data.is_signal:
            return width >= _MIN_SIGNAL_LENGTH and fine.worst_error > UNRELIABLE / 10
        return scale_count(height, width) > 1
