"""What each method of `separate` hands back."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

#: A source with an estimated error above this is not to be trusted.
DOUBTFUL = 0.05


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

    def in_order(self) -> Fit:
        order = self.values.argsort(stable=True)
        return self._replace(
            weights=self.weights[order], values=self.values[order], errors=self.errors[order]
        )

    @property
    def is_doubtful(self) -> bool:
        return bool(self.errors.max() >= DOUBTFUL)
