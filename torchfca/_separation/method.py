"""What the methods of `separate` have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._solvers.geometry import relative_move
from .equations import Equations
from .evidence import Evidence

_LONGEST_STEP = 0.3
_SWING = 0.002


class Fit(NamedTuple):
    method: str
    weights: Tensor  # (s, s), on the whitened channels
    values: Tensor  # (s,), lowest for the most structured source
    errors: Tensor  # (s,), the expected error of each source
    converged: bool
    iterations: int

    @property
    def error(self) -> float:
        return float(self.errors.norm())


class Method(ABC):
    name: ClassVar[str]

    @abstractmethod
    def __init__(self, evidence: Evidence) -> None: ...

    @abstractmethod
    def fit(self, start: Tensor | None = None) -> Fit: ...

    @abstractmethod
    def errors_at(self, weights: Tensor) -> Tensor:
        """The errors to expect of this method, if its answer lies near these weights."""


class Root(NamedTuple):
    weights: Tensor
    equations: Equations  # from just before the last step
    converged: bool
    steps: int


def solve_equations(
    equations: Callable[[Tensor], Equations],
    weights: Tensor,
    most_steps: int = 12,
    tolerance: float = 0.2,
) -> Root:
    """Newton steps, until the mean square of one, in standard errors, is within the tolerance."""
    damping, previous = torch.ones_like(weights), torch.zeros_like(weights)
    for step in range(1, most_steps + 1):
        system = equations(weights)
        leakage = system.leakage()
        # A nearly flat tile can make a pair swing to and fro, so a small step undone is halved.
        swings = (leakage * previous < -previous.square() / 2) & (leakage.abs() < _SWING)
        damping = torch.where(swings, damping / 2, damping)
        previous = leakage = leakage * damping
        reach = float(leakage.norm(dim=-1).max())
        weights = relative_move(weights, -leakage * _LONGEST_STEP / max(reach, _LONGEST_STEP))
        if reach < 1e-6 or (leakage * system.residual.sum(0)).abs().mean() < tolerance:
            return Root(weights, system, True, step)
    return Root(weights, system, False, most_steps)
