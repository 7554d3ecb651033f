"""A whole training run, from its config to its folder."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn, optim

from .. import contrasts, embeddings
from .._core.devices import barrier, process_group, rank, resolve_device
from .._data.atomic import check_folder
from .._statistics.metrics import unmixing_error
from ..errors import DivergenceError, InputError
from ..nn import FCA
from ._callbacks import EarlyStopping, JsonLines, TensorBoard
from ._checkpoints import Checkpoint
from ._config import TrainConfig
from ._folder import RunFolder
from ._samples import load_samples, make_loader
from ._trainer import Trainer, plateau_schedule


def train(
    config: TrainConfig, out: Path, resume: bool, force: bool, config_file: Path | None = None
) -> Trainer:
    device = resolve_device(config.device)
    check_folder(out)
    data, mixing = load_samples(config.data, config.seed)
    data = data.to(getattr(torch, config.precision))
    trainer = _build_trainer(config, data, device)
    checkpoint = Checkpoint(out / "checkpoint.pt", _settings(config, data))
    inputs = [*map(Path, config.data.files or ()), *filter(None, [config_file])]
    folder = RunFolder(out, config, inputs)

    with process_group(device):
        loader = make_loader(data, config.data, config.seed, device)
        is_resumed = resume and checkpoint.restore(trainer)
        move_in = [] if is_resumed else [folder.claim(checkpoint, resume, force)]
        trainer.callbacks = [*_monitors(config, mixing), *move_in, *_logs(config, out), checkpoint]
        barrier()  # every process has looked before the first one writes
        if rank() == 0 and is_resumed:
            folder.record_config()
        try:
            trainer.fit(loader)
        except DivergenceError as error:
            kept = [f"the run before is in {shelf}" for shelf in folder.shelves()]
            if trainer.history:
                kept.insert(0, f"epoch {len(trainer.history)} is in {checkpoint.path}")
            raise DivergenceError(f"{error}; {'; '.join(kept) or 'nothing was written'}") from error
        if rank() == 0:
            folder.finish(trainer)
    return trainer


def _build_trainer(config: TrainConfig, data: Tensor, device: torch.device) -> Trainer:
    embedding = None
    if config.embedding:
        embedding = embeddings.named(config.embedding, config.embedding_options)
        embedding.input_dims = embedding.input_dims or data.ndim - 2
        if embedding.input_dims != data.ndim - 2:
            raise InputError(
                f"samples of shape {tuple(data.shape[1:])} do not suit the embedding "
                f"{config.embedding}; use stft for signals, or differences"
            )
    contrast: str | contrasts.Contrast = str(config.contrast)
    if config.contrast_options:
        contrast = contrasts.named(str(config.contrast), config.contrast_options)
    # Stored runs with a rotation have the embedding in front of the layer, so there it stays.
    front = [embedding] if embedding is not None and config.orthogonal else []
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        layer = FCA(
            data.shape[1],
            config.n_components,
            contrast,
            config.self_adjoint or any(each.self_adjoint for each in front),
            embedding=None if front else embedding,
            orthogonal=config.orthogonal,
            device=device,
            dtype=data.dtype,
        )

    rate, momentum = config.optimizer.lr, config.optimizer.momentum
    optimizer = {
        "adam": lambda: optim.Adam(layer.parameters(), rate, betas=(momentum, 0.9)),
        "sgd": lambda: optim.SGD(layer.parameters(), rate, momentum=momentum),
        "rmsprop": lambda: optim.RMSprop(layer.parameters(), rate, momentum=momentum),
    }[config.optimizer.name]()
    scheduler = {
        "plateau": lambda: plateau_schedule(optimizer),
        "cosine": lambda: optim.lr_scheduler.CosineAnnealingLR(optimizer, config.epochs),
        "constant": lambda: None,
    }[config.schedule]()
    return Trainer(
        nn.Sequential(*front, layer),
        optimizer=optimizer,
        scheduler=scheduler,
        max_epochs=config.epochs,
        tol=config.tol,
        warm_start=config.warm_start,
    )


def _monitors(config: TrainConfig, mixing: Tensor | None) -> list[Callable[[Trainer], None]]:
    def record_error(trainer: Trainer) -> None:
        trainer.history[-1]["error"] = float(unmixing_error(mixing, trainer.layer.freeze().mixing))

    callbacks: list[Callable[[Trainer], None]] = []
    if mixing is not None and config.n_components in (None, len(mixing)):
        callbacks.append(record_error)
    if config.patience is not None:
        callbacks.append(EarlyStopping(config.patience))
    return callbacks


def _logs(config: TrainConfig, out: Path) -> list[Callable[[Trainer], None]]:
    boards = [TensorBoard(out / "tensorboard")] if config.tensorboard else []
    return [*boards, JsonLines(out / "metrics.jsonl")]


def _settings(config: TrainConfig, data: Tensor) -> dict[str, Any]:
    """What must not change on resuming. The number of epochs may, unless it shapes the schedule."""
    settings = asdict(config)
    settings |= {f"data.{key}": value for key, value in settings.pop("data").items()}
    if not config.data.synthetic:
        settings["the data"] = hashlib.sha256(data.contiguous().numpy().data).hexdigest()[:12]
    free = {"device", "out", "tensorboard", "data.workers", "data.files", "data.folder"}
    if config.schedule != "cosine":
        free.add("epochs")
    return {key: value for key, value in settings.items() if key not in free}
