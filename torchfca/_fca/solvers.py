"""The three solvers of `factorize`.

Each takes whitened matrices (problems, s, planes, N, M) and a contrast, and returns the weights
(problems, s, s) that unmix them.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.checks import inherits
from .._core.geometry import Invertible, Rotations, perturbed_identity
from .._core.quasi_newton import Solution, Stopping
from .._core.tensors import mix
from ..contrasts import Contrast, Entropy, Kurtosis, LogDet, Spectral
from ..contrasts._base import for_layout
from ..contrasts._cumulants import kurtosis_for
from ..contrasts._spectral import entropy_ridge
from .angle_search import scan_rotation
from .descent import descend, grams_for
from .gram_products import Grams
from .jacobi import jacobi

# The kurtosis tensor grows as s⁴, so with more sources than this, iterating on the data is faster.
MAX_SOURCES_FOR_JACOBI = 16


def orthogonal(white: Tensor, contrast: Contrast, stopping: Stopping) -> Solution:
    """The rotation with the lowest sum of contrasts (the paper's Theorems 4 and 9)."""
    quartic = contrast.quartic(white) if white.shape[1] <= MAX_SOURCES_FOR_JACOBI else None
    if quartic is not None:
        return jacobi(quartic, stopping)
    grams = grams_for(contrast, white)
    return descend(grams, contrast, Rotations(), _start(grams, contrast, Rotations()), stopping)


def unconstrained(
    white: Tensor, contrast: Contrast, stopping: Stopping, start: Tensor | None = None
) -> Solution:
    """The invertible B that minimises the mutual information Σ f(bᵢ·Y) − c·log|det B|.

    The paper has only rotations. This solver also separates sources that are somewhat correlated.
    """
    geometry = Invertible(contrast.log_det_weight(*white.shape[-2:]))
    grams = grams_for(contrast, white)
    start = _start(grams, contrast, geometry) if start is None else start
    return descend(grams, contrast, geometry, start, stopping)


def unconstrained_start(white: Tensor, contrast: Contrast) -> Tensor:
    """The weights from which `unconstrained` starts by default."""
    geometry = Invertible(contrast.log_det_weight(*white.shape[-2:]))
    return _start(grams_for(contrast, white), contrast, geometry)


def deflation(white: Tensor, contrast: Contrast, stopping: Stopping) -> Solution:
    """Finds one component at a time, orthogonal to the earlier ones (Theorems 1 and 3)."""
    # There is a local minimum near every source, so the joint solution is used to rank them.
    weights, values, converged, iterations = orthogonal(white, contrast, stopping)
    # Its sign may be flipped for some sources, so its values cannot rank them.
    if isinstance(contrast, Spectral):
        values = kurtosis_for(contrast)(mix(weights, white)).mean(-1)
    weights = weights.double().take_along_dim(values.argsort(stable=True)[..., None], dim=1)
    grams = grams_for(contrast, white)
    for found in range(white.shape[1] - 1):
        rest = descend(grams, contrast, Rotations(), weights[:, found:], stopping, counted=1)
        weights[:, found:] = rest.weights
        converged, iterations = converged & rest.converged, iterations + rest.iterations
    return Solution(weights, contrast(mix(weights, white)).mean(-1), converged, iterations)


def _start(grams: Grams, contrast: Contrast, geometry: Rotations | Invertible) -> Tensor:
    white, starter = grams.white, contrast.starter()
    if starter is None:
        return perturbed_identity(grams.count, white.device).expand(len(white), -1, -1)
    nudge, rough = perturbed_identity(grams.count, white.device, angle=1e-3), Stopping(100, 1e-3)
    has_products = contrast.gram_form() is not None and grams.are_worthwhile
    if not (
        has_products
        and inherits(starter, Kurtosis, "__call__")
        and grams.count <= MAX_SOURCES_FOR_JACOBI
    ):
        return nudge @ orthogonal(white, starter, rough).weights
    grams = grams.in_single_precision()
    quartic = grams.kurtosis()
    weights = nudge @ jacobi(quartic, rough).weights
    if not isinstance(contrast, Entropy | LogDet):
        return weights
    # The log-det contrast gives a better start, unless a source has a negative free kurtosis.
    kurtoses = torch.einsum("pabcd,pia,pib,pic,pid->pi", quartic, *[weights] * 4)
    is_spread = kurtoses.amin(1) > -0.1 * kurtoses.amax(1)
    log_det = for_layout(LogDet(), contrast.layout)
    nearer = scan_rotation(grams, weights, log_det) if grams.count == 2 else weights
    if isinstance(contrast, Entropy):
        geometry = geometry if isinstance(geometry, Rotations) else Invertible(1.0)
        log_det.ridge = entropy_ridge(contrast)
        nearer = descend(grams, log_det, geometry, nearer, Stopping(30, 1e-3)).weights
    return nearer.where(is_spread[:, None, None], weights)


SOLVERS: dict[str, Callable[[Tensor, Contrast, Stopping], Solution]] = {
    solver.__name__: solver for solver in (orthogonal, deflation, unconstrained)
}
