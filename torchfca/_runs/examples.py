"""Examples for a source model: clean images or sounds, cut and mixed afresh for each batch."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.utils.data import Dataset, Sampler

from .._core.checks import warn
from .._core.devices import rank, world_size
from .._imaging.degradation import Recorder
from .._io.folders import check_data_folder, files_under, is_readable, remedy_for
from .._io.images.files import ImageFiles, read_grey
from .._io.options import ReadOptions
from .._io.sound.codec import Recording
from .._io.sound.container import SUFFIXES as CONTAINERS
from .._io.sound.files import SoundFiles
from .._io.trained_model import file_fingerprint
from ..errors import InputError
from ..nn import RandomMixing
from ..training._batches import on_device

_DEFAULT_PATCHES = {"images": [128, 128], "sound": [16_000]}
_MIN_PATCHES = {"images": 8, "sound": 256}
# Decoding an image takes longer than training on a patch, so a file gives this many to a batch.
_PATCHES_OF_A_FILE = 2
# A patch whose standard deviation is below this fraction of the full scale counts as blank.
_MIN_DEVIATIONS = {"images": 0.02, "sound": 1e-4}
_MAX_TRIES = 200


@dataclass(frozen=True)
class CleanFiles:
    kind: str  # "images" or "sound"
    paths: list[Path]
    patch: list[int]
    _reported: set[Path] = field(default_factory=set)

    @classmethod
    def under(cls, root: Path, patch: list[int] | None, as_in_0_3: bool) -> CleanFiles:
        check_data_folder(root, "set data.sources_folder to one")
        # Containers are left out, since they would be decoded whole for every patch.
        sounds = [suffix for suffix in SoundFiles.suffixes if suffix not in CONTAINERS]
        suffixes = {"images": ImageFiles.suffixes, "sound": sounds}
        found = {
            kind: _readable(files_under(root, each, as_in_0_3=as_in_0_3))
            for kind, each in suffixes.items()
        }
        kinds = [kind for kind, paths in found.items() if paths]
        if patch and len(kinds) > 1:
            kinds = ["sound" if len(patch) == 1 else "images"]
        if len(kinds) != 1:
            remedy = "set data.patch to say which"
            remedy = remedy if kinds else remedy_for(root, "check data.sources_folder")
            raise InputError(
                f"{root} holds {'images and' if kinds else 'no images or'} sounds; {remedy}"
            )
        (kind,) = kinds
        default, least = _DEFAULT_PATCHES[kind], _MIN_PATCHES[kind]
        if patch and (len(patch) != len(default) or min(patch) < least):
            raise InputError(
                f"data.patch {patch} does not suit {kind}; give one like {default}, with sides of "
                f"at least {least}"
            )
        return cls(kind, found[kind], patch or default)

    def split(self, held_out: float, least: int, seed: int) -> tuple[CleanFiles, CleanFiles]:
        """Splits the files into training and validation sets of at least `least` files."""
        if len(self.paths) < 2 * least:
            raise InputError(
                f"data.sources_folder holds {len(self.paths)} file(s), not counting copies; "
                f"training and validation need {least} each"
            )
        order = np.random.default_rng(seed).permutation(len(self.paths))
        count = int(np.clip(round(held_out * len(order)), least, len(order) - least))
        training, validation = (
            replace(self, paths=[self.paths[index] for index in sorted(part)])
            for part in (order[count:], order[:count])
        )
        return training, validation

    def fingerprints(self) -> list[str]:
        return [file_fingerprint(path) for path in self.paths]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256("".join(self.fingerprints()).encode()).hexdigest()[:12]

    def patches(self, count: int, generator: Generator, taken: set[Path]) -> Tensor:
        """Cuts patches (count, *patch) from a random file not in `taken`, and adds it there."""
        for _ in range(_MAX_TRIES):
            path = self.paths[generator.integers(len(self.paths))]
            if path in taken:
                continue
            try:
                cut = self._of_image if self.kind == "images" else self._of_sound
                patches = cut(path, count, generator)
            except InputError as error:
                self._report(path, error)
                continue
            if patches is not None and patches.flatten(1).std(1).min() > _MIN_DEVIATIONS[self.kind]:
                taken.add(path)
                return patches
        raise InputError(
            f"too few of the files beside {self.paths[0]} can be read and give patches of "
            f"{self.patch} that are not blank; lower data.patch, or raise data.validation"
        )

    def _of_image(self, path: Path, count: int, generator: Generator) -> Tensor | None:
        image, (height, width) = read_grey(path).double(), self.patch
        if image.shape[0] < height or image.shape[1] < width:
            return None
        windows = image.unfold(0, height, 1).unfold(1, width, 1)
        tops, lefts = (
            torch.from_numpy(generator.integers(n, size=count)) for n in windows.shape[:2]
        )
        return windows[tops, lefts]

    def _of_sound(self, path: Path, count: int, generator: Generator) -> Tensor:
        """Cuts clips at the file's own sample rate.

        A short file is repeated from a random position.
        """
        recording, (length,) = Recording(path, ReadOptions()), self.patch
        patches = []
        for _ in range(count):
            start = int(generator.integers(max(recording.length - length, 0) + 1))
            stop = min(start + length, recording.length)
            mono = recording.read(start, stop, recording.rate, "float64").mean(0)
            shift = int(generator.integers(len(mono))) if len(mono) < length else 0
            patches.append(mono[(torch.arange(length) + shift) % len(mono)])
        return torch.stack(patches)

    def _report(self, path: Path, error: InputError) -> None:
        if path not in self._reported:
            self._reported.add(path)
            warn(UserWarning(f"left out a file: {error}"))


def _readable(paths: list[Path]) -> list[Path]:
    if lost := [path for path in paths if not is_readable(path)]:
        warn(UserWarning(f"left out {len(lost)} file(s) that cannot be opened, such as {lost[0]}"))
    return sorted(set(paths) - set(lost))


class Examples(Dataset[tuple[Tensor, int]]):
    """Maps (epoch, step) to this process's share of a batch of sources, and a seed to mix them.

    A batch depends on these and the seed alone, so a run resumes, and is shared, exactly.
    """

    def __init__(
        self,
        files: CleanFiles,
        sources: int,
        batch_size: int,
        recorder: Recorder,
        seed: int,
        dtype: torch.dtype,
    ) -> None:
        self.files = files
        self.sources = sources
        self.batch_size = batch_size
        self.mixing = RandomMixing("blend", noise=recorder.noise, jpeg=recorder.jpeg)
        self.seed = seed
        self.dtype = dtype
        #: The slice of each batch that this process takes.
        self.shard = slice(0, batch_size)

    def share_among_processes(self) -> None:
        """Sets this process's slice.

        It runs in the main process, since workers may not know the rank.
        """
        size, processes = self.batch_size, world_size()
        self.shard = slice(size * rank() // processes, size * (rank() + 1) // processes)

    def __getitem__(self, key: tuple[int, int]) -> tuple[Tensor, int]:
        first, last = self.shard.start, self.shard.stop
        groups = range(first // _PATCHES_OF_A_FILE, (last - 1) // _PATCHES_OF_A_FILE + 1)
        sources = torch.cat([self._group(*key, group) for group in groups])
        own = slice(first % _PATCHES_OF_A_FILE, first % _PATCHES_OF_A_FILE + last - first)
        seed = int(np.random.default_rng([self.seed, *key]).integers(1 << 62))
        return sources[own].to(self.dtype), seed

    def mixed(self, item: tuple[Tensor, int], device: torch.device) -> tuple[Tensor, Tensor]:
        """The mixtures and the sources of an item, on the device."""
        sources = on_device(item[0], device)
        # The whole batch is drawn, so that a sample's mixing does not depend on who has it.
        whole = sources.new_zeros(self.batch_size, *sources.shape[1:])
        whole[self.shard] = sources
        generator = torch.Generator(device).manual_seed(item[1])
        return self.mixing(whole, generator=generator)[0][self.shard], sources

    def _group(self, epoch: int, step: int, group: int) -> Tensor:
        """The sources of a few samples, all cut from the same files."""
        generator, taken = np.random.default_rng([self.seed, epoch, step, group]), set[Path]()
        patches = [
            self.files.patches(_PATCHES_OF_A_FILE, generator, taken) for _ in range(self.sources)
        ]
        sources = torch.stack(patches, 1)
        if self.files.kind == "images":
            return sources
        # The levels of sound files depend on the recorder, so each sample is brought to full range.
        sources = sources / sources.std(-1, keepdim=True)
        return sources / (2 * sources.abs().amax((1, 2), keepdim=True))


class Steps(Sampler[tuple[int, int]]):
    def __init__(self, count: int) -> None:
        self.count = count
        self.epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return ((self.epoch, step) for step in range(self.count))
