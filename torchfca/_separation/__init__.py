"""`separate`: the most accurate unmixing that the data allow, with an estimate of its error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from .. import embeddings
from .._core import checks
from .._core.precision import solving
from .._core.tensors import at_least_single, mix
from .._result import Result, standard_form
from .._result.motion import aligned
from .._statistics.rounding import rounding_steps
from .._statistics.whitening import Whitened, whiten
from . import inputs
from .alignment import estimate_motion
from .choice import METHODS, best_fit
from .doubts import Doubt, find_doubt
from .evidence import Evidence


def separate(
    z: Any,
    n_components: int | float | None = None,
    *,
    method: str = "auto",
    embedding: str | Callable[[Tensor], Tensor] | None = None,
    mask: Any = None,
    align: bool = False,
) -> Result:
    """Unmixes signals ``(p, T)``, images ``(p, H, W)`` or colour images ``(p, C, H, W)``.

    Sources have variance 1. A result that may be wrong comes with an `errors.FCAWarning`.

    Args:
        z: the mixtures, channels first. A masked array brings its own mask.
        n_components: the number of sources, if there are fewer than channels; or, below 1, the
            share of the variance to keep.
        method: "tiles", "joint", "ica" or "free"; "auto" takes what suits the data.
        embedding: replaces the methods' own, as in `factorize`.
        mask: ``(T)`` or ``(H, W)``, True where a sample counts. Elsewhere, z may hold NaN.
        align: first shift, turn and scale every image onto the first.

    >>> import torch
    >>> time = torch.linspace(0, 1, 8000)
    >>> sources = torch.stack([(440 * time).sin(), (75 * time).sin().sign()])
    >>> separate(torch.tensor([[1.0, 0.6], [0.4, 1.0]]) @ sources).error_estimate < 0.01
    True
    """
    mixtures, mask = inputs.read(z, mask)
    inputs.check_layout(mixtures, mask)
    result, doubt = unmix(mixtures, n_components, method, embedding, mask, align)
    if doubt is not None:
        checks.warn(doubt.warning(result))
    return result


def unmix(
    given: Tensor,
    n_components: int | float | None,
    method: str = "auto",
    embedding: str | Callable[[Tensor], Tensor] | None = None,
    mask: Tensor | None = None,
    align: bool = False,
    most_steps: int = 200,
) -> tuple[Result, Doubt | None]:
    """`separate` on checked input. The doubt is left to the caller, to put in its own terms."""
    checks.check_choice(method, ["auto", *METHODS], "method")
    with solving(given.device):
        mixtures, motion = at_least_single(given), None
        if align:
            motion = estimate_motion(mixtures, mask)
            mask = inputs.overlap(motion, mask, mixtures.shape[-2:])
            mixtures = aligned(mixtures, motion)
        evidence, whitened = _gather(mixtures, mask, n_components, given.dtype)
        embed = None if embedding is None else embeddings.resolve(embedding)
        evidence = replace(evidence, embedding=embed, most_steps=most_steps)

        fit = (best_fit if method == "auto" else METHODS[method])(evidence)
        fit = fit.in_order()
        mixing, unmixing = standard_form(whitened, fit.weights[None], fit.values[None])
        if align:  # what resampling does to fine detail is no sign of dependence
            evidence = evidence.coarser(min(max(min(evidence.white.shape[-2:]) // 64, 1), 4))
        fit, doubt = find_doubt(fit, evidence, unmixing[0] * whitened.coloring[0].norm(dim=-1))
        result = Result(
            sources=mix(unmixing[0], mixtures).to(given.dtype),
            mixing=mixing[0].to(given.real.dtype),
            unmixing=unmixing[0].to(given.real.dtype),
            converged=fit.converged,
            method=fit.method,
            n_iter=fit.iterations,
            error_estimate=fit.error,
            source_errors=fit.errors.to(given.real.dtype),
            mask=mask,
            motion=motion,
        )
    return result, doubt


def _gather(
    mixtures: Tensor, mask: Tensor | None, n_components: int | float | None, dtype: Any
) -> tuple[Evidence, Whitened]:
    pieces, valid = inputs.pieces_to_fit(mixtures, mask)
    counted = pieces.flatten(1, 2) if valid is None else pieces[:, valid][:, None, None]
    steps = rounding_steps(counted.flatten(1), dtype)
    whitened = whiten(counted[None], n_components, steps=steps)
    if valid is None:
        white = whitened.data[0].unflatten(1, pieces.shape[1:3])
    else:
        white = whitened.data.new_zeros(whitened.data.shape[1], *valid.shape)
        white[:, valid] = whitened.data[0].flatten(1)
    return Evidence.gather(white, whitened.whitening[0] * steps / 12**0.5, valid), whitened
