"""The warnings of `separate_sound`, each with its cause and remedy."""

from __future__ import annotations

from dataclasses import replace

from torch import Tensor

from .._core.stft import spectrogram, window_of
from .._separation.diagnostics import limits
from .._separation.diagnostics.diagnosis import Wording
from ..errors import FCAWarning, IdentifiabilityWarning, ModelMismatchWarning, RankWarning
from .analysis import RecordingAnalysis
from .counting import Similarity
from .frequency_bands import SPARSE_SECONDS, TINY, frequency_weights
from .movement import movement
from .result import SoundFilter
from .track_quality import TrackQuality

_LITTLE = "little may have been separated"
_MAX_NAMED_SPANS = 3


def channel_warnings(analysis: RecordingAnalysis, wording: Wording) -> list[FCAWarning]:
    channels, live, found = len(analysis.offsets), analysis.live, []
    if not live:
        return [IdentifiabilityWarning("nothing was separated: the sound is silent")]
    if dead := [str(each + wording.first_source) for each in range(channels) if each not in live]:
        message = f"left out channel {', '.join(dead)}, which is silent or holds only hiss"
        if live[0]:
            message += f"; the sources are as channel {live[0] + wording.first_source} hears them"
        found.append(RankWarning(message))
    if analysis.rank < 2:
        cause = "the channels are copies of one signal" if live[1:] else "only one channel works"
        remedy = "the first source is all of it; record with two microphones"
        return [*found, IdentifiabilityWarning(f"nothing was separated: {cause}, so {remedy}")]
    if analysis.rank < len(live) and analysis.n_sources is None:
        message = (
            f"the {len(live)} channels have rank {analysis.rank}, so as many sources come back"
        )
        found.append(RankWarning(f"{message}; set {wording.n_sources} to silence this"))
    return [*found, *sameness_warnings(analysis)]


def sameness_warnings(analysis: RecordingAnalysis) -> list[FCAWarning]:
    """Warns if the channels differ by so little that a codec's noise may be all the difference."""
    if analysis.rank < 2 or analysis.difference_fraction > limits.SAME_CHANNELS:
        return []
    cause = "the channels are nearly identical, as in mono sound that was saved as stereo"
    effect = "so probably nothing was separated, and the further sources are noise"
    return [IdentifiabilityWarning(f"{cause}, {effect}; record with two microphones")]


def count_warnings(
    fitted: SoundFilter, analysis: RecordingAnalysis, wording: Wording
) -> list[FCAWarning]:
    """Warns if the recording seems to hold more or fewer sources than are returned."""
    returned, is_convolutive = fitted.n_sources, fitted.model == "room"
    if analysis.given_count:
        # Panned sources show as sharp peaks. Asking for too many splits a source, with no other
        # sign.
        is_panned = not is_convolutive and returned > analysis.rank
        counted = min(analysis.panning.sources, returned) if is_panned else returned
    else:
        counted = (
            analysis.convolutive_count.sources if is_convolutive else analysis.instantaneous_count
        )
    if counted > returned:
        cause = f"there seem to be {counted} sources, so the {returned} outputs are still mixed"
        return [IdentifiabilityWarning(f"{cause}; set {wording.n_sources} to {counted}")]
    if counted < returned:
        cause = f"only {counted} of the {returned} sources have a clear panning direction"
        return [IdentifiabilityWarning(f"{cause}, so some may be split; lower {wording.n_sources}")]
    return []


def close_count_warnings(
    similarity: Similarity | None,
    fitted: SoundFilter,
    analysis: RecordingAnalysis,
    wording: Wording,
) -> list[FCAWarning]:
    """Warns if the counting nearly gave another number. A single source has no `similarity`."""
    if fitted.model != "room" or analysis.given_count:
        return []
    # A voice that is split or hidden would be in several outputs.
    if similarity and similarity.by_octave < limits.NO_SIMILARITY:
        return []
    count = analysis.convolutive_count
    if count.may_be_fewer:
        cause = f"two of the {count.sources} sources are similar, so one voice may be cut in two"
        return [IdentifiabilityWarning(f"{cause}; listen to them, or set {wording.n_sources}")]
    if count.may_be_more:
        found = "nothing was separated: it found one source"
        found = found if count.sources == 1 else f"it found {count.sources} sources"
        remedy = f"if there are more, set {wording.n_sources}"
        return [IdentifiabilityWarning(f"{found}, but noise or echoes may hide others; {remedy}")]
    return []


def layout_warnings(analysis: RecordingAnalysis, wording: Wording) -> list[FCAWarning]:
    """Warns if the sources were projected back to a microphone that hardly hears some of them."""
    if not analysis.layout.is_close:
        return []
    cause = "each talker seems to have a close microphone, so some come out faint and reverberant"
    return [ModelMismatchWarning(f"{cause}; set {wording.reference} to own, or else to first")]


def offset_warnings(analysis: RecordingAnalysis, wording: Wording) -> list[FCAWarning]:
    """Warns of each offset that was left unapplied because it is uncertain."""
    found: list[FCAWarning] = []
    for channel, offsets in analysis.clocks.uncertain.items():
        seconds = " or ".join(f"{-offset / analysis.sample_rate:+.2f} s" for offset in offsets)
        cause = f"channel {channel + wording.first_source} may start at {seconds}"
        remedy = "if it is from another recorder, line it up in an editor"
        message = f"{cause}, but that is uncertain, so it was not moved; {remedy}"
        found.append(IdentifiabilityWarning(message))
    return found


def own_track_warnings(
    quality: TrackQuality, analysis: RecordingAnalysis, wording: Wording
) -> list[FCAWarning]:
    """Warns if the microphones are not close ones, share no sound, or still hold bleed."""
    if not analysis.layout.has_clear_talkers:
        cause = "the talkers are not clearly louder in one channel each, as on close microphones"
        remedy = f"give one channel for each talker, or set {wording.reference} to first"
        return [ModelMismatchWarning(f"{_LITTLE}: {cause}; {remedy}")]
    found: list[FCAWarning] = []
    # Bleed that could be removed is shared sound, even if it was too faint for the synchronisation.
    unrelated = [channel for channel in analysis.clocks.unrelated if not quality.gains[channel]]
    if unrelated:
        numbers = ", ".join(str(channel + wording.first_source) for channel in unrelated)
        cause = f"channel {numbers} seems to share no sound with the others"
        remedy = "if it is a remote guest's, line it up in an editor"
        found.append(IdentifiabilityWarning(f"{cause}, so nothing shows its offset; {remedy}"))
    if places := [
        f"in track {track + wording.first_source} {_describe_spans(spans)}"
        for track, spans in enumerate(quality.failures)
        if spans
    ]:
        cause = "as after movement, dropped samples, an edit or a compressor"
        remedy = "give the tracks as they were recorded, cut where these stretches begin or end"
        message = f"bleed remains {', and '.join(places)}, {cause}; {remedy}"
        found.append(ModelMismatchWarning(message))
    return found


def _describe_spans(spans: list[tuple[float, float]]) -> str:
    """Names the longest spans, as in "from 0:20 to 1:05"."""
    longest = sorted(sorted(spans, key=lambda span: span[0] - span[1])[:_MAX_NAMED_SPANS])
    named = [f"from {_clock_time(start)} to {_clock_time(stop)}" for start, stop in longest]
    if len(spans) > len(longest):
        named.append(f"in {len(spans) - len(longest)} shorter stretch(es)")
    return " and ".join(named)


def _clock_time(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes}:{rest:02}"


def instantaneous_warnings(
    analysis: RecordingAnalysis, order: Tensor, wording: Wording
) -> list[FCAWarning]:
    """The warning of `separate`, if any, with the sources numbered in their new `order`."""
    result, diagnosis = analysis.instantaneous_result
    if diagnosis is None or result.source_errors is None:
        return []
    reordered = replace(result, source_errors=result.source_errors[order])
    return [diagnosis.warning(reordered, wording._replace(sound=None))]


def movement_warnings(
    sources: Tensor, similarity: Similarity, fitted: SoundFilter, analysis: RecordingAnalysis
) -> list[FCAWarning]:
    """Warns if the directions of the `sources` change during the analysed segments."""
    # Talkers who alternate also raise the movement statistic, so well-separated outputs are not
    # tested.
    is_separate = fitted.unmixing is not None and not similarity.is_high
    if fitted.model != "room" or is_separate:
        return []
    if (
        movement(sources / sources.std(), analysis.segments, analysis.sample_rate)
        <= limits.MOVEMENT
    ):
        return []
    cause = "the sources or the microphones seem to move"
    remedy = "cut the sound into parts without movement"
    return [ModelMismatchWarning(f"{_LITTLE}: {cause}; {remedy}")]


def output_warnings(
    sources: Tensor,
    similarity: Similarity,
    fitted: SoundFilter,
    analysis: RecordingAnalysis,
    wording: Wording,
) -> list[FCAWarning]:
    """Warns if the `sources` are still mixed, and names the most likely cause."""
    rate, is_convolutive = analysis.sample_rate, fitted.model == "room"
    sources = sources / sources.std()
    seconds = sources.shape[1] / rate
    noise = analysis.noise_fraction if is_convolutive else 0.0

    def warning(cause: str, remedy: str) -> list[FCAWarning]:
        return [IdentifiabilityWarning(f"{_LITTLE}: {cause}; {remedy}")]

    too_short = warning("the clip is too short for a room's echoes", "give ten seconds")
    too_noisy = warning(
        f"stationary noise has {noise:.0%} of the power",
        "move the microphones nearer to the sources, or further apart",
    )
    if _stationary_outputs(sources, rate) > 1:
        cause = "several outputs are stationary noise, which cannot be separated"
        return warning(cause, f"lower {wording.n_sources}")
    if is_convolutive and seconds < limits.MIN_SECONDS:
        return too_short
    if noise > limits.STRONG_NOISE:
        return too_noisy
    if not similarity.is_high:
        return []
    if is_convolutive and seconds < limits.SHORT_SECONDS:
        return too_short
    if noise > limits.MARKED_NOISE:
        return too_noisy
    if (
        is_convolutive
        and analysis.given_count
        and (counted := analysis.convolutive_count.sources) != len(sources)
    ):
        cause = f"the outputs resemble each other, as if there were {counted} source(s)"
        return warning(cause, f"check {wording.n_sources}")
    cause = "the outputs resemble each other, as when sources lie in one direction or in unison"
    return warning(cause, "use more microphones, or set them further apart")


def panning_warnings(
    fitted: SoundFilter, analysis: RecordingAnalysis, wording: Wording
) -> list[FCAWarning]:
    """Warns of a source that panning makes nearly silent in the first channel."""
    if fitted.model == "room" or fitted.mixing is None or analysis.rank < 2:
        return []
    gains = fitted.mixing[0, analysis.live].abs() / analysis.levels[:, None]
    faint = (
        gains[0] < limits.FAINT_AT_REFERENCE * gains.amax(0)
    ).nonzero().flatten() + wording.first_source
    if not len(faint):
        return []
    message = f"source {', '.join(map(str, faint.tolist()))} hardly reaches the first channel"
    return [RankWarning(f"{message}, so it comes out faint; rebuild without the others to hear it")]


def _stationary_outputs(sources: Tensor, sample_rate: float) -> int:
    amplitudes = spectrogram(sources, window_of(SPARSE_SECONDS, sample_rate)).abs()
    weights = frequency_weights(amplitudes.square().sum((1, 2)), sample_rate)
    root_mean_squares = amplitudes.square().mean(2).sqrt()
    stationarity = weights @ (amplitudes.mean(2) / (root_mean_squares + TINY))
    return int((stationarity > limits.STATIONARY_OUTPUT).sum())
