"""Why an answer may be wrong, how much that adds to its error, and what the user can do."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._core.tensors import mix
from .._result import Result
from ..errors import ConvergenceWarning, FCAWarning, IdentifiabilityWarning, ModelMismatchWarning
from .dependence import find_dependence
from .evidence import Evidence
from .inputs import can_have_optics
from .method import DOUBTFUL, Fit
from .mismatch import find_copy
from .problem import Answer, Correction, Problem
from .views import Disagreement, disagreement

_Kind = Literal[
    "copy", "curves", "blur", "unchanged", "shared edges", "extra source", "views", "alike",
    "unconverged",
]  # fmt: skip
# An image with less than this share of an even part of the channels' variance is mostly noise.
_FAINT = 0.05
# A correction is advised if it leaves less than this share of the estimated error.
_HELPS = 0.6


class Caller(NamedTuple):
    """How advice is put to a user of Python; the command line has its own words."""

    first_source: int = 0
    #: None if the channels cannot have moved against each other, as the planes of one file.
    align: str | None = "pass align=True"
    #: What to do with sound from a room; None if the channels are not sound.
    sound: str | None = "use torchfca.separate_sound"
    n_sources: str = "n_sources"
    curves: str = "pass curves=True"
    blur: str = "pass blur=True"


PYTHON = Caller()
#: What `separate_sound` takes, and so what it can be advised for.
MOST_MICROPHONES = 8


class Doubt(NamedTuple):
    kind: _Kind
    is_signal: bool
    detail: str = ""

    def warning(self, result: Result, caller: Caller = PYTHON) -> FCAWarning:
        categories = {"alike": IdentifiabilityWarning, "unconverged": ConvergenceWarning}
        message = self._cause(result, caller) + _reliable_sources(result, caller, self.is_signal)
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
            "curves": "bright and dark parts give different answers, as under a camera's tone "
            f"curve, and fitting one helps; {caller.curves}",
            "blur": "fine and coarse detail give different answers, as when a leak arrives "
            f"blurred, and fitting that helps; {caller.blur}",
            "views": f"parts of the images give answers up to {self.detail} apart, so no one "
            "matrix explains them, and no correction was found that helps; look at the result",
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


class _Findings(NamedTuple):
    """(s,) each: what a test adds to the error of each source, or 0."""

    copies: Tensor
    unchanged: Tensor
    shared_edges: Tensor
    coherence: Tensor
    views: Disagreement
    shift: str  # of the copies

    @classmethod
    def of(cls, problem: Problem, answer: Answer) -> _Findings:
        fit, evidence = answer.fit, answer.evidence
        sources = replace(evidence, white=mix(fit.weights, evidence.white), embedding=None)
        copies, shift = find_copy(sources)
        unchanged = _unchanged(sources, answer.unmixing * answer.deviations, fit.error)
        # What resampling does to fine detail is no sign of dependence.
        factor = min(max(min(evidence.white.shape[-2:]) // 64, 1), 4) if problem.is_resampled else 1
        coherence, shared_edges = find_dependence(evidence.coarser(factor), fit.weights)
        views = disagreement(evidence, fit.weights)
        return cls(copies, unchanged, shared_edges, coherence, views, shift)

    def table(self) -> Tensor:
        """(5, s)."""
        return torch.stack([*self[:4], self.views.largest()])

    def added_to(self, fit: Fit) -> Fit:
        return fit.with_errors(fit.errors.hypot(self.table().amax(0)).clamp(max=1))


def find_doubt(
    problem: Problem, answer: Answer, tried: set[Correction]
) -> tuple[Fit, Doubt | None]:
    """The fit with what doubts add to its errors, and the gravest one."""
    fit, is_signal = answer.fit, answer.evidence.is_signal
    if len(fit.weights) == 1:
        return fit, None if fit.converged else Doubt("unconverged", is_signal)
    findings = _Findings.of(problem, answer)
    judged, table = findings.added_to(fit), findings.table()
    is_copy, is_unchanged, shares_edges, is_coherent, views_differ = table.amax(1).tolist()
    correction = None
    is_suspect = (views_differ or is_coherent) and not (is_signal or is_copy or is_unchanged)
    if is_suspect and can_have_optics(problem.channels):
        for candidate in _likeliest_first(findings.views):
            change = None if candidate in tried else _help_of(candidate, problem, answer, findings)
            if change is not None:
                correction, judged = candidate, judged.with_errors(judged.errors.maximum(change))
                break

    # Dependence between sources that are not told apart anyway says nothing new.
    is_news = not fit.is_doubtful or bool((table.amax(0) > fit.errors).any())
    gravest_first: dict[_Kind, object] = {
        "copy": is_copy,
        "curves": correction == "curves",
        "blur": correction == "blur",
        "unchanged": is_unchanged and is_news,
        "shared edges": shares_edges and is_news,
        "extra source": is_coherent and is_news,
        "views": views_differ >= DOUBTFUL and is_news,
        "alike": judged.is_doubtful,
        "unconverged": not fit.converged,
    }
    kind = next((kind for kind, applies in gravest_first.items() if applies), None)
    detail = findings.shift if is_copy else f"{views_differ:.2g}"
    return judged, None if kind is None else Doubt(kind, is_signal, detail)


def _likeliest_first(views: Disagreement) -> list[Correction]:
    """Blur always sets the scales apart. Curves set the tones apart, and more than the scales."""
    across_scales, across_tones = (float(each.max()) for each in views)
    if not across_scales:
        return ["curves"]
    return ["curves", "blur"] if across_tones > 2 * across_scales else ["blur", "curves"]


def _help_of(
    correction: Correction, problem: Problem, answer: Answer, before: _Findings
) -> Tensor | None:
    """(s,): the share of each source's amplitude that the correction changes, if it helps."""
    corrected = problem.corrected(answer, {correction})
    if corrected is None:
        return None
    trial = corrected[0].solve()
    if len(trial.unmixing) < 2:
        return None
    after = _Findings.of(problem, trial)
    # Either model can bend far enough to hide some true dependence, but not all of it.
    if after.shared_edges.any() or after.coherence.any():
        return None
    if after.added_to(trial.fit).error >= _HELPS * before.added_to(answer.fit).error:
        return None
    both = torch.cat([problem.sampled(answer.unmixing), corrected[0].sampled(trial.unmixing)])
    count = len(answer.unmixing)
    likeness = both.corrcoef()[:count, count:].square().amax(1)
    return (1 - likeness).clamp(min=0).sqrt()


def _unchanged(sources: Evidence, unmixing: Tensor, error: float) -> Tensor:
    """Images that are far out of line look exactly like separate sources."""
    leaks = (unmixing / unmixing.norm(dim=-1, keepdim=True)).abs().sort().values[:, :-1]
    if leaks.norm() > min(max(5 * error, DOUBTFUL / 5), DOUBTFUL):
        return leaks.new_zeros(len(leaks))
    correlation = sources.white.flatten(1).corrcoef().fill_diagonal_(0).abs().amax(1)
    if sources.is_signal or sources.looks_independent:  # no sign of a shift, so only correlation
        return correlation * (correlation > 2 * DOUBTFUL)
    return correlation.clamp(min=DOUBTFUL)


def _reliable_sources(result: Result, caller: Caller, is_signal: bool) -> str:
    errors = result.source_errors
    if errors is None or len(errors) <= 2 or errors.max() < DOUBTFUL:
        return ""

    def listed(indices: Tensor) -> str:
        numbers = ", ".join(str(index + caller.first_source) for index in indices.tolist())
        return numbers if caller.first_source else f"{numbers} (counted from 0)"

    note = "see source_errors"
    if not is_signal:  # little leaks into noise, but nobody wants it
        shares = result.mixing.double().square()
        shares = (shares / shares.sum(1, keepdim=True)).nan_to_num().amax(0)
        is_faint = shares < _FAINT / len(errors)
        if is_faint.any():
            errors = errors.masked_fill(is_faint, torch.inf)
            note = f"{listed(is_faint.nonzero().flatten())} are too faint to count; {note}"

    # A source leaks a little from each of many others, so there a failure begins at 0.1.
    limit = DOUBTFUL if len(errors) < 8 else 2 * DOUBTFUL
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
