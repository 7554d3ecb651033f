"""The limits on the input of `separate_sound` and `nn.ConvolutiveFCA`."""

from __future__ import annotations

import math
from numbers import Real

MAX_MICROPHONES, MAX_SOURCES = 32, 8


def why_no_sample_rate(sample_rate: float) -> str | None:
    if isinstance(sample_rate, Real) and 1000 <= sample_rate < math.inf:
        return None
    return f"the sample rate must be in hertz, such as 16000, not {sample_rate!r}"
