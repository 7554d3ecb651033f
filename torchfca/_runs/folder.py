"""The folder of a training run. An earlier run stays until the new one has finished."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import yaml
from torch import nn

from .._core.devices import rank
from .._io.arrays.codec import save_tensors
from .._io.atomic import Output, atomic_file, is_among, unused_name, write_text
from .._io.config import load_config
from .._io.report import Report
from .._io.versions import stamp
from ..errors import InputError
from ..training._callbacks import JsonLines
from ..training._checkpoints import Checkpoint
from ..training._trainer import Trainer
from .config import TrainConfig

_RESULTS = ("report.json", "layer.pt")
_CONFIGS = ("config.yaml", "config.used.yaml")
_PROGRESS = ("checkpoint.pt", "metrics.jsonl")
_EVENTS = "events.out.tfevents.*"
_ARCHIVE = "torchfca-run"


class RunFolder:
    def __init__(self, path: Path, config: TrainConfig, inputs: Sequence[Path]) -> None:
        self.path = path
        self.config = config
        self.inputs = inputs

    def claim(self, checkpoint: Checkpoint, resume: bool, force: bool) -> Callable[[Trainer], None]:
        """Checks that a new run may use the folder.

        Returns a callback that installs it after epoch 1.
        """
        config_name = _CONFIGS[is_among(self.path / _CONFIGS[0], self.inputs)]
        names, earlier = (*_RESULTS, *_PROGRESS, config_name), self._earlier_run()
        # A run that was killed before its first checkpoint has left no result to protect.
        spent = earlier if resume and not any(path.name in _RESULTS for path in earlier) else []
        if not force:
            for path in (self.path / name for name in names):
                if path.exists() and path not in spent:
                    remedy = "choose another --out" if resume else "go on with --resume"
                    raise InputError(f"{path} exists; {remedy}, or replace it with --force")
        output = Output(self.path, True, names, earlier, self.inputs)
        output.check()

        def move_in(trainer: Trainer) -> None:
            if rank() == 0 and len(trainer.history) == 1:
                with output.staged(unused_name(self.path / _ARCHIVE, "replaced")) as folder:
                    write_text(folder / config_name, _dump(self.config))
                    JsonLines(folder / _PROGRESS[1])(trainer)
                    Checkpoint(folder / _PROGRESS[0], checkpoint.settings)(trainer)

        return move_in

    def record_config(self) -> None:
        """Saves the config again on resuming, since the epochs or the device may have changed."""
        for path in (self.path / name for name in _CONFIGS):
            if is_among(path, self.inputs):
                if load_config(TrainConfig, path) == self.config:
                    return
            elif not path.exists() or _is_our_config(path):
                write_text(path, _dump(self.config))
                return

    def finish(self, layer: nn.Module, report: Report) -> None:
        earlier = [path for path in self._earlier_run() if path.name in _RESULTS]
        with Output(self.path, True, _RESULTS, earlier, self.inputs).staged() as folder:
            with atomic_file(folder / _RESULTS[1]) as file:
                save_tensors({key: value.cpu() for key, value in layer.state_dict().items()}, file)
            report.save(folder / _RESULTS[0])
        for archive in self.archives():
            for name in (*_RESULTS, *_PROGRESS, *_CONFIGS, _EVENTS):
                for path in archive.glob(name):
                    path.unlink()
            with suppress(OSError):  # The folder stays if the user has put something in it.
                archive.rmdir()

    def archives(self) -> list[Path]:
        """The folders that hold the runs which this one is to replace."""
        return sorted(self.path.glob(f"replaced-[0-9]*-{_ARCHIVE}"))

    def _earlier_run(self) -> list[Path]:
        """The files here that a run has written."""
        configs = [self.path / name for name in _CONFIGS]
        ours = [path for path in configs if _is_our_config(path)]
        checkpoint, metrics = (self.path / name for name in _PROGRESS)
        if metrics.is_file() and metrics.read_bytes().startswith(b'{"epoch": 1, "loss": '):
            ours += [metrics, checkpoint]
            if any(b"tensorboard: true" in path.read_bytes() for path in configs if path.is_file()):
                ours += self.path.glob(f"tensorboard/{_EVENTS}")
            with suppress(InputError):
                # A report of `separate` lists outputs, and is not ours to replace.
                if not Report.load(self.path / _RESULTS[0]).outputs:
                    ours += [self.path / name for name in _RESULTS]
        return [path for path in ours if path.is_file()]


def _dump(config: TrainConfig) -> str:
    content = {"version": stamp("config")["version"], **asdict(config)}
    return yaml.safe_dump(content, sort_keys=False)


def _is_our_config(path: Path) -> bool:
    """Whether we wrote this config.

    Ours list every setting, in a layout that an edit would change.
    """
    try:
        load_config(TrainConfig, path)
    except InputError:
        return False
    text = path.read_text(errors="replace")
    content = yaml.safe_load(text)
    is_complete = {"version", "tol", "out"} <= set(content)
    return is_complete and yaml.safe_dump(content, sort_keys=False) == text
