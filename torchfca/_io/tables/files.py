"""Tables as mixtures, with one channel in each column."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..mixtures import Mixtures
from ..options import ReadOptions
from .table import Table
from .writing import write_rebuilt, write_source


class TableFiles(Mixtures):
    kind = "tables"
    suffixes = (".csv", ".tsv", ".txt", ".dat", ".lvm", ".xlsx")
    has_named_channels = True

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        self.tables = first, *others = [Table(path, options) for path in paths]
        self.notes += [table.summary for table in self.tables]
        self.signals = self._stack(
            [torch.from_numpy(t.signals) for t in self.tables], sample_dims=1
        )
        for table in others:
            if not _keep_time(first.clock, table.clock):
                self.warnings.append(
                    f"the times in {table.path} are not those in {first.path}, but their rows were "
                    "joined in order; only samples of the same moments can be unmixed"
                )

    @property
    def names(self) -> list[str]:
        return [table.names[column] for table in self.tables for column in table.channels]

    def load(self) -> Tensor:
        return self.signals

    def write_sources(
        self, unmixing: Tensor, folder: Path, units: Sequence[int] | None = None
    ) -> None:
        for name, source in self._sources(unmixing):
            write_source(self.tables[0], source[0].numpy(), folder / name)

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        for table, (name, signals) in zip(self.tables, self._rebuilt(projection), strict=True):
            lost = write_rebuilt(table, signals.numpy(), folder / name)
            self.notes += [f"{name} lacks {each}" for each in lost]


def _keep_time(first: np.ndarray | list[str] | None, second: np.ndarray | list[str] | None) -> bool:
    """Whether two time columns agree to within half a step. It is True if either is missing."""
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        count, step = min(len(first), len(second)), abs(first[-1] - first[0]) / len(first)
        return not (np.abs(first[:count] - second[:count]) > step / 2).any()
    return first is None or second is None or list(first) == list(second)
