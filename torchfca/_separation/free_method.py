"""The "free" method: the free entropy of whole matrices, without the orthogonality constraint.

It suits stationary sources that differ in their singular values.
"""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .._core.checks import is_self_adjoint
from .._core.quasi_newton import Stopping
from .._core.sampling import PARTS
from .._core.tensors import diagonal, gram, identity, in_double, in_single, mix, real_view
from .._fca.solvers import unconstrained, unconstrained_start
from .._fca.whitening import center
from ..contrasts import Entropy, resolve
from ..embeddings import STFT
from .error_estimate import UNRELIABLE, Equations, Fit, into_parts
from .whitened_data import WhitenedData

# Signals are cut to this many samples over all channels, since more add much time and little
# accuracy.
_MAX_SIGNAL_SAMPLES = 1 << 20
_MIN_LENGTH = 1 << 14
_MAX_STEPS = 40
# The tolerance is this divided by √entries, which is a tenth of the error of a very good estimate.
_TOLERANCE = 0.01
# The lengths of the two steps over which the curvature is measured.
_NEAR, _FAR = 1e-4, 0.3
# Single precision suffices if every eigenvalue is this many times its rounding error.
_ABOVE_ROUNDING = 10


class FreeMethod:
    def __init__(self, data: WhitenedData) -> None:
        if data.is_signal:
            length = max(_MAX_SIGNAL_SAMPLES // data.white.shape[:2].numel(), _MIN_LENGTH)
            data = replace(data, white=data.white[..., :length])
        embedding = data.embedding or (STFT() if data.is_signal else None)
        matrices = in_double(data.embedded(embedding))
        self.most_steps = min(_MAX_STEPS, data.most_steps)
        self.contrast = resolve(Entropy(), is_self_adjoint(matrices))
        self.matrices = center(matrices, self.contrast.self_adjoint)

    def fit(self) -> Fit:
        stopping = Stopping(self.most_steps, _TOLERANCE / self.matrices[0].numel() ** 0.5)
        start = unconstrained_start(self.matrices[None], self.contrast)
        if _is_well_conditioned(mix(start[0], self.matrices)):
            self.matrices = in_single(self.matrices)  # This makes eigh almost twice as fast.
        solution = unconstrained(self.matrices[None], self.contrast, stopping, start)
        weights = solution.weights[0]
        return Fit.from_solution(
            "free", weights, solution.values[0], self._errors(weights), solution
        )

    def _errors(self, weights: Tensor) -> Tensor:
        """The error (s,) of each source. The curvature of f at X along a probe P is measured twice:

        near:  ⟨∇f(X + tP) − ∇f(X), P⟩ / t
        far:   2·(f(X + tP) − f(X) − t·⟨∇f(X), P⟩) / t²
        """
        sources = mix(weights, self.matrices)
        # The curvature along any free source is the same, so one probe gives a whole row of
        # curvatures.
        probes = sources.roll(1, 0)
        values, scores = self.contrast.value_and_score(sources)
        response = self.contrast.value_and_score(sources + _NEAR * probes)[1] - scores
        rise = (self.contrast(sources + _FAR * probes) - values).sum(-1, keepdim=True)
        sources, probes, scores, response = map(_by_part, (sources, probes, scores, response))

        slope = (scores * probes).sum(-1, keepdim=True)
        near_curvature = (response * probes).sum(-1, keepdim=True) / _NEAR
        far_curvature = 2 * (rise / PARTS - _FAR * slope) / _FAR**2

        residual = scores @ sources.mT
        coupling = diagonal(residual).unsqueeze(-1).expand_as(residual)
        energies = sources.square().sum((0, 2))
        over_probe = (energies / energies.roll(1)[:, None]).expand_as(residual)
        samples = self.matrices[0].numel()
        near, far = (
            Equations(residual, curvature * over_probe, coupling, samples).source_errors()
            for curvature in (near_curvature, far_curvature)
        )
        # Close eigenvalues cause narrow local minima, which look sharp only over the short step.
        return far.where(far > UNRELIABLE, near)


def _is_well_conditioned(sources: Tensor) -> bool:
    """Whether every XXᴴ − `_ABOVE_ROUNDING`·ε·tr(XXᴴ)·I is positive definite, for single's ε."""
    wide = sources.mT if sources.shape[-2] > sources.shape[-1] else sources
    grams = gram(in_single(wide))
    least = _ABOVE_ROUNDING * torch.finfo(grams.dtype).eps * diagonal(grams).real.sum(-1)
    return not torch.linalg.cholesky_ex(grams - least[..., None, None] * identity(grams)).info.any()


def _by_part(matrices: Tensor) -> Tensor:
    """(s, planes, N, M) -> real (parts, s, entries), with whole rows in each part."""
    return into_parts(real_view(matrices.transpose(1, 2).flatten(1))).transpose(0, 1)
