"""Why a separation of sound may have done little, and what the user can do."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from .._core.stft import spectrogram, window_of
from .._core.tensors import identity, squared
from .._separation.doubts import Caller
from ..errors import FCAWarning, IdentifiabilityWarning, ModelMismatchWarning, RankWarning
from .bands import hearing, over_hertz
from .bins import Bins
from .result import SoundFilter
from .room import SPARSE_SECONDS
from .survey import Survey

# The correlation of two outputs' fine structure, beyond which they hold the same sources. It is
# higher with more sources than microphones, where even a good answer shares out each point.
_MOST_LIKENESS, _MOST_LIKENESS_IF_SHARED = 0.085, 0.27
# The mean amplitude of steady noise is 0.89 of its root mean square, and that of speech about 0.6.
_STEADY = 0.85
# Sources that keep still drift by about 0.001. Shared points absorb most of a real move.
_MOST_DRIFT, _MOST_DRIFT_IF_SHARED = 0.015, 0.0025
# Below the first, even a bad fit makes the outputs look unlike.
_LEAST_SECONDS, _SHORT_SECONDS = 1.5, 5
_BARELY_HEARD = 0.05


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


def about_sources(
    sources: Tensor, fitted: SoundFilter, survey: Survey, caller: Caller
) -> list[FCAWarning]:
    """`sources` are those of the survey's stretches."""
    if len(sources) == 1:
        return []
    rate, is_shared = survey.sample_rate, fitted.covariances is not None
    most_drift = _MOST_DRIFT_IF_SHARED if is_shared else _MOST_DRIFT
    if fitted.model == "room" and _drift(sources, survey.stretches, rate) > most_drift:
        cause = "the sources or the microphones seem to move, or two recorders' clocks drift apart"
        message = f"little may have been separated: {cause}; cut the sound into still parts"
        return [ModelMismatchWarning(message)]
    amplitudes = spectrogram(sources, window_of(SPARSE_SECONDS, rate)).abs()
    weights = hearing(amplitudes.square().sum((1, 2)), rate)
    # Players who keep one beat share their loudness, but not their harmonics.
    fine = amplitudes - over_hertz(amplitudes, 400, rate)
    units = normalize(fine - fine.mean(2, keepdim=True), dim=2)
    likeness = float((weights[:, None, None] * (units @ units.mT)).sum(0).fill_diagonal_(0).max())
    steadiness = weights @ (amplitudes.mean(2) / (amplitudes.square().mean(2).sqrt() + 1e-30))
    if (steadiness > _STEADY).sum() > 1:
        cause = (
            f"several outputs are steady noise, which nothing tells apart; lower {caller.n_sources}"
        )
    elif fitted.model == "room" and sources.shape[1] < _LEAST_SECONDS * rate:
        cause = "the clip is too short for a room's echoes; give ten seconds"
    elif likeness <= (_MOST_LIKENESS_IF_SHARED if is_shared else _MOST_LIKENESS):
        return []
    else:
        cause = "the outputs still resemble each other; "
        if fitted.model == "room" and sources.shape[1] < _SHORT_SECONDS * rate:
            cause += "the clip may be too short for its echoes, so give ten seconds, and "
        cause += f"check that {caller.n_sources} is the number of sources that sound"
    return [IdentifiabilityWarning(f"little may have been separated: {cause}")]


def about_panning(fitted: SoundFilter, survey: Survey, caller: Caller) -> list[FCAWarning]:
    """A source that is panned hard away is all but silent as the first channel hears it."""
    if fitted.model == "room" or fitted.mixing is None or survey.rank < 2:
        return []
    gains = fitted.mixing[0, survey.live].abs() / survey.levels[:, None]
    faint = (gains[0] < _BARELY_HEARD * gains.amax(0)).nonzero().flatten() + caller.first_source
    if not len(faint):
        return []
    message = f"source {', '.join(map(str, faint.tolist()))} hardly reaches the first channel"
    return [RankWarning(f"{message}, so it comes out faint; rebuild without the others to hear it")]


def _drift(sources: Tensor, sound: Tensor, sample_rate: float) -> float:
    """How much more alike the sources' directions are a second apart than far apart."""
    window, frames_in_step = window_of(2 * SPARSE_SECONDS, sample_rate), 8
    power = squared(spectrogram(sources, window))
    shares = power / (power.sum(1, keepdim=True) + 1e-30)
    bins = Bins.of(spectrogram(sound, window), min(len(sound), 3))
    # Pauses count for little, as their noise has a direction of its own.
    heard = (bins.energy / (bins.energy + 0.1)).sqrt()
    directions, shares = heard * bins.products / bins.energy, heard * shares
    overlaps = shares @ shares.mT
    usual = torch.linalg.solve(overlaps + 1e-3 * identity(overlaps), shares @ directions.mT)
    weights = hearing(power.sum((1, 2)), sample_rate, even_up_to=8000).sqrt()[:, None, None]
    departures = ((directions - usual.mT @ shares) * weights).flatten(0, 1)
    steps = avg_pool1d(departures, frames_in_step)
    times = torch.arange(steps.shape[1], device=steps.device)
    lags, likeness = (times[:, None] - times).abs(), steps.T @ steps
    near, far = likeness[(lags >= 2) & (lags <= 5)], likeness[lags > max(len(times) // 3, 5)]
    return float(((near.mean() - far.mean()) / departures.square().sum(0).mean()).nan_to_num())
