"""A whole training run, from its config to its folder."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import optim

from .._core.checks import shown_and_recorded
from .._core.devices import barrier, process_group, rank, resolve_device
from .._io.lock import locked
from ..errors import DivergenceError
from ..training._callbacks import EarlyStopping, JsonLines, TensorBoard
from ..training._checkpoints import Checkpoint, saved_settings
from ..training._trainer import Trainer, plateau_schedule
from .config import TrainConfig
from .folder import RunFolder
from .jobs import Job, MixingJob, SourceModelJob

_DATA = "the data"


def train(
    config: TrainConfig, out: Path, resume: bool, force: bool, config_file: Path | None = None
) -> Trainer:
    device = resolve_device(config.device)
    with shown_and_recorded() as caught, process_group(device), locked(out):
        config = _as_begun(config, out) if resume else config
        return _train(config, device, out, resume, force, config_file, caught)


def _as_begun(config: TrainConfig, out: Path) -> TrainConfig:
    """Earlier releases began a config with no options as the paper's layer."""
    begun_with = saved_settings(out / "checkpoint.pt").get("contrast")
    is_former_default = begun_with == "kurtosis" and not config.names_a_method
    return replace(config, contrast=begun_with) if is_former_default else config


def _train(
    config: TrainConfig,
    device: torch.device,
    out: Path,
    resume: bool,
    force: bool,
    config_file: Path | None,
    caught: list[str],
) -> Trainer:
    job = _job(config, out / "checkpoint.pt" if resume else None)
    trainer = _build_trainer(config, job, device)
    checkpoint = Checkpoint(out / "checkpoint.pt", _settings(config, job))
    inputs = [*map(Path, config.data.files or ()), *filter(None, [config_file])]
    folder = RunFolder(out, config, inputs)

    loader = job.loader(device)
    is_resumed = resume and checkpoint.restore(trainer)
    move_in = [] if is_resumed else [folder.claim(checkpoint, resume, force)]
    trainer.callbacks = [*_monitors(config, job), *move_in, *_logs(config, out), checkpoint]
    barrier()  # Every process must check the folder before the first one writes to it.
    if rank() == 0 and is_resumed:
        folder.record_config()
    try:
        trainer.fit(loader)
    except DivergenceError as error:
        kept = [f"the run before is in {archive}" for archive in folder.archives()]
        if trainer.history:
            kept.insert(0, f"epoch {len(trainer.history)} is in {checkpoint.path}")
        raise DivergenceError(f"{error}; {'; '.join(kept) or 'nothing was written'}") from error
    if rank() == 0:
        report = job.report(trainer)
        folder.finish(trainer.layer, replace(report, warnings=list(caught)))
    return trainer


def _job(config: TrainConfig, checkpoint: Path | None) -> Job:
    if not config.data.sources_folder:
        return MixingJob(config)
    job = SourceModelJob(config)
    begun_on = saved_settings(checkpoint).get(_DATA) if checkpoint else None
    if begun_on in (None, job.digest()):
        return job
    # Release 0.3 may have begun the run, and it listed a folder's files differently.
    return SourceModelJob(config, as_in_0_3=True)


def _build_trainer(config: TrainConfig, job: Job, device: torch.device) -> Trainer:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        model = job.model(device)

    rate, momentum = config.optimizer.lr, config.optimizer.momentum
    optimizer = {
        "adam": lambda: optim.Adam(model.parameters(), rate, betas=(momentum, 0.9)),
        "sgd": lambda: optim.SGD(model.parameters(), rate, momentum=momentum),
        "rmsprop": lambda: optim.RMSprop(model.parameters(), rate, momentum=momentum),
    }[config.optimizer.name]()
    scheduler = {
        "plateau": lambda: plateau_schedule(optimizer),
        "cosine": lambda: optim.lr_scheduler.CosineAnnealingLR(optimizer, config.epochs),
        "constant": lambda: None,
    }[config.schedule]()
    return Trainer(
        model,
        optimizer=optimizer,
        scheduler=scheduler,
        max_epochs=config.epochs,
        tol=config.tol,
        warm_start=config.warm_start,
        autocast=getattr(torch, config.autocast) if config.autocast else None,
        max_grad_norm=config.max_grad_norm,
        accumulate=config.accumulate,
        compile=config.compile,
        inputs=partial(job.training.mixed, device=device)
        if isinstance(job, SourceModelJob)
        else None,
    )


def _monitors(config: TrainConfig, job: Job) -> list[Callable[[Trainer], None]]:
    def record_errors(trainer: Trainer) -> None:
        trainer.history[-1] |= job.errors(trainer)

    return [record_errors, *([] if config.patience is None else [EarlyStopping(config.patience)])]


def _logs(config: TrainConfig, out: Path) -> list[Callable[[Trainer], None]]:
    boards = [TensorBoard(out / "tensorboard")] if config.tensorboard else []
    return [*boards, JsonLines(out / "metrics.jsonl")]


def _settings(config: TrainConfig, job: Job) -> dict[str, Any]:
    """The settings that must match on resuming.

    `epochs` may change, unless the schedule depends on it.
    """
    settings = asdict(config)
    settings |= {f"data.{key}": value for key, value in settings.pop("data").items()}
    if not config.data.synthetic:
        settings[_DATA] = job.digest()
    free = {"device", "out", "tensorboard", "data.workers", "compile"}
    free |= {"data.files", "data.folder", "data.pair_from", "data.sources_folder"}
    if config.schedule != "cosine":
        free.add("epochs")
    return {key: value for key, value in settings.items() if key not in free}
