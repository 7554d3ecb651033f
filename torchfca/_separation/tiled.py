"""The tiled method, for sources whose energy varies with place, time or frequency."""

from __future__ import annotations

import torch

from .._core.tensors import mix
from .equations import chance_correlation
from .evidence import Evidence
from .method import DOUBTFUL, Fit, leaks
from .scale import Scale

# Plain differences hold less noise than crossed ones. But among more images than this, some two
# usually share a frame or a slope, which only crossed ones ignore.
_MOST_FOR_PLAIN = 3
_COARSENING = 4
# Two scales disagree when they are this many of the coarser one's standard errors apart.
_DISAGREEMENT = 4.0
# An answer this much sharper than the coarse one rests on flat stretches, so it is undamaged.
_EXACTNESS = 30.0
# So does one with a smaller error than this, which spares the look at the coarse one.
_EXACT = 1e-5
_SAMPLES_FOR_TONES = (1 << 14) + 1


class Tiled:
    """Fits the finest detail, and checks the answer at a coarser scale.

    Lossy compression, blur and slight shifts bias fine detail in ways that the error estimate
    cannot see. They spare the coarser scale, so its answer is taken if the two disagree.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        self.fine = Scale(evidence, crossed=len(evidence.white) > _MOST_FOR_PLAIN)

    def fit(self) -> Fit:
        fit = self.fine.fit()
        if self._can_check(fit):
            # At that scale two skies can slope alike, which crossed differences do not see.
            fit = self._checked(fit, Scale(self.evidence.coarser(_COARSENING), crossed=True))
        if not self.evidence.is_signal:
            return fit
        # Two tones in each output beat, which tiles mistake for a changing energy. The outputs then
        # share their spectrum, so their chance correlation is large.
        sources = mix(fit.weights, self.evidence.white[..., :_SAMPLES_FOR_TONES])
        chance = chance_correlation(sources.diff()).amax(-1)
        return fit.with_errors(fit.errors.maximum(chance * (chance > DOUBTFUL)))

    def _can_check(self, fine: Fit) -> bool:
        height, width = self.evidence.white.shape[-2:]
        if self.evidence.embedding is not None:
            return False
        if self.evidence.is_signal:  # damage to sound raises the estimate, so a sharp fit has none
            return width >= _COARSENING * 256 and fine.worst_error > DOUBTFUL / 10
        return min(height, width) >= _COARSENING * 32 and fine.error > _EXACT

    def _checked(self, fine: Fit, scale: Scale) -> Fit:
        equations = scale.equations(fine.weights)
        leakage, errors = equations.leakage(), equations.source_errors()
        sizes = torch.stack([errors.norm(), leakage.norm(), leakage.abs().max()])
        resolution, distance, worst_leak = sizes.tolist()
        is_exact = fine.error < min(resolution, DOUBTFUL) / _EXACTNESS
        is_near = distance < _DISAGREEMENT / 2 * resolution and worst_leak < DOUBTFUL
        if is_exact or (is_near and fine.error < min(_DISAGREEMENT * resolution, DOUBTFUL)):
            return fine
        coarse = scale.fit()
        disagrees = leaks(fine.weights, coarse.weights).norm() > _DISAGREEMENT * coarse.error
        return coarse if disagrees or coarse.error < fine.error else fine
