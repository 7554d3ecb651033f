"""Whole-matrix free entropy, for stationary sources that differ in their singular values."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from .._core.checks import is_self_adjoint
from .._core.tensors import diagonal, in_double, mix, real_view
from .._solvers import Stopping, unconstrained
from .._statistics.sampling import PARTS
from .._statistics.whitening import center
from ..contrasts import Entropy, resolve
from ..embeddings import STFT
from .equations import Equations, into_parts
from .evidence import Evidence
from .method import DOUBTFUL, Fit

_MOST_SIGNAL_SAMPLES = 1 << 20
# The lengths of the two steps over which the curvature is measured.
_NEAR, _FAR = 1e-4, 0.3


class Free:
    def __init__(self, evidence: Evidence) -> None:
        if evidence.is_signal:  # long signals add columns, which cost much and tell little
            length = max(_MOST_SIGNAL_SAMPLES // evidence.white.shape[:2].numel(), 1 << 14)
            evidence = replace(evidence, white=evidence.white[..., :length])
        embedding = evidence.embedding or (STFT() if evidence.is_signal else None)
        matrices = in_double(evidence.embedded(embedding))
        self.most_steps = min(40, evidence.most_steps)
        self.contrast = resolve(Entropy(), is_self_adjoint(matrices))
        self.matrices = center(matrices, self.contrast.self_adjoint)

    def fit(self, start: Tensor | None = None) -> Fit:
        start = None if start is None else start[None]
        # A tenth of the error that even a very good estimate has at this size.
        stopping = Stopping(self.most_steps, 0.01 / self.matrices[0].numel() ** 0.5)
        solution = unconstrained(self.matrices[None], self.contrast, stopping, start)
        weights = solution.weights[0]
        return Fit.of("free", weights, solution.values[0], self.errors_at(weights), solution)

    def errors_at(self, weights: Tensor) -> Tensor:
        sources = mix(weights, self.matrices)
        # A free source looks the same from any other, so one probe measures a row of curvatures.
        probes = sources.roll(1, 0)
        values, scores = self.contrast.value_and_score(sources)
        response = self.contrast.value_and_score(sources + _NEAR * probes)[1] - scores
        rise = (self.contrast(sources + _FAR * probes) - values).sum(-1, keepdim=True)
        sources, probes, scores, response = (
            into_parts(real_view(x.transpose(1, 2).flatten(1))).transpose(0, 1)
            for x in (sources, probes, scores, response)
        )
        residual = scores @ sources.mT
        coupling = diagonal(residual).unsqueeze(-1).expand_as(residual)
        energies = sources.square().sum((0, 2))
        per_source = (energies / energies.roll(1)[:, None]).expand_as(residual)

        from_near = (response * probes).sum(-1, keepdim=True) / _NEAR
        from_afar = 2 * (rise / PARTS - _FAR * (scores * probes).sum(-1, keepdim=True)) / _FAR**2
        samples = self.matrices[0].numel()
        near, far = (
            Equations(residual, curvature * per_source, coupling, samples).source_errors()
            for curvature in (from_near, from_afar)
        )
        # Close eigenvalues make narrow false minima, which only the short step sees as sharp.
        return far.where(far > DOUBTFUL, near)
