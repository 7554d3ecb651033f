"""Checks a layer's answer by `separate`, since the layers have no diagnostics."""

from __future__ import annotations

import warnings
from contextlib import suppress
from typing import NamedTuple

from torch import Tensor

from .._fca.metrics import unmixing_error
from .._result import Result
from ..errors import FCAWarning, InputError
from .diagnostics.diagnosis import Diagnosis
from .separate import Options, unmix


class Opinion(NamedTuple):
    result: Result
    diagnosis: Diagnosis | None
    #: The layer's unmixing error, if the result is taken as the truth.
    distance: float


def second_opinion(z: Tensor, mixing: Tensor, mask: Tensor | None = None) -> Opinion | None:
    """It is None for data that only a layer tolerates, such as a constant channel."""
    with warnings.catch_warnings(action="ignore", category=FCAWarning), suppress(InputError):
        result, diagnosis = unmix(z, Options(mixing.shape[1]), mask)
        return Opinion(result, diagnosis, float(unmixing_error(result.mixing, mixing)))
    return None
