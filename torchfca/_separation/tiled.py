"""The tiled method, for sources whose energy varies with place, time or frequency."""

from __future__ import annotations

from .._core.tensors import mix
from .._statistics.pyramid import scale_count
from .coarse import weighed_with_coarser_scales
from .equations import chance_correlation
from .evidence import Evidence
from .method import DOUBTFUL, Fit
from .scale import Scale

_SHORTEST_SIGNAL = 1024  # for a coarser scale
_SAMPLES_FOR_TONES = (1 << 14) + 1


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
