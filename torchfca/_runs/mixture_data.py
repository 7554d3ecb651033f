"""The samples of recordings that share one mixing, read as they are needed."""

from __future__ import annotations

import hashlib
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset, Sampler

from .._core.devices import rank, world_size
from .._core.memory import check_memory
from .._core.tensors import at_least_single, mix
from .._io import demo_data as samples
from .._io.folders import check_data_folder
from .._io.formats import open_mixtures, recordings_in
from .._io.options import ReadOptions
from .._io.sound.files import SoundFiles
from ..errors import InputError
from ..evaluation import ImagePairs
from .config import DataConfig

# The first recordings are kept in memory up to this size, since reading is slower than training.
_BYTES_KEPT = 64 << 20


class _Recording:
    """The samples of one set of files. Sound is read a patch at a time, and the rest whole."""

    def __init__(
        self, paths: Sequence[Path], patch: list[int] | None, room: int, is_alone: bool
    ) -> None:
        self.paths = paths
        self.patch = patch
        self.kept: Tensor | None = None
        self.sound: SoundFiles | None = None
        files = open_mixtures(paths, ReadOptions())
        if isinstance(files, SoundFiles) and 4 * sum(files.groups) * files.lengths[0] > room:
            whole = torch.empty(sum(files.groups), files.lengths[0], device="meta")
            self.sound = files
            self.shape = _cut(whole, patch).shape
        else:
            pieces = _cut(files.load(), patch)
            self.shape = pieces.shape
            # A single recording is always kept, since it would otherwise be read whole for every
            # batch.
            self.kept = pieces if pieces.nbytes <= room or is_alone else None

    def read(self, indices: list[int]) -> Tensor:
        if self.kept is not None:
            return self.kept[indices]
        if self.sound is None:
            return _cut(open_mixtures(self.paths, ReadOptions()).load(), self.patch)[indices]
        stream, length = self.sound.stream(), self.shape[-1]
        return torch.stack([stream.read(n * length, (n + 1) * length) for n in indices])


class _SyntheticRecording:
    def __init__(self, pieces: Tensor) -> None:
        self.kept = pieces
        self.shape = pieces.shape

    def read(self, indices: list[int]) -> Tensor:
        return self.kept[indices]


class Samples(Dataset[Tensor]):
    """Maps a tensor of indices to a batch (B, p, T) or (B, p, H, W)."""

    def __init__(self, config: DataConfig, seed: int, dtype: torch.dtype) -> None:
        self.dtype = dtype
        #: The true mixing, if the data are synthetic.
        self.mixing: Tensor | None = None
        self.recordings: Sequence[_Recording | _SyntheticRecording]
        if config.synthetic:
            generator = torch.Generator().manual_seed(seed)
            self.mixing = samples.random_mixing(config.sources, config.sources, generator)
            mixtures = mix(self.mixing, _synthetic_sources(config, generator))
            self.recordings = [_SyntheticRecording(_cut(mixtures, config.patch))]
        elif config.pair_from:
            self.mixing, mixtures = _mixed_pair(config, seed)
            self.recordings = [_SyntheticRecording(_cut(mixtures, config.patch))]
        else:
            self.recordings = _recordings(config)
        if len(shapes := {tuple(each.shape[1:]) for each in self.recordings}) > 1:
            raise InputError(
                f"the recordings have unequal shapes {sorted(shapes)}; give each the same "
                "channels, and set data.patch"
            )
        (self.shape,) = shapes
        self.starts = [0, *accumulate(each.shape[0] for each in self.recordings)]

    def __len__(self) -> int:
        return self.starts[-1]

    def __getitem__(self, indices: Tensor) -> Tensor:
        batch = torch.empty(len(indices), *self.shape, dtype=self.dtype)
        places: dict[int, list[int]] = {}
        for place, index in enumerate(indices.tolist()):
            places.setdefault(bisect_right(self.starts, index) - 1, []).append(place)
        for owner, own in places.items():
            within = (indices[own] - self.starts[owner]).tolist()
            batch[own] = self.recordings[owner].read(within).to(self.dtype)
        return batch

    def first_recording(self) -> Tensor | None:
        """Enough of the user's first recording to fit one matrix; None for synthetic mixtures."""
        first = self.recordings[0]
        if not isinstance(first, _Recording):
            return None
        return at_least_single(open_mixtures(first.paths, ReadOptions()).excerpt())

    def digest(self) -> str:
        digest, at_once = hashlib.sha256(), max(_BYTES_KEPT // (8 * math.prod(self.shape)), 1)
        for indices in torch.arange(len(self)).split(at_once):
            digest.update(self[indices].numpy().data)
        return digest.hexdigest()[:12]


def _recordings(config: DataConfig) -> list[_Recording]:
    files = [list(map(Path, config.files or ()))]
    recordings, room = [], _BYTES_KEPT
    sets = recordings_in(Path(config.folder)) if config.folder else files
    for paths in sets:
        recordings.append(_Recording(paths, config.patch, room, is_alone=len(sets) == 1))
        room -= 0 if recordings[-1].kept is None else recordings[-1].kept.nbytes
    return recordings


def _mixed_pair(config: DataConfig, seed: int) -> tuple[Tensor, Tensor]:
    """The mixing and mixtures of the first pair that `torchfca evaluate` draws with this seed."""
    root = Path(str(config.pair_from))
    check_data_folder(root, "set data.pair_from to a folder of images")
    pair = ImagePairs(root, 1, seed=seed, noise=config.noise, jpeg=config.jpeg)[0]
    if pair.mixtures is None:
        raise InputError(f"the pair of seed {seed} cannot be used, as {pair.problem}; change seed")
    return pair.mixing, pair.mixtures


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
    """Cuts a recording into samples.

    Colour planes become samples too, since they share the mixing.
    """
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


class ShuffledBatches(Sampler[Tensor]):
    """Batches that depend on the seed and the epoch alone; each process takes its share of each."""

    def __init__(self, count: int, batch_size: int, seed: int, steps: int | None) -> None:
        self.count = count
        self.seed = seed
        self.epoch = 0
        self.in_a_pass = math.ceil(count / batch_size)
        self.smallest = count // self.in_a_pass
        self.steps = steps or self.in_a_pass

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[Tensor]:
        generator = torch.Generator().manual_seed(self.seed * 1_000_003 + self.epoch)
        for done in range(0, self.steps, self.in_a_pass):
            batches = torch.randperm(self.count, generator=generator).tensor_split(self.in_a_pass)
            for batch in batches[: self.steps - done]:
                yield batch[rank() :: world_size()]
