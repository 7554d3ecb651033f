"""`separate`: the most accurate unmixing that the data allow, with an estimate of its error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import embeddings
from .._core import checks
from .._core.precision import solving
from .._core.tensors import at_least_single, mix
from .._imaging.registration import estimate_motion
from .._imaging.resampling import aligned
from .._result import Result
from . import inputs
from .diagnostics.diagnosis import Diagnosis, diagnose
from .diagnostics.trial import Trial, assess_damage, with_corrections
from .method_selection import METHODS
from .problem import Correction, Problem
from .stored_channels import StoredChannels
from .whitened_data import USUAL_STEPS


def separate(
    z: Any,
    n_components: int | float | None = None,
    *,
    method: str = "auto",
    embedding: str | Callable[[Tensor], Tensor] | None = None,
    mask: Any = None,
    align: bool = False,
    curves: bool = False,
    blur: bool = False,
) -> Result:
    """Unmixes signals ``(p, T)``, images ``(p, H, W)`` or colour images ``(p, C, H, W)``.

    It chooses a likelihood that suits the data, allows for noise, and estimates its own error.
    Clipped pixels are left out if they spoil the fit, and so is a correction that does harm.

    Sources have variance 1. A result that may be wrong comes with an `errors.FCAWarning`.

    Args:
        z: the mixtures, channels first. A masked array brings its own mask.
        n_components: the number of sources, if there are fewer than channels; or, below 1, the
            fraction of the variance to keep.
        method: "tiles", "joint", "ica" or "free"; "auto" takes what suits the data.
        embedding: replaces the methods' own, as in `factorize`.
        mask: ``(T)`` or ``(H, W)``, True where a sample counts. Elsewhere, z may hold NaN.
        align: first register every image to the first, by a shift, a rotation and a scale.
        curves: also fit a rising tone curve for each channel, as a camera or a saturating amplifier
            has, and leave clipped samples out. The sources are then linear in light.
        blur: allow the leakage between images to be blurred, as it is by glass or paper.

    Returns:
        A `Result`, whose `sources` are shaped like z, with the most structured one first.

    >>> import torch
    >>> time = torch.linspace(0, 1, 8000)
    >>> sources = torch.stack([(440 * time).sin(), (75 * time).sin().sign()])
    >>> separate(torch.tensor([[1.0, 0.6], [0.4, 1.0]]) @ sources).error_estimate < 0.01
    True
    """
    mixtures, mask = inputs.read(z, mask)
    inputs.check_layout(mixtures, mask)
    result, diagnosis = unmix(
        mixtures, n_components, method, embedding, mask, align, curves=curves, blur=blur
    )
    if diagnosis is not None:
        checks.warn(diagnosis.warning(result))
    return result


def unmix(
    given: Tensor,
    n_components: int | float | None,
    method: str = "auto",
    embedding: str | Callable[[Tensor], Tensor] | None = None,
    mask: Tensor | None = None,
    align: bool = False,
    most_steps: int = USUAL_STEPS,
    *,
    curves: bool = False,
    blur: bool = False,
) -> tuple[Result, Diagnosis | None]:
    """`separate` on checked input.

    It returns any diagnosis, which the caller words as a warning.
    """
    checks.check_choice(method, ["auto", *METHODS], "method")
    inputs.check_optics(given, n_components, curves, blur)
    embed = None if embedding is None else embeddings.resolve(embedding)
    options: dict[Correction, bool] = {"curves": curves, "blur": blur}
    wanted = {name for name, is_wanted in options.items() if is_wanted}
    with solving(given.device):
        mixtures = at_least_single(given)
        motion = estimate_motion(mixtures, mask) if align else None
        stored = StoredChannels(mixtures, mask, motion)
        mask = stored.fitted_mask(without_clipping=False)
        mixtures = mixtures if motion is None else aligned(mixtures, motion)
        problem = Problem(
            mixtures, given.dtype, mask, n_components, method, embed, most_steps, align
        )
        trial, damage = assess_damage(Trial.solve(problem, stored))
        if wanted:
            trial = with_corrections(trial, wanted)

        fit, diagnosis = diagnose(trial, damage, tried=wanted)
        problem, separation, optics = trial.problem, trial.separation, trial.optics
        result = Result(
            sources=mix(separation.unmixing, problem.channels).to(given.dtype),
            mixing=separation.mixing.to(given.real.dtype),
            unmixing=separation.unmixing.to(given.real.dtype),
            converged=fit.converged,
            method=fit.method,
            n_iter=fit.iterations,
            error_estimate=fit.error,
            source_errors=fit.errors.to(given.real.dtype),
            mask=problem.mask,
            motion=motion,
            curves=optics.curves,
            blur=optics.blur,
        )
    return result, diagnosis
