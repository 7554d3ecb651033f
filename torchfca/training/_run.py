"""A whole training run, from its config to its folder."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import Tensor, nn, optim

from .. import contrasts, embeddings
from .._core.devices import barrier, process_group, rank, resolve_device
from .._data.arrays import save_tensors
from .._data.atomic import atomic_file, check_folder, write_text
from .._data.report import Report
from .._data.versions import stamp
from .._statistics.metrics import unmixing_error
from ..errors import InputError
from ..nn import FCA
from ._callbacks import EarlyStopping, JsonLines, TensorBoard
from ._checkpoints import Checkpoint
from ._config import TrainConfig
from ._samples import load_samples, make_loader
from ._trainer import Trainer, plateau_schedule

_FILES = ("report.json", "layer.pt", "checkpoint.pt", "metrics.jsonl", "config.yaml", "tensorboard")


def train(config: TrainConfig, out: Path, resume: bool, force: bool) -> Trainer:
    device = resolve_device(config.device)
    check_folder(out)
    data, mixing = load_samples(config.data, config.seed)
    data = data.to(getattr(torch, config.precision))
    trainer = _build_trainer(config, data, device)
    checkpoint = Checkpoint(out / "checkpoint.pt", _settings(config, data))
    trainer.callbacks = [*_callbacks(config, out, mixing), checkpoint]

    with process_group(device):
        loader = make_loader(data, config.data, config.seed, device)
        is_resumed = resume and checkpoint.restore(trainer)
        earlier = [] if is_resumed else [out / name for name in _FILES if (out / name).exists()]
        # A run that was killed before its first checkpoint has left no result to protect.
        if not force and any(not resume or path.name in _FILES[:2] for path in earlier):
            raise InputError(
                f"{earlier[0]} exists; go on with --resume, or replace it with --force"
            )
        barrier()  # every process has looked before the first one writes
        if rank() == 0:
            _begin_folder(out, config, earlier)
        trainer.fit(loader)
        if rank() == 0:
            _save_result(trainer, out)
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


def _callbacks(
    config: TrainConfig, out: Path, mixing: Tensor | None
) -> list[Callable[[Trainer], None]]:
    def record_error(trainer: Trainer) -> None:
        trainer.history[-1]["error"] = float(unmixing_error(mixing, trainer.layer.freeze().mixing))

    callbacks: list[Callable[[Trainer], None]] = []
    if mixing is not None and config.n_components in (None, len(mixing)):
        callbacks.append(record_error)
    if config.patience is not None:
        callbacks.append(EarlyStopping(config.patience))
    if config.tensorboard:
        callbacks.append(TensorBoard(out / "tensorboard"))
    return [*callbacks, JsonLines(out / "metrics.jsonl")]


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


def _begin_folder(out: Path, config: TrainConfig, earlier: list[Path]) -> None:
    for path in earlier:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    out.mkdir(parents=True, exist_ok=True)
    content = {"version": stamp("config")["version"], **asdict(config)}
    write_text(out / "config.yaml", yaml.safe_dump(content, sort_keys=False))


def _save_result(trainer: Trainer, out: Path) -> None:
    layer = trainer.layer
    with atomic_file(out / "layer.pt") as file:
        save_tensors({key: value.cpu() for key, value in layer.state_dict().items()}, file)
    Report(
        mixing=layer.mixing.tolist(),
        unmixing=layer.unmixing.tolist(),
        method=layer.criterion.contrast.name,
        converged=trainer.stopped,
    ).save(out / "report.json")
