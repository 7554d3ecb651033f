"""Estimates the error that the engine leaves in each output."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.tensors import identity
from .engine import Step, TileProblem, holds_more_than_noise


@dataclass(frozen=True)
class Calibration:
    """Set on blends of photographs of 32 to 256 pixels, to make the median estimate the error."""

    #: The weights of the variance in an image, and of the scatter between the scales.
    variance: float = 0.5
    scatter: float = 0.25
    #: In an image, the variance grows by noisinessᵢ²·(hiding / ((unevennessᵢ − even)·growthⱼ))³.
    hiding: float = 2.4
    even: float = 0.7
    least_growth: float = 0.7
    #: The noisiness is growthᵢ as a fraction of this, up to 1.
    growth_of_noise: float = 3.0
    #: The least error if the two finest scales are mostly noise. Photon noise that strong has
    #: minima of its own, which look precise.
    in_deep_noise: float = 0.06
    #: By chance, the tiles of two Gaussian signals reach this contrast ⟨eᵢ/eⱼ⟩·⟨eⱼ/eᵢ⟩.
    gaussian_contrast: float = 1.7


CALIBRATION = Calibration()
_NO_VARIANCE = 1e-12


def source_errors(problem: TileProblem, step: Step, variances: Tensor) -> Tensor:
    """The expected fraction (B, s) of each output that comes from the other sources.

    With the outputs' `variances` v (B, s), it is √(x/(1 + x)) for x = Σⱼ ⟨leakageᵢⱼ²⟩·vⱼ/vᵢ.

    In an image, a leak hides if output i is mostly noise while source j is smooth. Noise has even
    tiles, and its energy grows towards the finest scale. That of a smooth source does not.
    """
    shares = step.shares()
    squared_leakage, finest = step.precision.sum(-1).reciprocal(), len(problem.statistics.grids) - 1
    if problem.statistics.is_pyramid() and finest:
        energy, unevenness = (
            step.sums.energy / problem.counts,
            step.sums.unevenness[..., finest].clamp(min=1),
        )
        growth = (energy[..., finest] / energy[..., finest - 1]).nan_to_num()
        noisiness = (growth / CALIBRATION.growth_of_noise).clamp(max=1)
        detail = (unevenness - CALIBRATION.even) * growth.mT.clamp(min=CALIBRATION.least_growth)
        hidden = noisiness.square() * (CALIBRATION.hiding / detail) ** 3
        squared_leakage = squared_leakage * (CALIBRATION.variance + hidden)
    elif not problem.statistics.is_pyramid():
        ratios = (step.sums.curvature / problem.counts).clamp(min=_NO_VARIANCE).log()
        contrast = (shares * (ratios + ratios.transpose(1, 2))).sum(-1).exp()
        beyond_chance = (1 - CALIBRATION.gaussian_contrast / contrast).clamp(min=0.01)
        squared_leakage = squared_leakage / beyond_chance.square()
    scatter = (shares * step.remaining().leakage.square()).sum(-1)
    squared_leakage = (squared_leakage + CALIBRATION.scatter * scatter) * (1 - identity(scatter))
    if problem.statistics.trust is not None:  # Hum and drift are no part of the sources.
        is_tamed = problem.statistics.trust.amin(2) < 1
        variances = (step.sums.energy.sum((2, 3)) * (variances > 0)).where(is_tamed, variances)
    leaked = (squared_leakage * variances[:, None]).sum(-1) / variances.clamp(min=_NO_VARIANCE)
    leaked = leaked.add(noisy_scales(problem, step).all(-1), alpha=CALIBRATION.in_deep_noise**2)
    return (1 + 1 / leaked).rsqrt()


def noisy_scales(problem: TileProblem, step: Step) -> Tensor:
    """(B, s, 2): whether an output is mostly noise at each of the two finest scales of an image."""
    scales = len(problem.statistics.grids)
    energies = (step.sums.energy / problem.counts)[:, :, 0, :scales]
    if not problem.statistics.is_pyramid() or scales < 3:
        return energies.new_zeros(*energies.shape[:2], 2, dtype=torch.bool)
    return ~holds_more_than_noise(energies)[..., -2:]
