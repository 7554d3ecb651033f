"""What is left of other sources in each output, regressed on the forms that it could take.

An output y is its own source, plus Σₙ θₙ·Rₙ, where each regressor R is made of the other sources.
A tile in which the output is quiet shows that best, so it has the weight 1 / energy, and

    θ = (Σ weight·R·Rᵀ)⁻¹ · Σ weight·R·y

Repeating this with new weights lowers the tiles' log energies, as the tiled method does.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.sampling import PARTS
from .._core.tensors import diagonal, identity

# Added to each tile's energy, as a share of the mean.
_FLOOR = 1e-3
_RIDGE = 1e-9


class Regression(NamedTuple):
    curvature: Tensor  # (n, n): Σ weight·R·Rᵀ
    scores: Tensor  # (parts, n): each part's Σ weight·R·y

    @classmethod
    def of(cls, output: Tensor, regressors: Tensor, weights: Tensor) -> Regression:
        """From y (tiles, 16), R (n, tiles, 16) and the weights (tiles,)."""
        weighted = regressors * weights[:, None]
        curvature = weighted.flatten(1) @ regressors.flatten(1).T
        by_tile = (weighted * output).sum(-1)
        return cls(curvature.double(), by_tile.unflatten(1, (PARTS, -1)).sum(-1).T.double())

    def without_last(self, count: int) -> Regression:
        """For the other coefficients, where the last few are free to take any value."""
        shared, free = self.curvature[:-count], self.curvature[-count:, -count:]
        explained = _solve(free, shared[:, -count:].T)
        return Regression(
            shared[:, :-count] - shared[:, -count:] @ explained,
            self.scores[:, :-count] - self.scores[:, -count:] @ explained,
        )

    def given_first(self, known: Tensor) -> Regression:
        """For the other coefficients, where the first few have these values."""
        count = len(known)
        explained = self.curvature[count:, :count] @ known
        return Regression(
            self.curvature[count:, count:], self.scores[:, count:] - explained / PARTS
        )

    def through(self, chain: Tensor) -> Regression:
        """For the regressors chain·R."""
        return Regression(chain @ self.curvature @ chain.T, self.scores @ chain.T)

    def plus(self, other: Regression) -> Regression:
        return Regression(self.curvature + other.curvature, self.scores + other.scores)

    def coefficients(self) -> Tensor:
        return _solve(self.curvature, self.scores.sum(0)[:, None])[:, 0]

    def deviations(self) -> Tensor:
        """(parts, n): each part's pull on the coefficients. Their squares sum to the variance."""
        return _solve(self.curvature, (self.scores - self.scores.mean(0)).T).T


def tile_weights(outputs: Tensor) -> Tensor:
    """(s, tiles, 16) -> (s, tiles): 1 / energy, and less where the other sources are quiet too.

    There the regressors hold only noise, which the output shares, and which would feign a leak.
    """
    energy = outputs.square().mean(-1)
    mean = energy.mean(-1, keepdim=True) + 1e-30
    relative = energy / mean
    others = (relative.sum(0) - relative) / max(len(energy) - 1, 1)
    return others / (others + 1) / (energy + _FLOOR * mean)


def _solve(curvature: Tensor, targets: Tensor) -> Tensor:
    ridge = (_RIDGE * diagonal(curvature) + 1e-30) * identity(curvature)
    return torch.linalg.solve_ex(curvature + ridge, targets).result
