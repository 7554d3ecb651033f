"""What a camera does besides one matrix: motion, tone curves and blur."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .blur import Blur
from .resampling import aligned, reversed_motion
from .tone_curves import Curves


class Optics(NamedTuple):
    """What stands between stored channels (p, ...), and channels that one matrix explains."""

    motion: Tensor | None = None
    curves: Curves | None = None
    blur: Blur | None = None

    def error(self) -> float:
        """About the leak into each source that the uncertainty of the curves and the blur adds."""
        return math.hypot(*(part.error for part in (self.curves, self.blur) if part is not None))

    def corrected(self, stored: Tensor) -> Tensor:
        """In the first image's frame, in linear light, with sharp leaks."""
        channels = stored if self.motion is None else aligned(stored, self.motion)
        channels = channels if self.curves is None else self.curves.linearized(channels)
        return channels if self.blur is None else self.blur.sharpened(channels)

    def restored(self, channels: Tensor) -> Tensor:
        """The inverse of `corrected`."""
        light = self._as_light(channels)
        return light if self.curves is None else self.curves.restored(light)

    def without(self, unwanted: Tensor, stored: Tensor) -> Tensor:
        """Takes corrected channels out of stored ones, which are not resampled for it."""
        unwanted = self._as_light(unwanted)
        unwanted = unwanted.where(unwanted.isfinite(), 0)
        if self.curves is None:
            return stored - unwanted
        return self.curves.restored(self.curves.linearized(stored) - unwanted)

    def _as_light(self, channels: Tensor) -> Tensor:
        channels = channels if self.blur is None else self.blur.restored(channels)
        return channels if self.motion is None else aligned(channels, reversed_motion(self.motion))
