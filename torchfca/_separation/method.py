"""What each method of `separate` hands back."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._solvers import Solution

#: A source with an estimated error above this is not to be trusted.
DOUBTFUL = 0.05
#: Tiles tell two sources apart only weakly if ⟨eᵢ/eⱼ⟩·⟨eⱼ/eᵢ⟩ is below this.
WEAK_CONTRAST = 4.0


class Variances(NamedTuple):
    """Of each leakage: (s, s) twice."""

    #: By the likelihood's curvature.
    expected: Tensor
    #: By the jackknife, and 1 for a pair with no minimum.
    observed: Tensor


class Fit(NamedTuple):
    method: str
    weights: Tensor  # (s, s), on the whitened channels
    values: Tensor  # (s,), lowest for the most structured source
    errors: Tensor  # (s,), the expected error of each source
    #: The root sum of their squares, and the largest.
    error: float
    worst_error: float
    converged: bool
    iterations: int
    #: For a tiled answer that coarser scales may improve. One that rests on flat tiles has none.
    variances: Variances | None = None

    @classmethod
    def of(
        cls, method: str, weights: Tensor, values: Tensor, errors: Tensor, solution: Solution
    ) -> Fit:
        """Waits for the device once, so that the choices that follow need not."""
        *each, converged = torch.cat([errors, solution.converged]).tolist()
        summary = math.hypot(*each), max(each), bool(converged), solution.iterations
        return cls(method, weights, values, errors, *summary)

    def with_errors(self, errors: Tensor) -> Fit:
        each = errors.tolist()
        return self._replace(errors=errors, error=math.hypot(*each), worst_error=max(each))

    def in_order(self) -> Fit:
        values, order = self.values.sort(stable=True)
        return self._replace(weights=self.weights[order], values=values, errors=self.errors[order])

    @property
    def is_doubtful(self) -> bool:
        return self.worst_error >= DOUBTFUL


def leaks(weights: Tensor, other: Tensor) -> Tensor:
    """(s,): each source's error if the `other` answer is true, matched to its nearest there."""
    shares = (weights @ torch.linalg.inv_ex(other).inverse).square()
    return (1 - shares.amax(-1) / shares.sum(-1)).sqrt()
