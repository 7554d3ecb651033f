"""The tiled method, for sources whose energy varies with place, time or frequency."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import mix
from .equations import DOUBTFUL, chance_correlation
from .evidence import Evidence
from .method import Fit, Method, solve_equations
from .tile_regression import TileRegression
from .tile_search import rough_answer

_COARSENING = 4
_TONE_SAMPLES = (1 << 14) + 1
# Two scales disagree when they are this many of the coarser one's standard errors apart.
_DISAGREEMENT = 4.0
# An answer this much sharper than the coarse one rests on flat stretches that damage would spoil.
_EXACTNESS = 30.0


class Tiled(Method):
    """Fine detail gives the most precise answer, but lossy compression, blur and slight shifts bias
    it in ways that its own error estimate cannot see. So a coarser scale, which they spare, checks
    the answer, and replaces it if they disagree.
    """

    name = "tiles"

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.fine = evidence, TileRegression(evidence)

    def fit(self, start: Tensor | None = None) -> Fit:
        fit = self._fit(self.fine, start)
        if self._can_check(fit):
            fit = self._checked(fit, TileRegression(self.evidence.coarser(_COARSENING)))
        if not self.evidence.is_signal:
            return fit
        # The beats of two tones look like structure to a tile, but leave both tones in each source.
        sources = mix(fit.weights, self.evidence.white[..., :_TONE_SAMPLES])
        chance = chance_correlation(sources.diff()).amax(-1)
        return fit._replace(errors=fit.errors.maximum(chance * (chance > DOUBTFUL)))

    def errors_at(self, weights: Tensor) -> Tensor:
        return self.fine.equations(weights).source_errors()

    def _fit(self, regression: TileRegression, start: Tensor | None) -> Fit:
        start = rough_answer(regression.tiles) if start is None else start
        weights, equations, converged, steps = solve_equations(regression.equations, start)
        errors = equations.source_errors()
        return Fit(self.name, weights, regression.contrasts(weights), errors, converged, steps)

    def _can_check(self, fine: Fit) -> bool:
        height, width = self.evidence.white.shape[-2:]
        if self.evidence.embedding is not None:
            return False
        if self.evidence.is_signal:  # damage to sound shows as misfit, so a sharp fit has none
            return width >= _COARSENING * 256 and bool(fine.errors.max() > DOUBTFUL / 10)
        return min(height, width) >= _COARSENING * 32

    def _checked(self, fine: Fit, regression: TileRegression) -> Fit:
        check = regression.equations(fine.weights)._replace(observed=None)
        leakage, resolution = check.leakage(), float(check.source_errors().norm())
        is_exact = fine.error < min(resolution, DOUBTFUL) / _EXACTNESS
        is_near = leakage.norm() < _DISAGREEMENT / 2 * resolution and leakage.abs().max() < DOUBTFUL
        if is_exact or (is_near and fine.error < _DISAGREEMENT * resolution):
            return fine
        fits = (self._fit(regression, start) for start in (fine.weights, None))
        coarse = min(fits, key=lambda fit: fit.error)
        disagrees = _distance(fine.weights, coarse.weights) > _DISAGREEMENT * coarse.error
        return coarse if disagrees or coarse.error < fine.error else fine


def _distance(weights: Tensor, other: Tensor) -> float:
    """The unmixing error of one answer against another, each source matched to its nearest."""
    shares = (weights @ torch.linalg.inv(other)).square()
    return float((1 - shares.amax(-1) / shares.sum(-1)).sum().sqrt())
