"""Estimates the correlated noise that demosaicing leaves in a colour photograph.

It is the spectrum of the flattest blocks, beyond the white noise. Texture lies mostly in the luma,
and noise in all planes alike, so the chroma bounds what counts as noise in the luma.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._imaging.block_spectra import SIDE, frequencies
from .sensor_noise import quiet_means

# The luma's noise has at most this multiple of the variance of the chroma's.
_LUMA_BY_CHROMA = 4.0
# Below this frequency, even flat blocks hold more of the picture than of the noise.
_LOWEST = 2
# The flattest blocks are also those in which the noise happens to be weak, by about this factor.
_SELECTION = 2.0
# Demosaicing leaves little white noise. So up to this multiple of it, the excess is faint texture.
_ABOVE_WHITE = 8.0


def excess_variances(spectra: Tensor, light: Tensor, is_usable: Tensor, white: Tensor) -> Tensor:
    """(B, 3, p, 15): the variance above `white` (B, 3, p, 2), at each sum of two frequencies.

    The other arguments are those of `sensor_variances`.
    """
    sums = torch.arange(2 * SIDE - 1, device=spectra.device).clamp(min=_LOWEST)
    rings = (frequencies(spectra.device)[:, None] == sums).to(spectra.dtype)
    energies = spectra.square() @ (rings / rings.sum(0))
    activity = energies[..., _LOWEST:].sum((1, 4))[:, None].expand(energies.shape[:4])
    measures = torch.cat([energies, light[:, None, ..., None].expand(*activity.shape, 1)], -1)
    means, blocks = quiet_means(measures, activity, light[:, None], is_usable)
    # The median over the levels of brightness ignores one that has no flat block.
    in_the_dark, in_the_light = white[..., None, None].unbind(3)
    excess = means[..., :-1] - _ABOVE_WHITE * in_the_dark.lerp(in_the_light, means[..., -1:])
    excess = (excess * blocks.sign()).sort(3).values[:, :, :, (means.shape[3] - 1) // 2].relu()
    totals = excess.sum(-1, keepdim=True) + torch.finfo(excess.dtype).eps ** 2
    bound = _LUMA_BY_CHROMA * totals[:, 1:].mean(1, keepdim=True)
    return _SELECTION * excess * (bound / totals).clamp(max=1)
