"""From a data config to mini-batches."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Sampler, TensorDataset

from .._core.devices import rank, world_size
from .._core.memory import check_memory
from .._core.tensors import mix
from .._data import samples
from .._data.formats import open_mixtures, recordings_in
from .._data.options import ReadOptions
from ..errors import InputError
from ._config import DataConfig


def load_samples(config: DataConfig, seed: int) -> tuple[Tensor, Tensor | None]:
    """(samples, p, T) or (samples, p, H, W), and the mixing, if it is known."""
    mixing = None
    if config.synthetic:
        generator = torch.Generator().manual_seed(seed)
        mixing = samples.random_mixing(config.sources, config.sources, generator)
        recordings = [mix(mixing, _synthetic_sources(config, generator))]
    else:
        sets = (
            recordings_in(Path(config.folder))
            if config.folder
            else [list(map(Path, config.files or ()))]
        )
        recordings = [open_mixtures(paths, ReadOptions()).load() for paths in sets]
    pieces = [_cut(recording, config.patch) for recording in recordings]
    if len(shapes := {tuple(piece.shape[1:]) for piece in pieces}) > 1:
        raise InputError(
            f"the recordings have unequal shapes {sorted(shapes)}; give each the same channels, "
            "and set data.patch"
        )
    return torch.cat(pieces), mixing


def _synthetic_sources(config: DataConfig, generator: torch.Generator) -> Tensor:
    size = config.size
    if size and len(size) != (1 if config.synthetic == "voices" else 2):
        raise InputError(f"data.size must be [samples] for voices or [rows, columns], not {size}")
    if config.synthetic != "photos":
        check_memory(24 * config.sources * math.prod(size or [1]), "data.size")
    if config.synthetic == "voices":
        return samples.voices(config.sources, size[0] if size else 64_000, generator)
    rows, columns = size or (512, 512)
    if config.synthetic == "photos":
        return samples.photos(config.sources)[:, :rows, :columns]
    return samples.free_matrices(config.sources, rows, columns, generator)


def _cut(recording: Tensor, patch: list[int] | None) -> Tensor:
    """Colour planes and patches all become samples, since they share the mixing."""
    planes = recording.transpose(0, 1) if recording.ndim == 4 else recording[None]
    if not patch:
        return planes
    shape = tuple(planes.shape[2:])
    if len(patch) != len(shape) or any(
        side > whole for side, whole in zip(patch, shape, strict=True)
    ):
        raise InputError(f"data.patch {patch} does not fit in channels of shape {shape}; change it")
    for axis, side in enumerate(patch, 2):
        planes = planes.unfold(axis, side, side)
    return planes.movedim(1, 1 + len(patch)).flatten(0, len(patch))


class _Batches(Sampler[Tensor]):
    """Batches that depend on the seed and the epoch alone; each process takes its share of each."""

    def __init__(self, count: int, batch_size: int, seed: int) -> None:
        self.count, self.batch_size, self.seed, self.epoch = count, batch_size, seed, 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return math.ceil(self.count / self.batch_size)

    def __iter__(self) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(self.seed * 1_000_003 + self.epoch)
        for batch in torch.randperm(self.count, generator=generator).tensor_split(len(self)):
            yield batch[rank() :: world_size()]


def make_loader(
    data: Tensor, config: DataConfig, seed: int, device: torch.device
) -> DataLoader[tuple[Tensor, ...]]:
    batches = _Batches(len(data), config.batch_size or len(data), seed)
    if (smallest := len(data) // len(batches)) < world_size():
        raise InputError(
            f"a batch of {smallest} sample(s) cannot be shared by {world_size()} processes; set "
            "data.patch to cut the data into more samples, or raise data.batch_size"
        )
    return DataLoader(
        TensorDataset(data),
        batch_size=None,
        sampler=batches,
        num_workers=config.workers,
        persistent_workers=config.workers > 0,
        pin_memory=device.type == "cuda",
        generator=torch.Generator(),
    )
