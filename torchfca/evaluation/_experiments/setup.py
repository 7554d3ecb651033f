"""The inputs and outputs of an experiment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor

from ..._core.checks import check_count
from ..._fca.metrics import unmixing_error
from ..._result import Result


@dataclass(frozen=True)
class Setup:
    files: Sequence[Path]
    trials: int
    size: int
    seed: int

    def __post_init__(self) -> None:
        check_count(self.trials, "--trials")
        check_count(self.size, "--size", least=64)
        check_count(self.seed, "--seed", least=0)

    def generator(self) -> torch.Generator:
        return torch.Generator().manual_seed(self.seed)

    def describe(self, fallback: str) -> str:
        return " and ".join(path.name for path in self.files) or fallback


class Row(NamedTuple):
    quantity: str
    ours: float
    published: float | None = None


class Outcome(NamedTuple):
    data: str
    rows: list[Row]
    figure: Figure


def error(mixing: Tensor, result: Result) -> float:
    return float(unmixing_error(mixing, result.mixing))


def matched(mixing: Tensor, result: Result) -> Tensor:
    """The recovered sources in the order, sign and scale of the true ones, for pictures."""
    gains = result.unmixing @ mixing
    nearest = (gains / gains.norm(dim=1, keepdim=True)).abs().argmax(0)
    scales = gains[nearest, range(len(nearest))]
    return result.sources[nearest] / scales.view(-1, *[1] * (result.sources.ndim - 1))
