"""The time and the memory of `evaluate` on as many images as Caltech-256 has, by repeating ours."""

from __future__ import annotations

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from common import header, in_fresh_process, parse, peak_megabytes, row
from torch.utils.data import Subset

from torchfca._io import demo_data as samples
from torchfca.evaluation import ImagePairs, evaluate
from torchfca.evaluation._images import ImageDirectory


def one_run(photos: Path, count: int, device: torch.device, workers: int) -> None:
    images = ImageDirectory(photos)
    repeated = Subset(images, [index % len(images) for index in range(count)])
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        pairs = ImagePairs(repeated, "all", mixing="blend", noise=2, size=256)
        evaluate(pairs, out, methods=["separate", "instance"], device=str(device), workers=workers)
        row(count, time.perf_counter() - start, peak_megabytes())


def main() -> None:
    arguments = parse(__doc__, images=30_607, workers=0)
    photos = arguments.photos or samples.photo_paths()[0].parent
    header("images", "s", "peak MB of the process")
    for count in (arguments.images // 30, arguments.images):
        in_fresh_process(one_run, photos, count, arguments.device, arguments.workers)


if __name__ == "__main__":
    main()
