"""The tiled likelihood of the evidence at one resolution: its answer, and its equations."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._core.tensors import diagonal, mix
from .._solvers.geometry import relative_move
from .._solvers.scan import scan_pair
from .._solvers.tiled import Stage, equal_shares, sample_tiles, solve_tiles
from .._statistics.tiles import TileMoments, energies
from .._statistics.whitening import cholesky_whitening
from .equations import PARTS, Equations, feedback, products_by_part
from .evidence import Evidence
from .method import DOUBTFUL, Fit
from .tiling import cut_tiles

# The floor follows the energy of the data's rounding, within these shares of the mean energy.
_FLOORS = (1e-10, 1e-3)
# Below this floor, flat tiles make narrow false minima, so the solver comes here first.
_SMOOTH_FLOOR = 1e-5
_MOST_FOR_EXACT = 3  # sources
_LEAST_FLAT_SHARE = 0.001  # of the tiles
# With about 12 free entries in a tile, 1/energy is on average too large by 12/(12 − 2).
_RECIPROCAL_BIAS = 1.2


class Scale:
    """All weights apply to `evidence.white`. The tiles are whitened once more, for the solver."""

    def __init__(self, evidence: Evidence, crossed: bool) -> None:
        tiles, self.most_steps = cut_tiles(evidence, crossed), evidence.most_steps
        self.shares = equal_shares(tiles)
        entries = (tiles[0] * self.shares.sqrt()).flatten(1)
        covariance = (entries @ entries.T).double() / tiles.shape[2]
        ridge = 1e-6 * diagonal(covariance).mean() + 1e-20
        self.whitening, self.coloring = cholesky_whitening(covariance, ridge)
        self.tiles = mix(self.whitening[None], tiles)
        rounding = (self.whitening @ evidence.rounding).square().sum(1).min()
        self.floor = float(rounding.clamp(*_FLOORS))
        self.samples = 16 * int(self.shares.count_nonzero())

    @cached_property
    def rough_answer(self) -> Tensor:
        """Near the answer, from a sample of the tiles."""
        count = self.tiles.shape[1]
        if count == 2:
            tiles, shares = sample_tiles(self.tiles, self.shares)
            return _unit_rows(
                scan_pair(tiles[0], shares[0], floors=(0.03, 1e-3, 1e-4)) @ self.whitening
            )
        stage = Stage(0.03, 20 + count // 2, is_rough=True)
        solution = solve_tiles(self.tiles, [stage], tol=0.002 * min(count, 15))
        return _unit_rows(solution.weights[0] @ self.whitening)

    def contrast_of_pairs(self, weights: Tensor) -> Tensor:
        """(s, s): about 1.3 for sources whose energies vary alike, and far more if they differ."""
        ratios = self._ratios(weights, _FLOORS[1])
        return (ratios * ratios.T).fill_diagonal_(torch.inf)

    def steadiness(self, weights: Tensor) -> Tensor:
        """(s,): as in `TileMoments`."""
        energy, shares = energies(self._sources(weights))[0] + _FLOORS[1], self.shares[0]
        return ((shares * energy).sum(-1) * (shares / energy).sum(-1)) ** -2

    def fit(self, start: Tensor) -> Fit:
        shares = self._trusted_shares(start)
        fit = self._fit(start, shares, max(self.floor, _SMOOTH_FLOOR))
        # Exactly flat tiles can pin the answer down, but only if no other leak fills them.
        if (
            self.floor < _SMOOTH_FLOOR
            and len(start) <= _MOST_FOR_EXACT
            and self._has_flat_tiles(fit.weights)
        ):
            return min(self._fit(fit.weights, shares, self.floor), fit, key=lambda each: each.error)
        return fit

    def _has_flat_tiles(self, weights: Tensor) -> bool:
        is_flat = energies(self._sources(weights)) < _SMOOTH_FLOOR
        return bool((self.shares * is_flat).sum() > _LEAST_FLAT_SHARE)

    def _fit(self, start: Tensor, shares: Tensor, floor: float) -> Fit:
        # A small part of the error that the likelihood's curvature promises.
        variances = (self._ratios(start, floor) * self.samples).reciprocal().fill_diagonal_(0)
        tolerance = 0.15 * float(variances.sum().sqrt()) + 1e-9
        stage = Stage(floor, min(30, self.most_steps), fits_noise=True)
        solution = solve_tiles(self.tiles, [stage], self._own(start), shares, tolerance)
        weights = _unit_rows(solution.weights[0] @ self.whitening)
        values = solution.values[0] - (solution.weights[0] @ self.whitening).norm(dim=1).log()
        equations = self._equations(weights, shares, floor)
        errors = equations.source_errors()
        # The likelihood removes most of the noise's bias, and a Newton step on these the rest.
        step = equations.leakage().clamp(-DOUBTFUL, DOUBTFUL) * (errors < DOUBTFUL)[:, None]
        weights = relative_move(weights, -step)
        return Fit("tiles", weights, values, errors, bool(solution.converged), solution.iterations)

    def equations(self, weights: Tensor) -> Equations:
        floor = max(self.floor, _SMOOTH_FLOOR)
        return self._equations(weights, self._trusted_shares(weights), floor)

    def _equations(self, weights: Tensor, shares: Tensor, floor: float) -> Equations:
        """⟨cᵢⱼ / eᵢ⟩ = noiseᵢⱼ·⟨1 / eᵢ⟩, with the noise fitted as in `TileMoments`."""
        sources = self._sources(weights)[0].unflatten(-1, (PARTS, -1))
        shares, entries = shares[0].unflatten(-1, (PARTS, -1)), sources.shape[1]
        energy = sources.square().mean(1) + floor
        precision = shares / energy
        weighted = sources * precision[:, None]
        quiet = products_by_part(weighted, sources / energy[:, None]) / entries
        quiet_weight = products_by_part(precision, energy.reciprocal())
        exposure = precision.sum(-1).T.double()[..., None]  # (parts, s, 1)
        moments = TileMoments(
            exposure.new_zeros(len(energy)),
            (shares * energy).sum((1, 2)).double(),
            exposure.sum((0, 2)),
            quiet.sum(0),
            quiet_weight.sum(0),
        )
        scale = _RECIPROCAL_BIAS * moments.noise_weights
        transfer = scale * exposure.sum(0) / moments.quiet_weight
        residual = products_by_part(weighted, sources) / entries - scale * moments.noise * exposure
        residual -= transfer * (quiet - moments.noise * quiet_weight)  # the noise's own error
        curvature = products_by_part(precision, energy) - feedback(sources, precision / energy)
        coupling = shares.sum(-1).double().view(-1, 1, 1).expand_as(residual)
        # So far the sources have equal energy in the tiles; errors are for equal variance.
        sizes = (weights @ self.coloring).norm(dim=1)
        return Equations(residual, curvature, coupling, self.samples).rescaled(sizes)

    def _ratios(self, weights: Tensor, floor: float) -> Tensor:
        """(s, s): the mean of energyⱼ / energyᵢ."""
        energy = energies(self._sources(weights))[0] + floor
        return (self.shares[0] / energy) @ energy.T

    def _own(self, weights: Tensor) -> Tensor:
        return _unit_rows(weights @ self.coloring)[None]

    def _sources(self, weights: Tensor) -> Tensor:
        return mix(self._own(weights), self.tiles)

    def _trusted_shares(self, weights: Tensor) -> Tensor:
        """Less for a tile in which sources move as one, as they do along a shared frame.

        Quiet tiles, which noise correlates, and lopsided ones, which leakage does, keep theirs.
        """
        sources = self._sources(weights)
        energy = energies(sources)
        loud = energy + 0.01 * energy.mean(1, keepdim=True) + 0.3
        covariance = (sources[:, 1:] * sources[:, :-1]).mean(2)
        coherence = covariance.square() / (loud[:, 1:] * loud[:, :-1])
        mean_coherence = coherence.sum(1, keepdim=True) / max(coherence.shape[1], 1)
        shares = self.shares * (1 - mean_coherence) ** 3
        return shares / shares.sum()


def _unit_rows(weights: Tensor) -> Tensor:
    return weights / weights.norm(dim=-1, keepdim=True)
