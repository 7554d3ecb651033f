"""Weighted least squares for the crosstalk that remains in each output.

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

# This fraction of the mean energy is added to each tile's.
_FLOOR = 1e-3
_RIDGE = 1e-9


class Regression(NamedTuple):
    curvature: Tensor  # (n, n): Σ weight·R·Rᵀ
    scores: Tensor  # (parts, n): each part's Σ weight·R·y

    @classmethod
    def from_regressors(cls, output: Tensor, regressors: Tensor, weights: Tensor) -> Regression:
        """The normal equations of y (tiles, 16), R (n, tiles, 16) and weights (tiles,)."""
        weighted = regressors * weights[:, None]
        curvature = weighted.flatten(1) @ regressors.flatten(1).T
        by_tile = (weighted * output).sum(-1)
        return cls(curvature.double(), by_tile.unflatten(1, (PARTS, -1)).sum(-1).T.double())

    def without_last(self, count: int) -> Regression:
        """Eliminates the last `count` coefficients, by the Schur complement."""
        shared, free = self.curvature[:-count], self.curvature[-count:, -count:]
        explained = _solve(free, shared[:, -count:].T)
        return Regression(
            shared[:, :-count] - shared[:, -count:] @ explained,
            self.scores[:, :-count] - self.scores[:, -count:] @ explained,
        )

    def given_first(self, known: Tensor) -> Regression:
        """The regression for the other coefficients, with the first fixed at these values."""
        count = len(known)
        explained = self.curvature[count:, :count] @ known
        return Regression(
            self.curvature[count:, count:], self.scores[:, count:] - explained / PARTS
        )

    def through(self, chain: Tensor) -> Regression:
        """The regression on the transformed regressors chain·R."""
        return Regression(chain @ self.curvature @ chain.T, self.scores @ chain.T)

    def plus(self, other: Regression) -> Regression:
        return Regression(self.curvature + other.curvature, self.scores + other.scores)

    def coefficients(self) -> Tensor:
        return _solve(self.curvature, self.scores.sum(0)[:, None])[:, 0]

    def deviations(self) -> Tensor:
        """Each part's influence on the coefficients, as (parts, n).

        The squares sum to the variance.
        """
        return _solve(self.curvature, (self.scores - self.scores.mean(0)).T).T


def tile_weights(outputs: Tensor) -> Tensor:
    """The weights (s, tiles) for outputs (s, tiles, 16): 1 / energy, but lower where all are quiet.

    There the regressors hold only noise, which the output shares and which would look like leakage.
    """
    energy = outputs.square().mean(-1)
    mean = energy.mean(-1, keepdim=True) + 1e-30
    relative = energy / mean
    others = (relative.sum(0) - relative) / max(len(energy) - 1, 1)
    return others / (others + 1) / (energy + _FLOOR * mean)


def _solve(curvature: Tensor, targets: Tensor) -> Tensor:
    ridge = (_RIDGE * diagonal(curvature) + 1e-30) * identity(curvature)
    return torch.linalg.solve_ex(curvature + ridge, targets).result
