"""When a solver stops, and what it hands back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._core.checks import check_count
from ..errors import InputError


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    tol: float
    #: Whether to stop once all problems have converged. Finding that out waits for the device.
    early: bool = True

    def __post_init__(self) -> None:
        check_count(self.max_iter, "max_iter")
        if not self.tol > 0:
            raise InputError(f"tol must be positive, not {self.tol}")


class Solution(NamedTuple):
    weights: Tensor  # (problems, s, s): a row of unit length for each source
    values: Tensor  # (problems, s): the contrast of each source
    converged: Tensor  # (problems,)
    iterations: int
