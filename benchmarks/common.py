"""What the benchmarks share: arguments, timing, photographs and other methods."""

from __future__ import annotations

import statistics
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchfca._core.devices import resolve_device
from torchfca._io import demo_data as samples
from torchfca._io.images.files import read_grey
from torchfca.evaluation._images import ImageDirectory


def parse(description: str | None, **extra: int | None) -> Namespace:
    parser = ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", type=resolve_device)
    parser.add_argument("--photos", type=Path, help="a folder of images; default: scikit-image's")
    parser.add_argument("--seed", type=int, default=0)
    for name, default in extra.items():
        parser.add_argument(f"--{name}", type=Path if default is None else int, default=default)
    arguments = parser.parse_args()
    arguments.generator = torch.Generator().manual_seed(arguments.seed)
    warnings.simplefilter("ignore")
    return arguments


def seconds(*works: Callable[[], object], repeats: int) -> list[float]:
    """The median time of each. They take turns, so that a drifting machine favours none."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(repeats + 1):
        for work, own in zip(works, times, strict=True):
            _wait_for_gpu()
            start = time.perf_counter()
            work()
            _wait_for_gpu()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[1:]) for own in times]  # the first round warms up


def peak_megabytes() -> int:
    """Of this process's resident memory. Linux only; getrusage would count the parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) // 1024


def _wait_for_gpu() -> None:
    if torch.cuda.is_available():
        torch.cuda.synchronize()


def random_photos(arguments: Namespace, count: int) -> Tensor:
    """Standardised and grey. If there are too few, some come again, mirrored or shifted."""
    paths = ImageDirectory(arguments.photos).paths if arguments.photos else samples.photo_paths()
    order = torch.randperm(len(paths), generator=arguments.generator).tolist()
    photos = []
    for index in range(count):
        again, place = divmod(index, len(paths))
        photos.append(read_grey(paths[order[place]]).rot90(again).roll(again // 4 * 99, 0))
    return samples.standardized(photos)


def mixed(arguments: Namespace, sources: Tensor) -> tuple[Tensor, Tensor]:
    mixing = samples.random_mixing(len(sources), len(sources), arguments.generator)
    return mixing, torch.tensordot(mixing, sources, 1)


def row(*cells: object) -> None:
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))
