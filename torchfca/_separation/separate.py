"""`separate`: the most accurate unmixing that the data allow, with an estimate of its error."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from .. import embeddings
from .._core import checks
from .._core.precision import solving
from .._core.tensors import at_least_single, mix
from .._fca.whitening import check_components
from .._imaging.registration import estimate_motion
from .._imaging.resampling import aligned
from .._names import SEPARATION_METHODS
from .._result import Result
from . import inputs
from .batch import solve_batch
from .diagnostics.diagnosis import Diagnosis, diagnose
from .diagnostics.trial import Trial, assess_damage, with_corrections
from .dominance import DEPENDENT_ERROR
from .problem import Correction, Problem
from .screening import can_screen, screened_fit
from .stored_channels import StoredChannels
from .whitened_data import USUAL_STEPS


class Options(NamedTuple):
    """The options of `separate`, and a limit on the steps of its iterative methods."""

    n_components: int | float | None = None
    method: str = "auto"
    embedding: str | Callable[[Tensor], Tensor] | None = None
    align: bool = False
    curves: bool = False
    blur: bool = False
    most_steps: int = USUAL_STEPS

    def check(self, problem: Tensor) -> None:
        checks.check_choice(self.method, SEPARATION_METHODS, "method")
        check_components(self.n_components, len(problem))
        inputs.check_optics(problem, self.n_components, self.curves, self.blur)

    def allow_screening(self, problem: Tensor) -> bool:
        is_plain = self.embedding is None and not (self.align or self.curves or self.blur)
        keeps_all = self.n_components in (None, len(problem))
        return is_plain and keeps_all and self.method in ("auto", "tiles") and can_screen(problem)


def separate(
    z: Any,
    n_components: int | float | None = None,
    *,
    batched: bool = False,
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
        batched: whether z has a leading axis of independent problems, as does the result. Each gets
            the answer that it gets alone, and one warning names those that are in doubt.
        method: "tiles", "joint", "ica" or "free"; "auto" takes what suits the data.
        embedding: replaces the methods' own, as in `factorize`.
        mask: ``(T)`` or ``(H, W)``, True where a sample counts. Elsewhere, z may hold NaN.
            In a batch it has the leading axis too, or all problems share it.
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
    options = Options(n_components, method, embedding, align, curves, blur)
    if batched:
        return _separate_batch(z, mask, options)
    mixtures, mask = inputs.read(z, mask)
    inputs.check_layout(mixtures, mask)
    result, diagnosis = unmix(mixtures, options, mask)
    if diagnosis is not None:
        checks.warn(diagnosis.warning(result))
    return result


def unmix(
    given: Tensor, options: Options, mask: Tensor | None = None
) -> tuple[Result, Diagnosis | None]:
    """`separate` on one checked problem, with any diagnosis for the caller to word as a warning."""
    options.check(given)
    if mask is None and options.allow_screening(given) and (result := _if_clear(given)):
        return result, None
    result, diagnosis = _unmix_and_diagnose(given, options, mask)
    is_plain = result.curves is result.blur is result.mask is diagnosis is None
    if is_plain and (options.curves or options.blur):  # A dropped correction changes nothing.
        return unmix(given, options._replace(curves=False, blur=False))
    return result, diagnosis


def _if_clear(given: Tensor) -> Result | None:
    mixing, unmixing, errors, steps, is_clear = (x[0] for x in screened_fit(given[None]))
    if not is_clear:
        return None
    sources = mix(unmixing, at_least_single(given)).to(given.dtype)
    return Result(
        sources, mixing, unmixing, True, "tiles", int(steps), float(errors.norm()), errors
    )


def _separate_batch(z: Any, mask: Any, options: Options) -> Result:
    mixtures, masks = inputs.read_batch(z, mask)
    options.check(mixtures[0])
    inputs.check_layout(mixtures[0], None if masks is None else masks[0])
    is_plain = masks is None and options.allow_screening(mixtures[0])

    def solve(index: int) -> tuple[Result, Diagnosis | None]:
        problem, counts = inputs.read(mixtures[index], None if masks is None else masks[index])
        if is_plain:
            return _unmix_and_diagnose(problem, options, counts)
        return unmix(problem, options, counts)

    wanted = options.n_components or mixtures.shape[1]
    count = None if wanted < 1 else int(wanted)
    return solve_batch(mixtures, screened_fit(mixtures) if is_plain else None, solve, count)


def _unmix_and_diagnose(
    given: Tensor, options: Options, mask: Tensor | None
) -> tuple[Result, Diagnosis | None]:
    n_components, method, embedding, align, curves, blur, most_steps = options
    embed = None if embedding is None else embeddings.resolve(embedding)
    corrections: dict[Correction, bool] = {"curves": curves, "blur": blur}
    wanted = {name for name, is_wanted in corrections.items() if is_wanted}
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
        if diagnosis is not None and diagnosis.kind == "shared edges" and fit.method == "tiles":
            separation = separation.for_dependent_images()
            fit = fit.with_errors(fit.errors.clamp(min=DEPENDENT_ERROR))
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
