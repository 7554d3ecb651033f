"""The tiled method, for sources whose energy varies with place, time or frequency."""

from __future__ import annotations

import torch
from torch import Tensor

from .._tensors import mix
from .equations import DOUBTFUL, chance_correlation
from .evidence import Evidence
from .method import Fit, Method, solve_equations
from .tile_regression import TileRegression
from .tile_search import rough_answer

_COARSENING = 4
_TONE_SAMPLES = (1 << 15) + 1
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
        self.evidence = evidence
        self.fine = TileRegression(evidence)
        sides = evidence.white.shape[-1:] if evidence.is_signal else evidence.white.shape[-2:]
        has_room = min(sides) >= _COARSENING * (256 if evidence.is_signal else 32)
        can_check = has_room and evidence.embedding is None
        self.coarse = TileRegression(evidence.coarser(_COARSENING)) if can_check else None

    def fit(self, start: Tensor | None = None) -> Fit:
        fit = self._checked(self._fit(self.fine, start))
        if not self.evidence.is_signal:
            return fit
        # The beats of two tones look like structure to a tile, but leave both tones in each source.
        chance = chance_correlation(
            mix(fit.weights, self.evidence.white[..., :_TONE_SAMPLES]).diff()
        )
        return fit._replace(errors=fit.errors.maximum(chance * (chance > DOUBTFUL)))

    def _checked(self, fine: Fit) -> Fit:
        if self.coarse is None:
            return fine
        check = self.coarse.equations(fine.weights)
        resolution = check.source_errors().norm()
        is_exact = fine.error < min(float(resolution), DOUBTFUL) / _EXACTNESS
        leakage = check.leakage()
        agrees = leakage.norm() < _DISAGREEMENT / 2 * resolution and leakage.abs().max() < DOUBTFUL
        if agrees or is_exact:
            return fine
        coarse = min(
            (self._fit(self.coarse, w) for w in (fine.weights, None)), key=lambda f: f.error
        )
        disagrees = _distance(fine.weights, coarse.weights) > _DISAGREEMENT * coarse.error
        return coarse if disagrees or coarse.error < fine.error else fine

    def errors_at(self, weights: Tensor) -> Tensor:
        return self.fine.equations(weights, observed=True).source_errors()

    def _fit(self, regression: TileRegression, start: Tensor | None) -> Fit:
        weights = rough_answer(regression.tiles) if start is None else start
        weights, converged, steps = solve_equations(regression.equations, weights)
        errors = regression.equations(weights, observed=True).source_errors()
        return Fit(self.name, weights, regression.contrasts(weights), errors, converged, steps)


def _distance(weights: Tensor, other: Tensor) -> float:
    """The unmixing error of one answer against another, each source matched to its nearest."""
    shares = (weights @ torch.linalg.inv(other)).square()
    return float((1 - shares.amax(-1) / shares.sum(-1)).sum().sqrt())
