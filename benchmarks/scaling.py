"""How the time and the peak memory of `separate` grow with the size and the number of sources."""

from __future__ import annotations

import time
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from common import header, in_fresh_process, mixed, parse, peak_megabytes, random_photos, row
from torch import Tensor

import torchfca
from torchfca._io import demo_data as samples
from torchfca.evaluation._methods import estimator


def measure(name: str, path: Path, device: torch.device) -> tuple[float, float, int]:
    """The error, the seconds, and the megabytes beyond the input."""
    warnings.simplefilter("ignore")
    mixing, z = torch.load(path)
    method, z = estimator(name), z.to(device)
    method(z[:2, ..., :200])  # imports whatever the method needs
    before, start = peak_megabytes(), time.perf_counter()
    estimate = method(z).cpu()
    elapsed = time.perf_counter() - start
    return float(torchfca.unmixing_error(mixing, estimate)), elapsed, peak_megabytes() - before


def main() -> None:
    arguments = parse(__doc__, most_for_peers=32)

    def compare(label: str, sources: Tensor, peer: str | None) -> None:
        cells: list[object] = []
        peer = peer if len(sources) <= arguments.most_for_peers else None  # they take minutes
        with TemporaryDirectory() as folder:
            torch.save(mixed(arguments, sources), path := Path(folder, "case.pt"))
            for name in filter(None, ("separate", peer)):
                cells += in_fresh_process(measure, name, path, arguments.device)
        row(label, *cells[:3], peer or "", *(cells[3:] or [""] * 3))

    def voices(count: int, length: int) -> Tensor:
        return samples.voices(count, length, arguments.generator)

    header("data", "error", "s", "MB", "peer", "error", "s", "MB")
    for length in (40_000, 400_000, 4_000_000, 40_000_000):
        compare(f"2 voices of {length:,}", voices(2, length), None)
    for count in (1, 10):
        strip = torch.cat([random_photos(arguments, 2)[:, :300, :300] for _ in range(count)], 1)
        compare(f"2 photos of {300 * count}×300", strip, None)
    for count in (8, 32):
        compare(f"{count} photos", random_photos(arguments, count), "picard-differences")
    compare("64 voices of 300,000", voices(64, 300_000), "picard-differences")
    uniform = torch.rand(2, 64, 300_000, generator=arguments.generator, dtype=torch.float64)
    compare("64 Laplace signals of 300,000", (uniform[0] / uniform[1]).log() / 2**0.5, "picard")


if __name__ == "__main__":
    main()
