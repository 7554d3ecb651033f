"""How a contrast reads the axis before its matrices: as separate matrices, or as one stack."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

#: In a stack, every eigenvalue of XXᴴ/M is raised by this much, so that flat matrices, whose
#: entropy is −∞, do not dominate. The mean eigenvalue over the whole stack is 1.
STACK_FLOOR = 5e-4
#: For the entropy it is also raised by this fraction of its own matrix's mean eigenvalue, since the
#: smallest eigenvalues of a small matrix are mostly noise.
STACK_RIDGE = 0.03


@dataclass(frozen=True)
class Separate:
    """Each matrix has entries of variance 1, and gets the paper's formula."""

    floor = 0.0

    def magnitudes(self, cumulants: Tensor) -> Tensor:
        return cumulants.abs()

    def is_blind_to(self, rows: int, columns: int) -> bool:
        """A matrix of one row has one singular value, which its variance fixes."""
        return min(rows, columns) == 1


@dataclass(frozen=True)
class Stack:
    """K small matrices have variance 1 together, so any one of them may be flat."""

    floor: float = STACK_FLOOR
    ridge: float = STACK_RIDGE

    def raised(self, eigenvalues: Tensor, columns: int) -> Tensor:
        """λ + ridge·mean(λ) + floor·M, for the eigenvalues (..., N) of XXᴴ."""
        return eigenvalues + self.ridge * eigenvalues.mean(-1, keepdim=True) + self.floor * columns

    def magnitudes(self, cumulants: Tensor) -> Tensor:
        """Terms (..., K) whose mean is |mean κ|. One small matrix does not show the sign of κ."""
        return cumulants * cumulants.mean(-1, keepdim=True).sign()

    def is_blind_to(self, rows: int, columns: int) -> bool:
        """Even a matrix of one row shows its energy, which varies over the stack."""
        return rows * columns == 1


Layout = Separate | Stack
