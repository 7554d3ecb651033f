"""Tone curves and blur, as a report holds them."""

from __future__ import annotations

from typing import Any

import torch

from .._optics import Blur, Curves, Optics

Packed = dict[str, Any] | None


def pack_curves(curves: Curves | None, live: list[int], channels: int) -> Packed:
    """For the channels that are `live`. The others get a straight line."""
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
