"""Converts sound filters, tone curves and blur to and from their sections of a report.

A filter's matrices are stored in Base64, since they hold thousands of frequencies.
"""

from __future__ import annotations

import base64
from typing import Any

import numpy as np
import torch

from .._audio.frequency_bands import SPARSE_SECONDS
from .._audio.result import SoundFilter
from .._core.stft import window_of
from .._imaging.blur import Blur
from .._imaging.optics import Optics
from .._imaging.tone_curves import Curves

_SETTINGS = (
    "model",
    "window",
    "sample_rate",
    "offsets",
    "drifts",
    "reference",
    "own_microphones",
    "estimated_gains",
)
_ADDED_IN_VERSION_5: dict[str, Any] = {"drifts": (), "own_microphones": False}
_ADDED_IN_VERSION_7: dict[str, Any] = {"estimated_gains": ()}
# A stored drift beyond this is damage.
_IMPOSSIBLE_DRIFT = 1e-3
Packed = dict[str, Any] | None


def pack_filter(fitted: SoundFilter) -> dict[str, Any]:
    content = {name: getattr(fitted, name) for name in _SETTINGS}
    for name, matrix in fitted.matrices().items():
        array = matrix.numpy(force=True).astype("<c8" if matrix.is_complex() else "<f8")
        text = base64.b64encode(array.tobytes()).decode()
        content[name] = {"dtype": array.dtype.str, "shape": array.shape, "base64": text}
    return content


def unpack_filter(content: dict[str, Any]) -> SoundFilter:
    """Rebuilds a filter from a report. It raises an error if the content is damaged."""
    content = _ADDED_IN_VERSION_5 | _ADDED_IN_VERSION_7 | content
    settings = {name: content[name] for name in _SETTINGS}
    settings |= {name: tuple(content[name]) for name in ("offsets", "drifts", "estimated_gains")}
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
    has_clocks = len(fitted.drifts) in (0, channels) and all(
        abs(drift) < _IMPOSSIBLE_DRIFT for drift in fitted.drifts
    )
    has_own_filters = {"mixing", "unmixing"} <= content.keys() and count == channels
    if not has_clocks or (fitted.own_microphones and not has_own_filters):
        raise ValueError("its filter is damaged")
    for name, matrix in fitted.matrices().items():
        if (
            matrix.shape != shapes[name]
            or not matrix.isfinite().all()
            or fitted.reference not in range(channels)
        ):
            raise ValueError("its filter is damaged")
    return fitted


def _frequencies(fitted: SoundFilter, bins: int) -> int:
    """The expected number of frequencies of the covariances, which may use a shorter window."""
    own = 0 if fitted.covariances is None else len(fitted.covariances)
    is_shorter = fitted.mixing is not None and 2 < own <= bins and (own - 1).bit_count() == 1
    return own if is_shorter else bins


def pack_curves(curves: Curves | None, live: list[int], channels: int) -> Packed:
    """Packs the curves of the `live` channels. The other channels get the identity."""
    if curves is None:
        return None
    straight = torch.linspace(0, 1, curves.light.shape[1], dtype=torch.float64)
    light = straight.repeat(channels, 1)
    low, high = light[:, 0].clone(), light[:, -1].clone()
    low[live], high[live], light[live] = curves.low.cpu(), curves.high.cpu(), curves.light.cpu()
    return {"low": low.tolist(), "high": high.tolist(), "light": light.tolist()}


def pack_blur(blur: Blur | None, live: list[int], channels: int) -> Packed:
    if blur is None:
        return None
    leaks, places = blur.leaks.new_zeros(channels, channels, len(blur.widths)), torch.tensor(live)
    leaks[places[:, None], places] = blur.leaks
    return {"widths": list(blur.widths), "leaks": leaks.tolist()}


def unpack_optics(curves: Packed, blur: Packed, channels: int) -> Optics:
    return Optics(
        curves=None if curves is None else _unpack_curves(curves, channels),
        blur=None if blur is None else _unpack_blur(blur, channels),
    )


def _unpack_curves(packed: dict[str, Any], channels: int) -> Curves:
    low, high, light = (
        torch.tensor(packed[name], dtype=torch.float64) for name in ("low", "high", "light")
    )
    has_shape = low.shape == high.shape == light.shape[:-1] == (channels,) and light.shape[1] > 1
    if not (
        has_shape and (high > low).all() and (light.diff() > 0).all() and light.isfinite().all()
    ):
        raise ValueError("its curves are damaged")
    return Curves(low, high, light)


def _unpack_blur(packed: dict[str, Any], channels: int) -> Blur:
    blur = Blur(torch.tensor(packed["leaks"], dtype=torch.float64), tuple(packed["widths"]))
    has_shape = blur.leaks.shape == (channels, channels, len(blur.widths))
    if not (has_shape and blur.mixing().inverse().isfinite().all()):
        raise ValueError("its blur is damaged")
    return blur
