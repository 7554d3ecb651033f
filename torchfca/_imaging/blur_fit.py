"""Fits the blur of each leak.

If the leak of source j into channel k is off by θ times a Gaussian G, output i gains about
θ·Wᵢₖ·(G ∗ source j), with W the unmixing at the frequency 0. These are the regressors.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
import torch
from torch import Tensor

from .._core.linalg import best_matches
from .._core.tensors import diagonal, identity, off_diagonal
from .._tiles.pyramid import Level
from .blur import WIDTHS, Blur, Spectra, gaussians
from .regression import Regression, tile_weights
from .resampling import filled
from .tile_sample import TileSample

_FACTORS, _MAX_TILES = (1, 2, 4, 8), 1000
_MAX_STEPS, _MAX_STEP, _SETTLED = 14, 0.25, 0.002
# The blur is tested at this frequency, since noise and compression also weaken the leakage at
# higher ones.
_TEST_FREQUENCY = 0.7  # radians per pixel
# A blur is accepted if it changes the leakage there by this much, and by this many standard errors.
_MIN_CHANGE, _SIGNIFICANT = 0.05, 4.0
# A blur is rejected if undoing it would amplify some frequency by more than this.
_MAX_GAIN = 30.0


def fit_blur(level: Level, mixing: Tensor) -> Blur | None:
    """Fits the blur of images (p, planes, H, W), starting from a `mixing` (p, p). None if sharp."""
    planes, valid = (None if x is None else x.cpu() for x in level)
    assert planes is not None
    count = len(planes)
    # The channels are standardised, so that a leak is a fraction of its source.
    units = (planes.flatten(1) if valid is None else planes[:, valid]).double().std(1)
    planes = (planes / units.view(-1, 1, 1, 1)).float()
    sample = TileSample(Level(planes, valid), _FACTORS, _MAX_TILES)
    if not sample.is_enough_for(count * len(WIDTHS)):
        return None
    spectra = Spectra(_without_holes(planes, valid))
    leaks = torch.zeros(count, count, len(WIDTHS), dtype=torch.float64, device="cpu")
    leaks[..., 0] = _sharp_leaks(mixing.double().cpu() / units[:, None])
    is_leak = off_diagonal(torch.ones_like(leaks[..., 0])).bool()
    test_responses = gaussians(leaks.new_tensor([0, _TEST_FREQUENCY]), WIDTHS)

    for _ in range(_MAX_STEPS):
        regression = _regression(Blur(leaks), spectra, sample, is_leak)
        step = regression.coefficients().view(-1, len(WIDTHS))
        size = float((step @ test_responses).abs().max())
        if not size < np.inf:
            return None
        leaks[is_leak] += step * _MAX_STEP / max(size, _MAX_STEP)
        if size < _SETTLED:
            break

    softening = test_responses[:, 0] - test_responses[:, 1]
    changes = leaks[is_leak] @ softening
    deviations = regression.deviations().unflatten(1, step.shape)
    errors = (deviations @ softening).norm(dim=0)
    is_blurred = changes.abs() > (_SIGNIFICANT * errors).clamp(min=_MIN_CHANGE)
    least_gain = torch.linalg.svdvals(Blur(leaks).mixing()).min()
    if not is_blurred.any() or least_gain * _MAX_GAIN < 1:
        return None
    error = float(deviations.sum(-1).norm(dim=0).max())
    return Blur(leaks * (units[:, None] / units)[..., None], error=error)


def _regression(blur: Blur, spectra: Spectra, sample: TileSample, is_leak: Tensor) -> Regression:
    unmixing = torch.linalg.inv_ex(blur.mixing()).inverse
    sources = spectra.mixed(unmixing)
    # (sources, widths, tiles, 16); the first width is 0
    blurred = torch.stack(
        [sample.differences(torch.from_numpy(sources.blurred(w).images())) for w in WIDTHS], 1
    )
    outputs, weights = blurred[:, 0], tile_weights(blurred[:, 0])
    each_output = []
    for own, gains in enumerate(unmixing[0]):
        # Source j has the same regressors in every channel k, but for the factor Wᵢₖ.
        by_source = Regression.from_regressors(outputs[own], blurred.flatten(0, 1), weights[own])
        channels, leaking = is_leak.nonzero().T
        chain = gains.new_zeros(len(channels), len(gains))
        chain[torch.arange(len(chain), device="cpu"), leaking] = gains[channels] * (leaking != own)
        each_output.append(by_source.through(torch.kron(chain, identity(blur.leaks))))
    return reduce(Regression.plus, each_output)


def _sharp_leaks(mixing: Tensor) -> Tensor:
    """The off-diagonal leaks, once each source is assigned to the channel that it dominates."""
    order = best_matches((mixing.abs() + 1e-300).log())
    ordered = mixing[:, order]
    return off_diagonal(ordered / diagonal(ordered))


def _without_holes(planes: Tensor, valid: Tensor | None) -> np.ndarray:
    marked = planes if valid is None else planes.where(valid, torch.nan)
    return np.stack([filled(plane) for plane in marked.flatten(0, 1).numpy()]).reshape(planes.shape)
