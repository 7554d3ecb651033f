"""A sound filter as JSON. Its matrices are in Base64, as they hold thousands of frequencies."""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import torch

from .._core.stft import window_of
from .._sound.bands import SPARSE_SECONDS
from .._sound.result import SoundFilter

_SETTINGS = ("model", "window", "sample_rate", "offsets", "reference")


def pack_filter(fitted: SoundFilter) -> dict[str, Any]:
    content = {name: getattr(fitted, name) for name in _SETTINGS}
    for name, matrix in fitted.matrices().items():
        array = matrix.numpy(force=True).astype("<c8" if matrix.is_complex() else "<f8")
        text = base64.b64encode(array.tobytes()).decode()
        content[name] = {"dtype": array.dtype.str, "shape": array.shape, "base64": text}
    return content


def unpack_filter(content: dict[str, Any]) -> SoundFilter:
    """Raises a `ValueError` or the like if it is damaged."""
    settings = {name: content[name] for name in _SETTINGS}
    settings["offsets"] = tuple(content["offsets"])
    for name in content.keys() - _SETTINGS:
        stored = content[name]
        array = np.frombuffer(base64.b64decode(stored["base64"]), stored["dtype"])
        settings[name] = torch.tensor(array.reshape(stored["shape"]))
    fitted = SoundFilter(**settings)
    bins = 1 if fitted.model == "instantaneous" else (fitted.window or 0) // 2 + 1
    channels, count = len(fitted.offsets), fitted.n_sources
    shapes = {
        "mixing": (bins, channels, count),
        "unmixing": (bins, count, channels),
        "covariances": (_frequencies(fitted, bins), count, channels, channels),
        "noise": (window_of(SPARSE_SECONDS, fitted.sample_rate) // 2 + 1, channels, channels),
    }
    for name, matrix in fitted.matrices().items():
        if (
            matrix.shape != shapes[name]
            or not matrix.isfinite().all()
            or fitted.reference not in range(channels)
        ):
            raise ValueError("its filter is damaged")
    return fitted


def _frequencies(fitted: SoundFilter, bins: int) -> int:
    """Of the covariances. Beside a linear filter, theirs may be any shorter window."""
    own = 0 if fitted.covariances is None else len(fitted.covariances)
    is_shorter = fitted.mixing is not None and 2 < own <= bins and (own - 1).bit_count() == 1
    return own if is_shorter else bins
