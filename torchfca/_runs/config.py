"""The settings of `torchfca train`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal

from .._core.checks import check_count
from .._imaging.degradation import Recorder
from .._io.config import Keywords, Number
from ..errors import InputError
from ..nn._fca import default_contrast
from ..nn._scale import Scale

#: The keys that say where the data come from. A config sets exactly one.
DATA_SOURCES = ("files", "folder", "synthetic", "pair_from", "sources_folder")


@dataclass(frozen=True)
class DataConfig:
    files: list[str] | None = None
    folder: str | None = None
    synthetic: Literal["photos", "voices", "matrices"] | None = None
    sources: int = 2
    size: list[int] | None = None
    patch: list[int] | None = None
    batch_size: int | None = None
    workers: int = 0
    sources_folder: str | None = None
    noise: Number = 0.0
    jpeg: int | None = None
    validation: Number = 0.1
    pair_from: str | None = None

    def __post_init__(self) -> None:
        if (self.noise or self.jpeg is not None) and not (self.sources_folder or self.pair_from):
            raise InputError(
                "data.noise and data.jpeg need data.sources_folder or data.pair_from; drop them"
            )
        if self.pair_from and self.sources != 2:
            raise InputError("data.pair_from mixes two images; leave out data.sources")
        Recorder(self.noise, self.jpeg).check("data.")
        if not 0 < self.validation < 1:
            raise InputError(f"data.validation must lie between 0 and 1, not {self.validation}")
        check_count(self.sources, "data.sources", least=2)
        check_count(self.workers, "data.workers", least=0)
        if self.batch_size is not None:
            check_count(self.batch_size, "data.batch_size")
        for side in (*(self.size or ()), *(self.patch or ())):
            check_count(side, "each side in data.size and data.patch")


@dataclass(frozen=True)
class OptimizerConfig:
    name: Literal["adam", "sgd", "rmsprop"] = "adam"
    lr: Number = 0.03
    momentum: Number = 0.7

    def __post_init__(self) -> None:
        if not (0 < self.lr < math.inf and 0 <= self.momentum < 1):
            raise InputError(
                "optimizer.lr must be positive and finite, and optimizer.momentum in [0, 1)"
            )


@dataclass(frozen=True)
class TrainConfig:
    data: DataConfig = field(default_factory=DataConfig)
    embedding: str | None = None
    embedding_options: Keywords = field(default_factory=dict)
    contrast: str | None = None
    contrast_options: Keywords = field(default_factory=dict)
    self_adjoint: bool | None = None
    orthogonal: bool | None = None
    n_components: int | None = None
    optimizer: OptimizerConfig = field(default_factory=OptimizerConfig)
    schedule: Literal["plateau", "cosine", "constant"] = "plateau"
    epochs: int = 300
    tol: Number = 2e-5
    patience: int | None = None
    warm_start: bool = True
    seed: int = 0
    device: str = "auto"
    precision: Literal["float32", "float64"] = "float32"
    tensorboard: bool = False
    out: str | None = None
    steps_per_epoch: int | None = None
    scale: Scale = "variance"
    noise_weight: Number = 0.0
    autocast: Literal["bfloat16", "float16"] | None = None
    max_grad_norm: Number | None = None
    accumulate: int = 1
    compile: bool = False

    def __post_init__(self) -> None:
        if sum(bool(getattr(self.data, key)) for key in DATA_SOURCES) != 1:
            keys = ", ".join(f"data.{key}" for key in DATA_SOURCES)
            raise InputError(f"set exactly one of {keys}")
        if self.data.sources_folder:
            self._check_no_options_of_fca()
        # The defaults of named options are filled in here, so that a stored config records them.
        if self.names_a_method or self.data.sources_folder:
            object.__setattr__(self, "self_adjoint", bool(self.self_adjoint))
            object.__setattr__(self, "orthogonal", self.orthogonal is not False)
        if self.names_a_method and self.contrast is None and not self.data.sources_folder:
            default = default_contrast(bool(self.orthogonal), bool(self.embedding))
            object.__setattr__(self, "contrast", default)
        check_count(self.epochs, "epochs")
        if self.steps_per_epoch is not None:
            check_count(self.steps_per_epoch, "steps_per_epoch")
        check_count(self.seed, "seed", least=0, most=2**32)

    @property
    def names_a_method(self) -> bool:
        """If not, the layer is `FCA(p)` with its default loss."""
        has_flags = self.self_adjoint is not None or self.orthogonal is not None
        return has_flags or bool(self.contrast or self.contrast_options or self.embedding)

    def _check_no_options_of_fca(self) -> None:
        names = ("embedding", "contrast", "self_adjoint", "n_components", "scale", "noise_weight")
        for name in names:
            if getattr(self, name) not in (None, "", 0, "variance"):
                raise InputError(
                    f"{name} is for one mixing, but data.sources_folder trains a source model for "
                    "any; leave it out"
                )
