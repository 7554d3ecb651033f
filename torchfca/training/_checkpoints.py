"""Checkpoints: versioned, written atomically, and loaded without running code."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from .._core.devices import rank
from .._io.arrays.codec import save_tensors
from .._io.atomic import atomic_file
from .._io.mixtures import reading
from .._io.versions import check_same_settings, check_stamp, stamp
from ._trainer import Trainer


class Checkpoint:
    """A callback that saves the trainer after each epoch. Put it last, so that it sees a stop.

    Args:
        path: the file.
        settings: plain values that must be the same for `restore` to go ahead.

    >>> import torch
    >>> from torchfca import FCA, Trainer
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     saver = Checkpoint(Path(folder, "checkpoint.pt"))
    ...     _ = Trainer(FCA(2), callbacks=[saver]).fit(torch.rand(1, 2, 20, 20))
    ...     saver.path.exists()
    True
    """

    def __init__(self, path: Path | str, settings: Mapping[str, Any] | None = None) -> None:
        self.path = Path(path)
        self.settings = dict(settings or {})

    def __call__(self, trainer: Trainer) -> None:
        if rank() == 0:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_file(self.path) as file:
                content = {"settings": self.settings, "trainer": trainer.state_dict()}
                save_tensors(stamp("checkpoint") | content, file)

    def restore(self, trainer: Trainer) -> bool:
        """Loads the checkpoint into the trainer, and tells whether there was one."""
        if not self.path.exists():
            return False
        content = _read(self.path)
        with reading(self.path, "a checkpoint"):
            check_same_settings(content["settings"], self.settings, self.path)
            trainer.load_state_dict(content["trainer"])
        return True


def saved_settings(path: Path) -> dict[str, Any]:
    """The settings in a checkpoint, or an empty dict if there is no such file."""
    return _read(path).get("settings", {}) if path.exists() else {}


def _read(path: Path) -> dict[str, Any]:
    with reading(path, "a checkpoint"):
        content: dict[str, Any] = torch.load(path, "cpu", weights_only=True)
    check_stamp(content, "checkpoint", path)
    return content
