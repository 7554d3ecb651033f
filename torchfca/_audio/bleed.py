"""Subtracts the predicted bleed from close microphones, except where that would add sound.

A filter predicts bleed even into a track that holds none, such as a muted one. Subtracting it would
put the other voice there. So wherever a track would get louder, it stays as it was recorded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, max_pool1d

from .._core.precision import full_precision
from .._core.stft import spectrogram, waveform, window_at, window_of
from .._core.tensors import at_least_single, identity, mix
from .stream import Stream

# The powers are compared in short frames, and in runs of this many. The bleed can cancel some of
# the owner's voice by chance, so a short frame may grow by a larger factor than a run.
_FRAME_SECONDS, _FRAMES_IN_RUN = 0.016, 17
_MAX_FRAME_GROWTH, _MAX_RUN_GROWTH = 4.0, 1.15
# Blocks overlap by this many windows, one for each pass through a filter.
_MARGIN = 2
# Bleed that is withheld needs no second pass if it has less than this fraction of the amplitude.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class BleedFilter:
    #: (frequencies, p, p), with ones on the diagonal, and its inverse.
    mixing: Tensor
    unmixing: Tensor
    sample_rate: float

    @property
    def window(self) -> int:
        return window_at(self.mixing)

    def bypassed(self, is_bypassed: list[bool]) -> BleedFilter:
        """The filter that returns these tracks as they were recorded."""
        rows = torch.tensor(is_bypassed, device=self.mixing.device)[:, None]
        unchanged = identity(self.mixing)
        unmixing = unchanged.where(rows, self.unmixing)
        mixing = unchanged.where(rows, torch.linalg.inv(unmixing))
        return BleedFilter(mixing, unmixing, self.sample_rate)

    def read(self, stream: Stream, start: int, stop: int, kept: Tensor | None = None) -> Tensor:
        """The tracks (p, stop − start) of synchronised channels.

        With `kept` (p,), it gives the channels without the talkers for which that is 0.
        """
        return self.before_and_after(stream, start, stop, kept)[1]

    def before_and_after(
        self, stream: Stream, start: int, stop: int, kept: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The channels as they were recorded, and what `read` makes of them."""
        # All blocks use one grid of frames, so that they join exactly.
        first = (start // self.window - _MARGIN) * self.window
        last = (math.ceil(stop / self.window) + _MARGIN) * self.window
        recorded = stream.read(first, last)
        with full_precision(recorded.device):
            sound = at_least_single(recorded)
            outputs = self._tracks(sound)
            if kept is not None:
                dropped = (1 - kept.to(sound))[:, None] * outputs
                bleed = self._crosstalk(centred(dropped))
                outputs = sound - dropped - self._safe_weights(sound, bleed) * bleed
        wanted = slice(start - first, stop - first)
        return recorded[:, wanted], outputs[:, wanted].to(recorded.dtype)

    def _tracks(self, sound: Tensor) -> Tensor:
        """x − m·(A − I)y, with the weights m, and y = x − m·(I − W)x."""
        bleed = self._through(identity(self.unmixing) - self.unmixing, centred(sound))
        weights = self._safe_weights(sound, bleed)
        withheld = (1 - weights) * bleed
        if (withheld.norm(dim=1) > _NEGLIGIBLE * bleed.norm(dim=1)).any():
            # The other tracks' filters assume that this bleed was there.
            bleed = bleed + self._crosstalk(withheld)
        return sound - weights * bleed

    def _crosstalk(self, tracks: Tensor) -> Tensor:
        return self._through(self.mixing - identity(self.mixing), tracks)

    def _through(self, filters: Tensor, signals: Tensor) -> Tensor:
        spectra = mix(filters.to(signals.device), spectrogram(signals, self.window))
        return waveform(spectra, signals.shape[1])

    def _safe_weights(self, sound: Tensor, bleed: Tensor) -> Tensor:
        """Weights (p, T) that are 0 in digital silence, and where the subtraction adds power."""
        frame = window_of(_FRAME_SECONDS, self.sample_rate)
        recorded = is_recorded(sound)
        cleaned = sound - recorded * bleed
        powers = torch.stack([x.unflatten(1, (-1, frame)).var(2) for x in (sound, cleaned)])
        in_runs = avg_pool1d(powers, _FRAMES_IN_RUN, 1, _FRAMES_IN_RUN // 2)
        frame_grows = powers[1] > _MAX_FRAME_GROWTH * powers[0]
        run_grows = in_runs[1] > _MAX_RUN_GROWTH * in_runs[0]
        # The neighbouring frames are included, so that the fades lie outside.
        is_unsafe = max_pool1d((frame_grows | run_grows).to(sound.dtype)[None], 3, 1, 1)
        return recorded * (1 - interpolate(is_unsafe, scale_factor=frame, mode="linear")[0])


def is_recorded(sound: Tensor) -> Tensor:
    """False in digital silence, which is any run of three or more zeros in (p, T)."""
    is_zero = sound == 0
    is_inside = is_zero & is_zero.roll(1, 1) & is_zero.roll(-1, 1)
    return ~(is_inside | is_inside.roll(1, 1) | is_inside.roll(-1, 1))


def centred(sound: Tensor) -> Tensor:
    """Removes a constant offset, which would make a step at the ends and at digital silence."""
    recorded = is_recorded(sound)
    mean = sound.sum(1, keepdim=True) / recorded.sum(1, keepdim=True).clamp(min=1)
    return sound - mean * recorded
