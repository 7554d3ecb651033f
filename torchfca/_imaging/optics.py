"""Applies and undoes the corrections for a camera: motion, tone curves and blur."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .blur import Blur
from .resampling import aligned, reversed_motion
from .tone_curves import Curves


class Optics(NamedTuple):
    """The corrections that turn stored channels (p, ...) into an instantaneous linear mixture."""

    motion: Tensor | None = None
    curves: Curves | None = None
    blur: Blur | None = None

    def error(self) -> float:
        """The approximate unmixing error that the uncertainty of the curves and the blur adds."""
        return math.hypot(*(part.error for part in (self.curves, self.blur) if part is not None))

    def corrected(self, stored: Tensor) -> Tensor:
        """Registers the channels to the first, linearises their tones, and removes the blur."""
        channels = stored if self.motion is None else aligned(stored, self.motion)
        channels = channels if self.curves is None else self.curves.linearized(channels)
        return channels if self.blur is None else self.blur.sharpened(channels)

    def restored(self, channels: Tensor) -> Tensor:
        """The inverse of `corrected`."""
        light = self._as_light(channels)
        return light if self.curves is None else self.curves.restored(light)

    def without(self, unwanted: Tensor, stored: Tensor) -> Tensor:
        """Subtracts corrected channels from stored ones, without resampling the stored ones."""
        unwanted = self._as_light(unwanted)
        unwanted = unwanted.where(unwanted.isfinite(), 0)
        if self.curves is None:
            return stored - unwanted
        return self.curves.restored(self.curves.linearized(stored) - unwanted)

    def _as_light(self, channels: Tensor) -> Tensor:
        channels = channels if self.blur is None else self.blur.restored(channels)
        return channels if self.motion is None else aligned(channels, reversed_motion(self.motion))
