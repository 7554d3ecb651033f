"""From whitened matrices (problems, s, planes, N, M) and a contrast to weights (problems, s, s)."""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from .._core.tensors import mix
from ..contrasts import Contrast
from .descent import descend
from .geometry import Invertible, Rotations, off_the_axes
from .jacobi import jacobi
from .solution import Solution, Stopping

__all__ = ["MOST_FOR_JACOBI", "SOLVERS", "Solution", "Stopping", "orthogonal", "unconstrained"]

# The quartic's table grows as s⁴. benchmarks/factorize.py shows where iterating becomes quicker.
MOST_FOR_JACOBI = 16


def orthogonal(white: Tensor, contrast: Contrast, stopping: Stopping) -> Solution:
    """The rotation with the lowest sum of contrasts."""
    quartic = contrast.quartic(white) if white.shape[1] <= MOST_FOR_JACOBI else None
    if quartic is not None:
        return jacobi(quartic, stopping)
    return descend(white, contrast, Rotations(), _start(white, contrast), stopping)


def unconstrained(
    white: Tensor, contrast: Contrast, stopping: Stopping, start: Tensor | None = None
) -> Solution:
    """The invertible B with the lowest mutual information, Σ f(bᵢ·Y) − c·log|det B|."""
    geometry = Invertible(contrast.log_det_weight(*white.shape[-2:]))
    start = _start(white, contrast) if start is None else start
    return descend(white, contrast, geometry, start, stopping)


def deflation(white: Tensor, contrast: Contrast, stopping: Stopping) -> Solution:
    """One component at a time: each is the lowest on the sphere orthogonal to those before it."""
    # The sphere has a local minimum near every source; the joint answer shows which is lowest.
    weights, values, converged, iterations = orthogonal(white, contrast, stopping)
    weights = weights.double().take_along_dim(values.argsort(stable=True)[..., None], dim=1)
    for found in range(white.shape[1] - 1):
        rest = descend(white, contrast, Rotations(), weights[:, found:], stopping, counted=1)
        weights[:, found:] = rest.weights
        converged, iterations = converged & rest.converged, iterations + rest.iterations
    return Solution(weights, contrast(mix(weights, white)).mean(-1), converged, iterations)


def _start(white: Tensor, contrast: Contrast) -> Tensor:
    problems, count = white.shape[:2]
    if (starter := contrast.starter()) is not None:
        weights = orthogonal(white, starter, Stopping(100, 1e-3)).weights
        return off_the_axes(count, white.device, angle=1e-3) @ weights
    return off_the_axes(count, white.device).expand(problems, -1, -1)


SOLVERS: dict[str, Callable[[Tensor, Contrast, Stopping], Solution]] = {
    solver.__name__: solver for solver in (orthogonal, deflation, unconstrained)
}
