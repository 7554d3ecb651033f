"""Why a separation of sound may have done little, and what the user can do."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from .._core.stft import spectrogram, window_of
from .._separation.diagnostics import limits
from .._separation.diagnostics.diagnosis import Caller
from ..errors import FCAWarning, IdentifiabilityWarning, ModelMismatchWarning, RankWarning
from .analysis import Survey
from .frequency_bands import SPARSE_SECONDS, TINY, hearing
from .movement import drift
from .result import SoundFilter

_LITTLE = "little may have been separated"


def about_channels(survey: Survey, caller: Caller) -> list[FCAWarning]:
    channels, live, found = len(survey.offsets), survey.live, []
    if not live:
        return [IdentifiabilityWarning("nothing was separated: the sound is silent")]
    if dead := [str(each + caller.first_source) for each in range(channels) if each not in live]:
        message = f"left out channel {', '.join(dead)}, which is silent or holds only hiss"
        if live[0]:
            message += f"; the sources are as channel {live[0] + caller.first_source} hears them"
        found.append(RankWarning(message))
    if survey.rank < 2:
        cause = "the channels are copies of one signal" if live[1:] else "only one channel works"
        remedy = "the first source is all of it; record with two microphones"
        return [*found, IdentifiabilityWarning(f"nothing was separated: {cause}, so {remedy}")]
    if survey.rank < len(live) and survey.n_sources is None:
        message = f"the {len(live)} channels have rank {survey.rank}, so as many sources come back"
        found.append(RankWarning(f"{message}; set {caller.n_sources} to silence this"))
    return list(found)


def about_count(fitted: SoundFilter, survey: Survey, caller: Caller) -> list[FCAWarning]:
    """Whether more sources, or fewer, seem to sound than come back."""
    returned, is_room = fitted.n_sources, fitted.model == "room"
    if survey.given_count:
        # Panned sources are told by sharp peaks. One too many splits a source unseen.
        is_panned = not is_room and returned > survey.rank
        counted = min(survey.panning.sources, returned) if is_panned else returned
    else:
        counted = survey.count_in_room.sources if is_room else survey.count_on_desk
    if counted > returned:
        cause = f"there seem to be {counted} sources, so the {returned} outputs are still mixed"
        return [IdentifiabilityWarning(f"{cause}; set {caller.n_sources} to {counted}")]
    if counted < returned:
        cause = f"only {counted} of the {returned} sources have a clear place in the panorama"
        return [IdentifiabilityWarning(f"{cause}, so some may be split; lower {caller.n_sources}")]
    if is_room and not survey.given_count and not survey.count_in_room.is_sure:
        cause = "it found one source, but noise or echoes may hide others"
        remedy = f"if there are more, set {caller.n_sources}"
        return [IdentifiabilityWarning(f"nothing was separated: {cause}; {remedy}")]
    return []


def about_separate(survey: Survey, order: Tensor, caller: Caller) -> list[FCAWarning]:
    """The doubt of `separate`, with the sources counted in their new `order`."""
    result, doubt = survey.plain
    if doubt is None or result.source_errors is None:
        return []
    reordered = replace(result, source_errors=result.source_errors[order])
    return [doubt.warning(reordered, caller._replace(sound=None))]


def about_movement(
    sources: Tensor, likeness: float, fitted: SoundFilter, survey: Survey
) -> list[FCAWarning]:
    """Whether the `sources` of the survey's stretches have directions that change."""
    # Talkers who take turns seem to drift too, but a linear filter leaves them unlike.
    is_separate = fitted.unmixing is not None and not _are_alike(likeness, fitted)
    if fitted.model != "room" or is_separate:
        return []
    if drift(sources / sources.std(), survey.stretches, survey.sample_rate) <= limits.DRIFT:
        return []
    cause = "the sources or the microphones seem to move, or two recorders' clocks drift apart"
    remedy = "cut the sound into still parts"
    return [ModelMismatchWarning(f"{_LITTLE}: {cause}; {remedy}")]


def about_outputs(
    sources: Tensor, likeness: float, fitted: SoundFilter, survey: Survey, caller: Caller
) -> list[FCAWarning]:
    """Whether the `sources` of the survey's stretches are still mixed, and the likeliest cause."""
    rate, is_room = survey.sample_rate, fitted.model == "room"
    sources = sources / sources.std()
    seconds = sources.shape[1] / rate
    noise = survey.noise_share if is_room else 0.0

    def warning(cause: str, remedy: str) -> list[FCAWarning]:
        return [IdentifiabilityWarning(f"{_LITTLE}: {cause}; {remedy}")]

    too_short = warning("the clip is too short for a room's echoes", "give ten seconds")
    too_noisy = warning(
        f"steady noise has {noise:.0%} of the power",
        "move the microphones nearer to the sources, or further apart",
    )
    if _steady_outputs(sources, rate) > 1:
        cause = "several outputs are steady noise, which nothing tells apart"
        return warning(cause, f"lower {caller.n_sources}")
    if is_room and seconds < limits.LEAST_SECONDS:
        return too_short
    if noise > limits.STRONG_NOISE:
        return too_noisy
    if not _are_alike(likeness, fitted):
        return []
    if is_room and seconds < limits.SHORT_SECONDS:
        return too_short
    if noise > limits.MARKED_NOISE:
        return too_noisy
    if is_room and survey.given_count and (counted := survey.count_in_room.sources) != len(sources):
        cause = f"the outputs resemble each other, as if there were {counted} source(s)"
        return warning(cause, f"check {caller.n_sources}")
    cause = "the outputs resemble each other, as when sources lie in one direction or in unison"
    return warning(cause, "use more microphones, or set them further apart")


def about_panning(fitted: SoundFilter, survey: Survey, caller: Caller) -> list[FCAWarning]:
    """A source that is panned hard away is all but silent as the first channel hears it."""
    if fitted.model == "room" or fitted.mixing is None or survey.rank < 2:
        return []
    gains = fitted.mixing[0, survey.live].abs() / survey.levels[:, None]
    faint = (
        gains[0] < limits.BARELY_HEARD * gains.amax(0)
    ).nonzero().flatten() + caller.first_source
    if not len(faint):
        return []
    message = f"source {', '.join(map(str, faint.tolist()))} hardly reaches the first channel"
    return [RankWarning(f"{message}, so it comes out faint; rebuild without the others to hear it")]


def _are_alike(likeness: float, fitted: SoundFilter) -> bool:
    return likeness > (limits.LIKENESS if fitted.noise is None else limits.LIKENESS_IN_NOISE)


def _steady_outputs(sources: Tensor, sample_rate: float) -> int:
    amplitudes = spectrogram(sources, window_of(SPARSE_SECONDS, sample_rate)).abs()
    weights = hearing(amplitudes.square().sum((1, 2)), sample_rate)
    root_mean_squares = amplitudes.square().mean(2).sqrt()
    steadiness = weights @ (amplitudes.mean(2) / (root_mean_squares + TINY))
    return int((steadiness > limits.STEADY_OUTPUT).sum())
