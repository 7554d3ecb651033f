"""`separate`: the most accurate unmixing that the data allow, with an estimate of its error."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import embeddings
from .._core import checks
from .._core.precision import solving
from .._core.tensors import at_least_single, mix
from .._result import Result, standard_form
from .._statistics.sampling import representative_pieces
from .._statistics.whitening import whiten
from ..errors import ConvergenceWarning, IdentifiabilityWarning, InputError, ModelMismatchWarning
from .classical import Classical
from .equations import DOUBTFUL
from .evidence import Evidence
from .free import Free
from .method import Fit, Method
from .mismatch import Mismatch, find_mismatch
from .tiled import Tiled

METHODS: dict[str, type[Method]] = {method.name: method for method in (Tiled, Classical, Free)}
FEWEST_SAMPLES = 10


def separate(
    z: Any,
    n_components: int | None = None,
    *,
    method: str = "auto",
    embedding: str | Callable[[Tensor], Tensor] | None = None,
) -> Result:
    """Unmixes signals ``(p, T)``, images ``(p, H, W)`` or colour images ``(p, C, H, W)``.

    Sources have variance 1. A result that may be wrong comes with an `errors.FCAWarning`.

    Args:
        z: the mixtures, channels first.
        n_components: the number of sources, if there are fewer than channels.
        method: "tiles", "ica" or "free"; "auto" takes the one with the lowest estimated error.
        embedding: replaces the methods' own, as in `factorize`.

    >>> import torch
    >>> time = torch.linspace(0, 1, 8000)
    >>> sources = torch.stack([(440 * time).sin(), (75 * time).sin().sign()])
    >>> separate(torch.tensor([[1.0, 0.6], [0.4, 1.0]]) @ sources).error_estimate < 0.01
    True
    """
    given = checks.as_float_tensor(z, "z").detach()
    _check_mixtures(given)
    checks.check_choice(method, ["auto", *METHODS], "method")
    embed = None if embedding is None else embeddings.resolve(embedding)

    with solving(given.device):
        mixtures = at_least_single(given)
        pieces = representative_pieces(mixtures)
        whitened = whiten(pieces.flatten(1, 2)[None], n_components)
        evidence = Evidence.gather(pieces, whitened, given.dtype, embed)
        fit = _best_fit(evidence) if method == "auto" else METHODS[method](evidence).fit()
        mixing, unmixing = standard_form(whitened, fit.weights[None], fit.values[None])
        standardized = unmixing[0] * whitened.coloring[0].norm(dim=-1)
        mismatch = find_mismatch(mix(fit.weights, evidence.white), standardized, fit.error)
        sources = mix(unmixing[0], mixtures).to(given.dtype)

    error = math.hypot(fit.error, mismatch.strength if mismatch else 0.0)
    _warn_of_doubts(fit, mismatch)
    precision = given.real.dtype
    return Result(
        sources=sources,
        mixing=mixing[0].to(precision),
        unmixing=unmixing[0].to(precision),
        converged=fit.converged,
        method=fit.method,
        n_iter=fit.iterations,
        error_estimate=error,
    )


def _check_mixtures(mixtures: Tensor) -> None:
    if not 2 <= mixtures.ndim <= 4:
        raise InputError(
            f"z must have shape (p, T), (p, H, W) or (p, C, H, W), not {tuple(mixtures.shape)}; "
            "stack the p mixtures on the first axis"
        )
    checks.check_channels(mixtures.shape, 0)
    if mixtures.ndim == 2:
        checks.check_signal_layout(mixtures.shape)
    elif mixtures.shape[-1] <= 4 < min(mixtures.shape[-3:-1]):
        raise InputError(
            f"z has shape {tuple(mixtures.shape)}, which looks like channels or colours last; move "
            "that axis before the height and the width"
        )
    if (samples := mixtures[0].numel()) < FEWEST_SAMPLES:
        raise InputError(
            f"z has only {samples} samples a channel; unmixing needs at least {FEWEST_SAMPLES}"
        )
    checks.check_finite(mixtures, "z")


def _best_fit(evidence: Evidence) -> Fit:
    """Tries methods until one beats the error that chance correlation alone gives whitening."""
    count = len(evidence.white)
    good_enough = math.sqrt(count * (count - 1) / evidence.white[0].numel())
    # The cheap ones go first, led by the one more likely to end the search.
    first, second = (Classical, Tiled) if evidence.looks_independent else (Tiled, Classical)
    best = first(evidence).fit()
    for candidate in (second, Free):
        if best.error <= good_enough and best.errors.max() < DOUBTFUL:
            break
        method = candidate(evidence)
        trusted = best.errors.quantile(0.75) < DOUBTFUL
        # At a trusted answer, one evaluation tells whether another method would improve on it.
        if trusted and method.errors_at(best.weights).norm() >= best.error:
            continue
        best = min(best, method.fit(best.weights if trusted else None), key=lambda fit: fit.error)
    return best


def _warn_of_doubts(fit: Fit, mismatch: Mismatch | None) -> None:
    warning: Warning
    if mismatch:
        warning = ModelMismatchWarning(
            f"{mismatch.sign}; only instantaneous mixtures can be unmixed, so align the images, "
            "or remove delays and echoes"
        )
    elif fit.errors.max() >= DOUBTFUL:
        warning = IdentifiabilityWarning(
            f"the estimated unmixing error is {fit.error:.2g}: some sources cannot be told apart, "
            "or are not mixed linearly; give more data, or ask for fewer components"
        )
    elif not fit.converged:
        warning = ConvergenceWarning(f"the {fit.method} method did not converge; try another")
    else:
        return
    warnings.warn(warning, stacklevel=3)
