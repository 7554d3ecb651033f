"""Refits dependent images, such as stains of the same cells, where each source stands alone.

Where two sources change together, their correlation cannot be told from a leak. But in a tile that
source j dominates, the covariance with any output i is nearly all leakage:

    leakageᵢⱼ = Σ wⱼ·cᵢⱼ / Σ wⱼ·eⱼ,    wⱼ = (eⱼ / Σₖ eₖ)ᵖ / (Σₖ eₖ + floor).
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import identity, off_diagonal
from .._tiles.engine import transformed
from .._tiles.statistics import Statistics
from .white_batch import PLAIN, WhiteBatch

#: No source of such a fit is more certain than this.
DEPENDENT_ERROR = 0.1
_POWER, _FLOOR, _STEPS = 16, 0.1, 12
# Photon noise is strongest where a source is bright. Averaging by up to these factors removes most,
# while the images keep at least these sides.
_FACTORS, _SIDES = (4, 8), (64, 32)
# Small tiles more often hold a single source.
_TILE = (2, 2)


def fit_where_dominant(images: WhiteBatch, weights: Tensor) -> Tensor:
    """The weights (B, s, s) that repeated steps reach from these."""
    side = min(images.planes.shape[-2:])
    factors = (
        min(max(side // least, 1), most) for most, least in zip(_FACTORS, _SIDES, strict=True)
    )
    scales = map(images.coarser, factors)
    tiles = torch.cat([scale.tiles(PLAIN, _TILE) for scale in scales], -1)
    covariances = Statistics.of_tiles(tiles).covariances.flatten(3).double()
    mean = covariances.mean(-1)
    for _ in range(_STEPS):
        weights = weights * (weights @ mean * weights).sum(-1, keepdim=True).rsqrt()
        covariance = transformed(weights, covariances)
        energy = covariance.diagonal(0, 1, 2).mT.relu() + 0.01 * _FLOOR
        total = energy.sum(1, keepdim=True)
        dominance = (energy / total) ** _POWER / (total + _FLOOR)
        leakage = (covariance * dominance[:, None]).sum(-1) / (energy * dominance).sum(-1)[:, None]
        weights = torch.linalg.solve_ex(identity(mean) + off_diagonal(leakage), weights).result
    return weights
