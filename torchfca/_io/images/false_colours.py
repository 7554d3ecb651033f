"""Recognises grey channels that were exported in false colours, as a microscope's are."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._core.sampling import thinning_stride

_SAMPLES = 50_000
# Pixels with less than this fraction of the greatest chroma are dark, or a white scale bar.
_MIN_CHROMA = 0.2
# Three quarters of the other pixels lie this close to a false colour, even after JPEG.
_MAX_SPREAD, _QUANTILE = 0.15, 0.75
# The colours of one scene's channels differ by less than this, and so does a pale colour from grey.
_DISTINCT = 0.45


def false_colours(files: Sequence[Tensor]) -> list[Tensor] | None:
    """The colours (channels, 1 or 3) of each file (channels, planes, 1 or 3, H, W).

    It is None unless every channel is grey or of one strong colour, and these are not all alike.
    """
    found = []
    for file in files:
        colours = [colour for colour in map(_colour, file) if colour is not None]
        if len(colours) < len(file):
            return None
        found.append(torch.stack(colours))
    in_rgb = torch.cat([colours.expand(-1, 3) for colours in found])
    return found if (in_rgb.amax(0) - in_rgb.amin(0)).max() > _DISTINCT else None


def intensities(file: Tensor, colours: Tensor) -> Tensor:
    """The least-squares t in pixel = t·colour, as (channels, planes, 1, H, W)."""
    weights = colours / colours.square().sum(1, keepdim=True)
    return torch.einsum("cpkhw,ck->cphw", file, weights).unsqueeze(2)


def _colour(channel: Tensor) -> Tensor | None:
    """The one colour of a channel, with its largest component at 1."""
    rows = channel.movedim(1, 0).flatten(1, 2)  # This is a view for a single plane.
    stride = thinning_stride(rows[0].numel(), _SAMPLES)
    pixels = rows.flatten(1)[:, ::stride].nan_to_num().T
    chroma = pixels.amax(1) - pixels.amin(1)
    if not chroma.any():
        return pixels.new_ones(pixels.shape[1])
    pixels = pixels[chroma > _MIN_CHROMA * chroma.max()]
    colours = pixels / pixels.amax(1, keepdim=True)
    colour = colours.median(0).values
    spread = (colours - colour).abs().amax(1).quantile(_QUANTILE)
    is_false = spread < _MAX_SPREAD and colour.min() < 1 - _DISTINCT
    return colour / colour.max() if is_false else None
