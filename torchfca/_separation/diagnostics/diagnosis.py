"""Combines the diagnostics into an error estimate, and a warning with its cause and remedy."""

from __future__ import annotations

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ..._core.sampling import look_smooth
from ..._result import Result
from ...errors import ConvergenceWarning, FCAWarning, IdentifiabilityWarning, ModelMismatchWarning
from ..dominance import DEPENDENT_ERROR
from ..error_estimate import UNRELIABLE, Fit
from ..problem import Correction
from . import limits
from .remedies import find_remedy
from .trial import Damage, Trial

_Kind = Literal[
    "copy", "noise", "curves and blur", "curves", "blur", "unchanged", "shared edges",
    "extra source", "views", "alike", "unconverged", "compression", "clipping",
]  # fmt: skip
# From this many sources on, the limit for a reliable source doubles, since many small leaks add up.
_MANY = 8


class Wording(NamedTuple):
    """The phrases that a warning uses for its remedies.

    They differ between Python and the command.
    """

    first_source: int = 0
    #: None if the channels cannot be misregistered, such as the planes of one file.
    align: str | None = "pass align=True"
    #: The remedy for a convolutive mixture, or None if the channels are not sound.
    sound: str | None = "use torchfca.separate_sound"
    n_sources: str = "n_sources"
    curves: str = "pass curves=True"
    blur: str = "pass blur=True"
    reference: str = "reference"


PYTHON_WORDING = Wording()
# More channels than this are seldom microphones, so `separate_sound` is not recommended for them.
_USUAL_MICROPHONES = 8


class Diagnosis(NamedTuple):
    kind: _Kind
    is_signal: bool
    detail: str = ""
    #: The fraction of the pixels that are clipped, if that is worth telling.
    clipped: float = 0.0

    def warning(self, result: Result, wording: Wording = PYTHON_WORDING) -> FCAWarning:
        categories = {
            "alike": IdentifiabilityWarning,
            "noise": IdentifiabilityWarning,
            "unconverged": ConvergenceWarning,
        }
        message = self._cause(result, wording)
        if self.clipped and self.kind != "clipping":
            message += (
                f"; also, {self.clipped:.1%} of the pixels are clipped, which may be the cause"
            )
        message += _reliable_sources(result, wording, self.is_signal)
        return categories.get(self.kind, ModelMismatchWarning)(message)

    def _cause(self, result: Result, wording: Wording) -> str:
        if self.is_signal:
            remedy = "the model has no delays or echoes"
            if wording.sound and len(result.mixing) <= _USUAL_MICROPHONES:
                remedy += f"; for sound from a room, {wording.sound}"
        elif wording.align is None:
            remedy = "only channels that match pixel for pixel can be unmixed"
        elif result.motion is None:
            remedy = f"if the camera or the scene moved, {wording.align}"
        else:
            remedy = "no shift, rotation or change of scale was found that registers the images"
        effect = (
            "which biases the fit" if result.mask is None else "so they were left out of the fit"
        )
        return {
            "copy": f"one source holds a copy of another, shifted by {self.detail}; {remedy}",
            "noise": "noise outweighs the fine detail, and the estimated unmixing error is "
            f"{result.error_estimate:.2g}; expose for longer, or ask for fewer components if there "
            "are fewer sources than channels",
            "curves": "bright and dark parts give different unmixings, as under a camera's tone "
            f"curve, and fitting one helps; {wording.curves}",
            "blur": "fine and coarse detail give different unmixings, as when a leak arrives "
            f"blurred, and fitting that helps; {wording.blur}",
            "curves and blur": "tones and scales give different unmixings, and fitting both a tone "
            f"curve and a blurred leak helps; {wording.curves}, and {wording.blur}",
            "views": f"parts of the images give unmixings up to {self.detail} apart, so no one "
            "matrix explains them, and no correction was found that helps; look at the result",
            "unchanged": "the channels came back as they were, so they are either separate "
            f"already or badly misaligned; {remedy}",
            "shared edges": "the sources are dependent: their edges lie in the same places, as "
            "with stains of the same cells, or with more sources than channels; that cannot be "
            "told from a leak, so measure the mixing on samples that hold one source each",
            "extra source": "outputs are correlated where both are strong, so there are more "
            "sources than channels, or they are dependent, or compression has damaged them; use "
            "more channels, saved without loss",
            "compression": f"JPEG compression leaves noise of {self.detail} in a source, which "
            "biases the fit, and cannot be told from a blurred leak or from dependent sources; use "
            "files that were saved without loss",
            "clipping": f"{self.clipped:.1%} of the pixels are clipped, {effect}, and the sources "
            "are still mixed there; expose so that no channel reaches the end of its range",
            "alike": f"the estimated unmixing error is {result.error_estimate:.2g}: some sources "
            "cannot be told apart, or are not mixed linearly; give more data, or ask for fewer "
            "components",
            "unconverged": f"the {result.method} method did not converge; try another",
        }[self.kind]


def diagnose(trial: Trial, damage: Damage, tried: set[Correction]) -> tuple[Fit, Diagnosis | None]:
    """Returns the fit with the diagnostics added to its errors, and the most serious diagnosis."""
    fit, is_signal = trial.separation.fit, trial.separation.data.is_signal
    if trial.has_one_source:
        return fit, None if fit.converged else Diagnosis("unconverged", is_signal)
    statistics, is_deblurred = trial.statistics, trial.optics.blur is not None
    is_overexposed, jpeg_noise, is_compressed, is_noisy = damage
    is_suspect = bool(statistics.table().any())
    counts_photons = is_suspect and trial.stored.counts_photons
    # Compression removes the fine detail of a leak, so a blur would always seem to help. Noise
    # makes both scales and tones disagree.
    ruled_out: set[Correction] = tried | {"blur"} if is_compressed else tried
    remedy = None if is_noisy or counts_photons else find_remedy(trial, ruled_out)
    if jpeg_noise:
        statistics = statistics.beyond_jpeg(trial.separation)
    adjusted, table = statistics.added_to(fit), statistics.table()
    is_copy, is_unchanged, shares_edges, is_coherent, views_differ = table.amax(1).tolist()
    helpful = set() if remedy is None else remedy.corrections
    if remedy is not None:
        adjusted = adjusted.with_errors(adjusted.errors.maximum(remedy.change))
    if is_compressed and is_deblurred:
        adjusted = adjusted.with_errors(adjusted.errors.clamp(min=max(jpeg_noise, UNRELIABLE)))

    # If the fit is already unreliable, a diagnostic is reported only if it exceeds the estimated
    # error.
    is_informative = not fit.is_unreliable or bool((table.amax(0) > fit.errors).any())
    by_severity: dict[_Kind, object] = {
        # JPEG's blocks repeat in all the sources, so they can look like a faint copy.
        "copy": is_copy > (jpeg_noise if is_compressed else 0),
        "noise": is_noisy and adjusted.is_unreliable,
        "curves and blur": len(helpful) == 2,
        "curves": "curves" in helpful,
        "blur": "blur" in helpful,
        "unchanged": is_unchanged and is_informative,
        # A photon counter is linear and sharp, which leaves dependence as the cause.
        "shared edges": (shares_edges and is_informative)
        or (counts_photons and adjusted.error > DEPENDENT_ERROR),
        "compression": is_compressed and adjusted.is_unreliable,
        "extra source": is_coherent and is_informative,
        "views": views_differ >= UNRELIABLE and is_informative,
        "alike": adjusted.is_unreliable,
        "unconverged": not fit.converged,
        "clipping": is_overexposed and "curves" not in tried,  # That option asks for it.
    }
    kind = next((kind for kind, applies in by_severity.items() if applies), None)
    if kind is None:
        return adjusted, None
    details = {"copy": statistics.shift, "compression": f"{jpeg_noise:.0%}"}
    detail = details.get(kind, f"{views_differ:.2g}")
    clipped = trial.stored.clipped_fraction if trial.stored.are_images else 0.0
    if not is_overexposed and clipped < limits.MUCH_CLIPPING:
        clipped = 0.0
    return adjusted, Diagnosis(kind, is_signal, detail, clipped)


def _reliable_sources(result: Result, wording: Wording, is_signal: bool) -> str:
    errors = result.source_errors
    if errors is None or len(errors) <= 2 or errors.max() < UNRELIABLE:
        return ""

    def listed(indices: Tensor) -> str:
        numbers = ", ".join(str(index + wording.first_source) for index in indices.tolist())
        return numbers if wording.first_source else f"{numbers} (counted from 0)"

    note = "see source_errors"
    # A source that is only noise has a low error, but should not be listed as reliable.
    if not is_signal:
        fractions = result.mixing.double().square()
        fractions = (fractions / fractions.sum(1, keepdim=True)).nan_to_num().amax(0)
        is_faint = fractions < limits.FAINT_IMAGE / len(errors)
        is_smooth = look_smooth(result.sources.real.flatten(1).unsqueeze(1).nan_to_num())
        is_faint |= is_smooth.any() & ~is_smooth
        if is_faint.any():
            errors = errors.masked_fill(is_faint, torch.inf)
            note = f"{listed(is_faint.nonzero().flatten())} are too faint to count; {note}"

    limit = UNRELIABLE if len(errors) < _MANY else 2 * UNRELIABLE
    reliable = (errors < limit).nonzero().flatten()
    if len(reliable):
        return (
            f". Of the {len(errors)} sources, these are reliable, with an error below {limit}: "
            f"{listed(reliable)}; {note}"
        )
    best = errors.argsort()[: min(3, int(errors.isfinite().sum()))]
    return (
        f". None of the {len(errors)} sources has an error below {limit}; the most reliable are "
        f"{listed(best)}, at up to {float(errors[best].max()):.2g}; {note}"
    )
