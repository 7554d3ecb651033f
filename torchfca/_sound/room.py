"""Unmixes a room: at each frequency of a long STFT, its mixing is instantaneous and complex."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, normalize

from .._core.tensors import identity, in_double, mix, squared
from .._solvers.tiled import Stage, solve_tiles

_FLOOR = 1e-3


def unmix_room(spectra: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """(frequencies, p, frames) -> the mixing and the unmixing at each frequency, at any scale."""
    precise = in_double(spectra)
    variances, axes = torch.linalg.eigh(precise @ precise.mH / spectra.shape[2])
    # The ridge keeps an empty band or a dead microphone from being blown up.
    spreads = (variances[:, None, -count:].clamp(min=0) + 1e-10 * variances.mean()).sqrt()
    whitening, coloring = (axes[..., -count:] / spreads).mH, axes[..., -count:] * spreads
    white = mix(whitening, precise).to(spectra.dtype)

    weights = _project(
        white, identity(whitening[0] @ coloring[0]).expand(len(white), -1, -1), 1.0, 15
    )
    # Each frequency on its own is sharper, but its outputs come in any order.
    weights = solve_tiles(white[:, :, None], [Stage(0.03, 8)], weights).weights
    weights = _project(white, _paired(white, weights), 0.02, 5)
    weights = _project(white, _paired(white, weights), 0.004, 5)
    return coloring @ torch.linalg.inv(weights), weights @ whitening


def _project(white: Tensor, weights: Tensor, band: float, steps: int) -> Tensor:
    """Iterative projection (Ono, 2011), with one energy for a source in this share of the band."""
    weights, eye = weights.clone(), identity(weights)
    for _ in range(steps):
        precisions = (_smoothed(squared(mix(weights, white)), band) + _FLOOR).reciprocal()
        for source, precision in enumerate(precisions.unbind(1)):
            weighted = in_double(white * precision[:, None] @ white.mH) / white.shape[2]
            row = torch.linalg.solve(weights @ (weighted + 1e-6 * eye), eye[:, source, None])
            weights[:, source] = normalize(row[..., 0].conj())
    return weights


def _paired(white: Tensor, weights: Tensor) -> Tensor:
    """Reorders each frequency's outputs to be active when those of the others are.

    It compares with all frequencies first, then with ever nearer ones (Sawada and others, 2011).
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    power = squared(mix(weights, white))
    shares = power / (power.sum(1, keepdim=True) + _FLOOR)
    activity = normalize(shares - shares.mean(2, keepdim=True), dim=2)
    for band in (1.0, 1.0, 1.0, 1.0, 0.2, 0.2, 0.05, 0.05, 0.0125, 0.0125):
        matches = (normalize(_smoothed(activity, band), dim=2) @ activity.mT).numpy(force=True)
        orders = [linear_sum_assignment(each, maximize=True)[1].tolist() for each in matches]
        order = torch.tensor(orders, device=white.device)[..., None]
        activity, weights = activity.take_along_dim(order, 1), weights.take_along_dim(order, 1)
    return weights


def _smoothed(values: Tensor, band: float) -> Tensor:
    """(frequencies, s, frames), averaged over this share of the frequencies around each."""
    if band == 1:
        return values.mean(0, keepdim=True)
    reach = round(band * len(values) / 2)
    # Over wide bands, a mean of means is much the quicker.
    block = max(reach // 4, 1)
    coarse = avg_pool1d(values.movedim(0, -1), block, ceil_mode=True)
    smooth = avg_pool1d(
        coarse, 2 * (reach // block) + 1, 1, reach // block, count_include_pad=False
    )
    return smooth.movedim(-1, 0).repeat_interleave(block, 0)[: len(values)]
