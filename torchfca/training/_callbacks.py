"""Callbacks. They work from the trainer's history alone, so they need no state to resume."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from .._core.checks import check_count
from .._core.devices import rank
from .._io.atomic import write_text
from ..errors import InputError
from ._trainer import Trainer


class EarlyStopping:
    """Stops when the loss has not fallen by `min_delta` in `patience` epochs.

    It reads the validation loss, if there is one.

    Args:
        patience: a number of epochs.
        min_delta: the least fall that counts.

    >>> import torch
    >>> from torchfca import FCA, Trainer
    >>> trainer = Trainer(FCA(2), tol=0, callbacks=[EarlyStopping(2, min_delta=100)])
    >>> len(trainer.fit(torch.rand(1, 2, 20, 20)))
    3
    """

    def __init__(self, patience: int = 10, min_delta: float = 0.0) -> None:
        check_count(patience, "patience")
        self.patience = patience
        self.min_delta = min_delta

    def __call__(self, trainer: Trainer) -> None:
        name = "validation_loss" if "validation_loss" in trainer.history[-1] else "loss"
        losses = [each[name] for each in trainer.history[trainer.earlier_epochs :] if name in each]
        earlier, recent = losses[: -self.patience], losses[-self.patience :]
        if earlier and min(recent) >= min(earlier) - self.min_delta:
            trainer.stop()


class JsonLines:
    """Keeps a file with a line of JSON for each epoch. Only the first process writes.

    Args:
        path: the file.

    >>> import torch
    >>> from torchfca import FCA, Trainer
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     log = Path(folder, "metrics.jsonl")
    ...     history = Trainer(FCA(2), callbacks=[JsonLines(log)]).fit(torch.rand(1, 2, 20, 20))
    ...     len(log.read_text().splitlines()) == len(history)
    True
    """

    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)

    def __call__(self, trainer: Trainer) -> None:
        if rank() == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            # The whole file is rewritten, so that a killed run leaves no partial line and a resumed
            # one no duplicate.
            write_text(self.path, "".join(json.dumps(record) + "\n" for record in trainer.history))


class TensorBoard:
    """Logs each epoch for TensorBoard. Only the first process writes.

    Args:
        folder: for the event files.

    >>> import torch
    >>> from torchfca import FCA, Trainer
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     _ = Trainer(FCA(2), callbacks=[TensorBoard(folder)]).fit(torch.rand(1, 2, 20, 20))
    ...     any(Path(folder).glob("events.*"))
    True
    """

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
