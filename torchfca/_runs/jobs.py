"""The two things that `torchfca train` can learn: one mixing, or a source model for any."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Dataset, Sampler

from .. import contrasts, embeddings
from .._core.checks import warn
from .._core.devices import sum_over_ranks, world_size
from .._fca.metrics import unmixing_error
from .._imaging.degradation import Recorder
from .._io.report import Report
from .._io.trained_model import TrainedModel
from .._separation.error_estimate import UNRELIABLE
from .._separation.second_opinion import second_opinion
from ..errors import FCAWarning, InputError
from ..nn import FCA, InstanceFCA, SourceModel, UnmixingLoss
from ..nn._batches import embedded_stacks
from ..nn._fitting import checks_its_answer
from ..training._trainer import Trainer
from .config import TrainConfig
from .examples import CleanFiles, Examples, Steps
from .mixture_data import Samples, ShuffledBatches

_BATCH_SIZE, _STEPS_PER_EPOCH = 16, 100
_VALIDATION_SAMPLES = 192


class MixingJob:
    """An `FCA`, from recordings that share one mixing."""

    def __init__(self, config: TrainConfig) -> None:
        self.config = config
        self.samples = Samples(config.data, config.seed, getattr(torch, config.precision))

    def model(self, device: torch.device) -> nn.Module:
        config, embedding = self.config, self._embedding()
        contrast: str | contrasts.Contrast | None = config.contrast
        if config.contrast_options:
            contrast = contrasts.named(str(config.contrast), config.contrast_options)
        # Stored orthogonal runs have the embedding in front of the layer, so it stays there. An
        # embedding that returns a stack goes inside the layer, which must know that the matrices
        # belong together.
        one_channel = torch.zeros(1, 1, *self.samples.shape[1:])
        goes_in_front = config.orthogonal and not embedded_stacks(one_channel, embedding)[1]
        front = [embedding] if embedding is not None and goes_in_front else []
        layer = FCA(
            self.samples.shape[0],
            config.n_components,
            contrast,
            any(each.self_adjoint for each in front) or config.self_adjoint,
            embedding=None if front else embedding,
            orthogonal=config.orthogonal,
            scale=config.scale,
            noise_weight=config.noise_weight,
            device=device,
            dtype=self.samples.dtype,
        )
        return nn.Sequential(*front, layer)

    def loader(self, device: torch.device) -> DataLoader[Any]:
        config, count = self.config, len(self.samples)
        size = config.data.batch_size or count
        batches = ShuffledBatches(count, size, config.seed, config.steps_per_epoch)
        _check_shares(batches.smallest)
        return _loader(self.samples, batches, config, device)

    def digest(self) -> str:
        return self.samples.digest()

    def errors(self, trainer: Trainer) -> dict[str, float]:
        mixing = self.samples.mixing
        if mixing is None or self.config.n_components not in (None, len(mixing)):
            return {}
        return {"error": float(unmixing_error(mixing, trainer.layer.freeze().mixing))}

    def report(self, trainer: Trainer) -> Report:
        layer = trainer.layer
        if not checks_its_answer(layer):
            self._check_against_separate(layer)
        return Report(
            mixing=layer.mixing.tolist(),
            unmixing=layer.unmixing.tolist(),
            method="default" if layer.criterion is None else layer.criterion.contrast.name,
            converged=trainer.stopped,
        )

    def _check_against_separate(self, layer: FCA) -> None:
        """Warns if `separate` disagrees, since the layer has no error estimate."""
        z = self.samples.first_recording()
        if z is None or (opinion := second_opinion(z, layer.mixing)) is None:
            return
        _, diagnosis, distance = opinion
        if diagnosis is not None:
            message = (
                "`torchfca separate` gives a warning for these files, so the trained "
                "layer may be wrong too; run that command for the cause"
            )
        elif distance > UNRELIABLE:
            message = (
                f"the trained layer is off by about {distance:.2g}, judged by `torchfca separate`; "
                "use that command, or the settings of configs/patches.yaml"
            )
        else:
            return
        warn(FCAWarning(message))

    def _embedding(self) -> embeddings.Embedding | None:
        if not self.config.embedding:
            return None
        embedding = embeddings.named(self.config.embedding, self.config.embedding_options)
        sample_dims = len(self.samples.shape) - 1
        embedding.input_dims = embedding.input_dims or sample_dims
        if min(embedding.input_dims, 2) != sample_dims:
            raise InputError(
                f"samples of shape {self.samples.shape} do not suit the embedding "
                f"{self.config.embedding}; use patches, or stft for signals"
            )
        return embedding


class SourceModelJob:
    """An `InstanceFCA` with a source model, from clean files that are mixed for each batch."""

    def __init__(self, config: TrainConfig, as_in_0_3: bool = False) -> None:
        self.config = config
        data = config.data
        self.batch_size = data.batch_size or _BATCH_SIZE
        self.files = CleanFiles.under(Path(str(data.sources_folder)), data.patch, as_in_0_3)
        if data.jpeg is not None and self.files.kind != "images":
            raise InputError("data.jpeg is for images, but these are sounds; set data.jpeg=null")
        self.recorder = Recorder(data.noise, data.jpeg)
        dtype = getattr(torch, config.precision)
        self.training, self.validation = (
            Examples(files, data.sources, self.batch_size, self.recorder, config.seed, dtype)
            for files in self.files.split(data.validation, data.sources, config.seed)
        )
        self._blind_error: float | None = None

    def model(self, device: torch.device) -> nn.Module:
        layer = InstanceFCA(self.config.data.sources, source_model=SourceModel())
        return layer.to(device, self.training.dtype)

    def loader(self, device: torch.device) -> DataLoader[Any]:
        _check_shares(self.batch_size)
        for examples in (self.training, self.validation):
            examples.share_among_processes()
        steps = Steps(self.config.steps_per_epoch or _STEPS_PER_EPOCH)
        return _loader(self.training, steps, self.config, device)

    def digest(self) -> str:
        return self.files.digest

    def errors(self, trainer: Trainer) -> dict[str, float]:
        """The median errors on held-out mixtures, with and without the source model."""
        device = next(trainer.layer.parameters()).device
        if self._blind_error is None:
            self._blind_error = self._median_error(InstanceFCA(self.config.data.sources), device)
        return {
            "error": self._median_error(trainer.layer, device),
            "blind_error": self._blind_error,
        }

    def report(self, trainer: Trainer) -> Report:
        files = self.training.files
        model = TrainedModel(
            trainer.layer.source_model, files.kind, self.recorder, frozenset(files.fingerprints())
        )
        return Report([], [], method="layer", converged=True, layer=model.pack())

    def _median_error(self, layer: nn.Module, device: torch.device) -> float:
        batches = max(_VALIDATION_SAMPLES // self.batch_size, 1)
        # Each process fills in its own slice.
        errors = torch.zeros(batches, self.batch_size, dtype=torch.float64, device=device)
        with torch.no_grad():
            for number, row in enumerate(errors):
                mixtures, sources = self.validation.mixed(self.validation[0, number], device)
                row[self.validation.shard] = (
                    UnmixingLoss().errors(layer(mixtures), sources).double()
                )
        return float(sum_over_ranks(errors).flatten().quantile(0.5))


Job = MixingJob | SourceModelJob


def _check_shares(batch_size: int) -> None:
    if batch_size < world_size():
        raise InputError(
            f"a batch of {batch_size} sample(s) cannot be shared by {world_size()} processes; set "
            "data.patch to cut the data into more samples, or raise data.batch_size"
        )


def _loader(
    data: Dataset[Any], batches: Sampler[Any], config: TrainConfig, device: torch.device
) -> DataLoader[Any]:
    return DataLoader(
        data,
        batch_size=None,
        sampler=batches,
        num_workers=config.data.workers,
        persistent_workers=config.data.workers > 0,
        pin_memory=device.type == "cuda",
        generator=torch.Generator(),
    )
