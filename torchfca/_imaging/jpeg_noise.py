"""Estimates the error that JPEG has left in each 8×8 block of a decoded picture.

JPEG rounds each cosine coefficient of a block's luma to a multiple of its step q. The steps can be
read from the pixels, since the coefficients still lie at those multiples. A coefficient that was
kept has an error of variance q²/12. Those that were rounded to 0 have almost none in a flat block,
and nearly as much in a busy one. So, with f the share of a block's coefficients that were kept,

    variance = 2.7·f^0.75 · (the mean of q²/12 over the kept coefficients).

The two constants were chosen on blends of photographs at qualities from 75 to 95.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.rounding import rounding_steps
from .._core.tensors import at_least_single
from .._tiles.colour import LUMA_WEIGHTS, RGB
from .block_spectra import SIDE, block_spectra, pixel_blocks, sampled_blocks

_GAIN, _EXPONENT = 2.7, 0.75
_SAMPLED_BLOCKS = 4096
_STRIP_HEIGHT = 32 * SIDE
# Steps are sought in this range of grey levels. Smaller ones are hidden by the pixels' rounding.
_MIN_STEP, _MAX_STEP = 3, 255
_MAX_COEFFICIENT = 1024
# That rounding moves a coefficient off its multiple by about this many grey levels.
_SCATTER = 0.45
_OUTLIER_SHARE = 0.05
# A step counts from this log-likelihood ratio on, against coefficients that lie anywhere.
_MIN_EVIDENCE = 8
# A picture counts as JPEG if it shows this many steps.
_MIN_STEPS_READ = 4


def jpeg_variances(picture: Tensor) -> Tensor | None:
    """(C, H, W) -> the variance (down, across) of the luma's error, or None if it is no JPEG."""
    blocks = at_least_single(sampled_blocks(picture[:, None], _SAMPLED_BLOCKS))  # (C, n, 8, 8)
    grey_level = rounding_steps(blocks.reshape(1, -1), blocks.dtype)[0].to(blocks.dtype)
    darkest, brightest = blocks.aminmax()
    if not 0 < brightest - darkest < 256 * grey_level:
        return None
    luma = blocks.new_tensor(LUMA_WEIGHTS if len(picture) == RGB else [1.0]) / grey_level
    is_clipped = ((blocks == darkest) | (blocks == brightest)).flatten(2).any(2).any(0)
    steps = _quantization_steps(block_spectra(torch.tensordot(luma, blocks[:, ~is_clipped], 1)))
    if steps.count_nonzero() < _MIN_STEPS_READ:
        return None
    strips = (strip for strip in picture.split(_STRIP_HEIGHT, 1) if strip.shape[1] >= SIDE)
    lumas = (torch.tensordot(luma, at_least_single(strip), 1) for strip in strips)
    variances = [_block_variances(block_spectra(pixel_blocks(each)), steps) for each in lumas]
    return torch.cat(variances) * grey_level**2


def _quantization_steps(spectra: Tensor) -> Tensor:
    """The most likely step (64,) for each frequency of spectra (n, 64), or 0 if it shows none."""
    sizes = spectra.abs().round().clamp(max=_MAX_COEFFICIENT).long().T
    histograms = spectra.new_zeros(SIDE**2, _MAX_COEFFICIENT + 1)
    histograms.scatter_add_(1, sizes, torch.ones_like(spectra.T))
    histograms[0] = 0  # The blocks' means lie on a grid with an offset.
    histograms[:, : _MIN_STEP - 1] = 0  # These fit every step.

    values = torch.arange(_MAX_COEFFICIENT + 1, device=spectra.device, dtype=spectra.dtype)[:, None]
    steps = torch.arange(_MIN_STEP, _MAX_STEP + 1, device=spectra.device, dtype=spectra.dtype)
    deviations = (values - steps * (values / steps).round()) / _SCATTER
    densities = torch.exp(-deviations.square() / 2) / (_SCATTER * math.sqrt(2 * math.pi))
    log_ratios = torch.log((1 - _OUTLIER_SHARE) * steps * densities + _OUTLIER_SHARE)
    evidence, best = (histograms @ log_ratios).max(1)
    return steps[best] * (evidence > _MIN_EVIDENCE)


def _block_variances(spectra: Tensor, steps: Tensor) -> Tensor:
    is_kept = ((spectra.abs() > steps / 2) & (steps > 0)).to(spectra.dtype)
    rounding = is_kept @ steps.square() / (12 * is_kept.sum(-1).clamp(min=1))
    return _GAIN * is_kept.mean(-1) ** _EXPONENT * rounding
