"""Why an answer may be wrong, how much that adds to its error, and what the user can do."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._core.tensors import mix
from .._result import Result
from ..errors import ConvergenceWarning, FCAWarning, IdentifiabilityWarning, ModelMismatchWarning
from .dependence import find_dependence
from .evidence import Evidence
from .method import DOUBTFUL, Fit
from .mismatch import find_copy

_Kind = Literal["copy", "unchanged", "shared edges", "extra source", "alike", "unconverged"]
_FINDINGS: tuple[_Kind, ...] = ("copy", "unchanged", "shared edges", "extra source")


class Caller(NamedTuple):
    """How advice is put to a user of Python; the command line has its own words."""

    first_source: int = 0
    #: None if the channels cannot have moved against each other, as the planes of one file.
    align: str | None = "pass align=True"
    #: What to do with sound from a room; None if the channels are not sound.
    sound: str | None = "use torchfca.separate_sound"
    n_sources: str = "n_sources"


PYTHON = Caller()
#: What `separate_sound` takes, and so what it can be advised for.
MOST_MICROPHONES = 8


class Doubt(NamedTuple):
    kind: _Kind
    is_signal: bool
    detail: str = ""

    def warning(self, result: Result, caller: Caller = PYTHON) -> FCAWarning:
        categories = {"alike": IdentifiabilityWarning, "unconverged": ConvergenceWarning}
        message = self._cause(result, caller) + _reliable_sources(result, caller)
        return categories.get(self.kind, ModelMismatchWarning)(message)

    def _cause(self, result: Result, caller: Caller) -> str:
        if self.is_signal:
            remedy = "the model has no delays or echoes"
            if caller.sound and len(result.mixing) <= MOST_MICROPHONES:
                remedy += f"; for sound from a room, {caller.sound}"
        elif caller.align is None:
            remedy = "only channels that match pixel for pixel can be unmixed"
        elif result.motion is None:
            remedy = f"if the camera or the scene moved, {caller.align}"
        else:
            remedy = "no shift, turn or change of scale was found that lines the images up"
        return {
            "copy": f"one source holds a copy of another, shifted by {self.detail}; {remedy}",
            "unchanged": "the channels came back as they were, so they are either separate "
            f"already or far out of line; {remedy}",
            "shared edges": "the sources are dependent: their edges lie in the same places, as "
            "with stains of the same cells, or with more sources than channels; that cannot be "
            "told from a leak, so measure the mixing on samples that hold one source each",
            "extra source": "outputs move as one where both are strong, so there are more sources "
            "than channels, or they are dependent, or compression has damaged them; use more "
            "channels, saved without loss",
            "alike": f"the estimated unmixing error is {result.error_estimate:.2g}: some sources "
            "cannot be told apart, or are not mixed linearly; give more data, or ask for fewer "
            "components",
            "unconverged": f"the {result.method} method did not converge; try another",
        }[self.kind]


def find_doubt(fit: Fit, evidence: Evidence, unmixing: Tensor) -> tuple[Fit, Doubt | None]:
    """The fit with what doubts add to its errors, and the gravest one.

    `unmixing` applies to standardised channels.
    """
    kinds: list[_Kind] = []
    shift, judged = "", fit
    if len(fit.weights) > 1:
        sources = replace(evidence, white=mix(fit.weights, evidence.white), embedding=None)
        copies, shift = find_copy(sources)
        coherence, shared_edges = find_dependence(evidence, fit.weights)
        unchanged = _unchanged(sources, unmixing, fit.error)
        added = torch.stack([copies, unchanged, shared_edges, coherence])
        kinds = list(compress(_FINDINGS, added.any(1).tolist()))
        judged = fit.with_errors(fit.errors.hypot(added.amax(0)).clamp(max=1)) if kinds else fit
    if fit.is_doubtful:
        # Dependence between sources that are not told apart anyway says nothing new.
        is_news = bool(kinds) and (kinds[0] == "copy" or bool((added.amax(0) > fit.errors).any()))
        kinds.insert(len(kinds) if is_news else 0, "alike")
    if not fit.converged:
        kinds.append("unconverged")
    return judged, Doubt(kinds[0], evidence.is_signal, shift) if kinds else None


def _unchanged(sources: Evidence, unmixing: Tensor, error: float) -> Tensor:
    """Images that are far out of line look exactly like separate sources."""
    leaks = (unmixing / unmixing.norm(dim=-1, keepdim=True)).abs().sort().values[:, :-1]
    if leaks.norm() > min(max(5 * error, DOUBTFUL / 5), DOUBTFUL):
        return leaks.new_zeros(len(leaks))
    correlation = sources.white.flatten(1).corrcoef().fill_diagonal_(0).abs().amax(1)
    if sources.is_signal or sources.looks_independent:  # no sign of a shift, so only correlation
        return correlation * (correlation > 2 * DOUBTFUL)
    return correlation.clamp(min=DOUBTFUL)


def _reliable_sources(result: Result, caller: Caller) -> str:
    errors = result.source_errors
    if errors is None or len(errors) <= 2 or errors.max() < DOUBTFUL:
        return ""

    def listed(indices: Tensor) -> str:
        numbers = ", ".join(str(index + caller.first_source) for index in indices.tolist())
        return numbers if caller.first_source else f"{numbers} (counted from 0)"

    # A source leaks a little from each of many others, so there a failure begins at 0.1.
    limit = DOUBTFUL if len(errors) < 8 else 2 * DOUBTFUL
    reliable = (errors < limit).nonzero().flatten()
    if len(reliable):
        return (
            f". Of the {len(errors)} sources, these are reliable, with an error below {limit}: "
            f"{listed(reliable)}; see source_errors"
        )
    best = errors.argsort()[:3]
    return (
        f". None of the {len(errors)} sources has an error below {limit}; the most reliable are "
        f"{listed(best)}, at up to {float(errors[best].max()):.2g}; see source_errors"
    )
