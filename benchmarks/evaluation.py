"""The time and the memory of `evaluate` itself, with a method that does nothing."""

from __future__ import annotations

import time
from pathlib import Path
from tempfile import TemporaryDirectory

from common import header, in_fresh_process, parse, peak_megabytes, row

from torchfca._io import demo_data as samples
from torchfca.evaluation import ImagePairs, evaluate


def one_run(photos: Path, count: int) -> None:
    with TemporaryDirectory() as out:
        start = time.perf_counter()
        pairs = ImagePairs(photos, count, mixing="blend", noise=2)
        evaluate(pairs, out, methods={"nothing": lambda mixtures: mixtures}, device="cpu")
        row(count, time.perf_counter() - start, peak_megabytes())


def main() -> None:
    photos = parse(__doc__).photos or samples.photo_paths()[0].parent
    header("pairs", "s", "peak MB of the process")
    for count in (250, 1000, 4000):
        in_fresh_process(one_run, photos, count)


if __name__ == "__main__":
    main()
