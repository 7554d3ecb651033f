"""Pairs two sets one to one."""

from __future__ import annotations

from torch import Tensor


def best_matches(likeness: Tensor) -> list[int]:
    """For each row of (r, c ≥ r), a column of its own, so that their sum is the greatest."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    table = likeness.double().nan_to_num().numpy(force=True)
    columns: list[int] = linear_sum_assignment(table, maximize=True)[1].tolist()
    return columns
