"""What the benchmarks share: arguments, timing, photographs and other methods."""

from __future__ import annotations

import statistics
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor

from torchfca._core.devices import resolve_device
from torchfca._io import demo_data as samples
from torchfca._io.images.files import read_grey
from torchfca.evaluation._images import ImageDirectory

_THREAD_COUNTS = sorted({torch.get_num_threads(), 1}, reverse=True)
# A library's threads spin for a while after its work, and would slow the next one down.
_SETTLING_SECONDS = 0.1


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


class Run(NamedTuple):
    seconds: float
    value: Any


def race(*works: Callable[[], Any]) -> list[Run]:
    """The faster of each one's runs on all threads and on one, where NumPy is often faster.

    They take turns, so that a drifting machine favours none.
    """
    rounds = [[_run(work, count, _SETTLING_SECONDS) for work in works] for count in _THREAD_COUNTS]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*rounds, strict=True)]


def seconds(*works: Callable[[], object], repeats: int) -> list[float]:
    """The median time of each, at its better thread count. They take turns, as in `race`."""
    medians = []
    for count in _THREAD_COUNTS:
        rounds = [[_run(work, count).seconds for work in works] for _ in range(repeats + 1)]
        # The first round warms up.
        medians.append([statistics.median(own) for own in zip(*rounds[1:], strict=True)])
    return [min(own) for own in zip(*medians, strict=True)]


def in_fresh_process(work: Callable[..., Any], *arguments: object) -> Any:
    """The result of the work in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def _run(work: Callable[[], Any], threads: int, pause: float = 0.0) -> Run:
    torch.set_num_threads(threads)
    with threadpool_limits(threads):
        time.sleep(pause)
        _wait_for_gpu()
        start = time.perf_counter()
        value = work()
        _wait_for_gpu()
        elapsed = time.perf_counter() - start
    torch.set_num_threads(_THREAD_COUNTS[0])
    return Run(elapsed, value)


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
