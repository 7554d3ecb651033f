"""Callbacks. They work from the trainer's history alone, so they need no state to resume."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from .._core.checks import check_count
from .._core.devices import rank
from .._files.atomic import write_text
from ..errors import InputError
from ._trainer import Trainer


class EarlyStopping:
    """Stops when the loss has not fallen by `min_delta` in `patience` epochs."""

    def __init__(self, patience: int = 10, min_delta: float = 0.0) -> None:
        check_count(patience, "patience")
        self.patience, self.min_delta = patience, min_delta

    def __call__(self, trainer: Trainer) -> None:
        losses = [record["loss"] for record in trainer.history[trainer.earlier_epochs :]]
        earlier, recent = losses[: -self.patience], losses[-self.patience :]
        if earlier and min(recent) >= min(earlier) - self.min_delta:
            trainer.stop()


class JsonLines:
    """Keeps a file with a line of JSON for each epoch. Only the first process writes."""

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)

    def __call__(self, trainer: Trainer) -> None:
        if rank() == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            # Written whole, so that a killed run leaves no torn line and a resumed one no repeat.
            write_text(self.path, "".join(json.dumps(record) + "\n" for record in trainer.history))


class TensorBoard:
    """Logs each epoch for TensorBoard. Only the first process writes."""

    def __init__(self, folder: Path | str) -> None:
        try:
            from torch.utils.tensorboard import SummaryWriter
        except ImportError as error:
            raise InputError(
                "TensorBoard is not installed; install the `tensorboard` extra"
            ) from error
        self._open = lambda first_epoch: SummaryWriter(str(folder), purge_step=first_epoch)
        self._writer: Any = None

    def __call__(self, trainer: Trainer) -> None:
        if rank() == 0:
            record = dict(trainer.history[-1])
            epoch = record.pop("epoch")
            self._writer = self._writer or self._open(epoch)
            for name, value in record.items():
                self._writer.add_scalar(name, value, epoch)
            self._writer.flush()
