"""Whole-matrix free entropy, for stationary sources that differ in their singular values."""

from __future__ import annotations

from torch import Tensor

from .._checks import is_self_adjoint
from .._solvers import Stopping, unconstrained
from .._tensors import diagonal, in_double, mix, real_view
from .._whitening import center
from ..contrasts import Entropy, resolve
from ..embeddings import STFT
from .equations import Equations, into_parts
from .evidence import Evidence
from .method import Fit, Method

_PROBES = (1e-4, 0.2)


class Free(Method):
    name = "free"

    def __init__(self, evidence: Evidence) -> None:
        embedding = evidence.embedding or (STFT() if evidence.is_signal else None)
        matrices = in_double(evidence.embedded(embedding))
        self.contrast = resolve(Entropy(), is_self_adjoint(matrices))
        self.matrices = center(matrices, self.contrast.self_adjoint)

    def fit(self, start: Tensor | None = None) -> Fit:
        start = None if start is None else start[None]
        # A tenth of the error that even a very good estimate has at this size.
        stopping = Stopping(40, 0.01 / self.matrices[0].numel() ** 0.5)
        weights, values, converged, steps = unconstrained(
            self.matrices[None], self.contrast, stopping, start
        )
        errors = self.errors_at(weights[0])
        return Fit(self.name, weights[0], values[0], errors, bool(converged), steps)

    def errors_at(self, weights: Tensor) -> Tensor:
        sources = mix(weights, self.matrices)
        scores = self.contrast.value_and_score(sources)[1]
        near, far = (self._equations(sources, scores, reach).source_errors() for reach in _PROBES)
        # Single eigenvalues dent the entropy. A dent looks sharp from near, but not from afar.
        return far.where(far > _PROBES[1] / 2, near)

    def _equations(self, sources: Tensor, scores: Tensor, reach: float) -> Equations:
        # A free source looks the same from any other, so one probe measures a row of curvatures.
        probes = sources.roll(1, 0)
        response = (self.contrast.value_and_score(sources + reach * probes)[1] - scores) / reach
        sources, probes, scores, response = (
            into_parts(real_view(x.transpose(1, 2).flatten(1)))
            for x in (sources, probes, scores, response)
        )
        residual = scores @ sources.mT
        coupling = diagonal(residual).unsqueeze(-1).expand_as(residual)
        energies = sources.square().sum((0, 2))
        along_probe = (response * probes).sum(-1, keepdim=True)
        return Equations(residual, along_probe * energies / energies.roll(1)[:, None], coupling)
