"""`--two-sided` on a synthetic colour A4 page at 300 dpi: time, memory and the show-through left.

With `--picture FILE`, it also draws a detail of both sides, before and after.
"""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import header, parse, row
from large_files import run_command
from PIL import Image

from torchfca._io import demo_data as samples

HEIGHT, WIDTH, LETTER_SIZE = 3508, 2480, 42
PAPER_TINT = np.array([1.0, 0.98, 0.93], np.float32)
DETAIL = np.s_[700:900, 900:1300]


def main() -> None:
    arguments = parse(__doc__, picture=None)
    printed = (samples.printed_page(HEIGHT, WIDTH, LETTER_SIZE, arguments.generator) for _ in "ab")
    sheet = samples.scanned(*printed, leak=0.2, degrees=0.6, generator=arguments.generator)
    scans, true = (255 * x.numpy()[..., None] * PAPER_TINT for x in sheet)
    with TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.png") for name in ("front", "back")]
        for scan, path in zip(scans, paths, strict=True):
            Image.fromarray(scan.round().astype(np.uint8)).save(path, compress_level=1)
        out = Path(folder, "out")
        elapsed, megabytes = run_command("separate", *paths, "--two-sided", "--out", out)
        sides = np.stack([np.array(Image.open(out / f"source_{n}.png")) for n in (1, 2)])

    shows_through = (true > 0.99 * true.max((1, 2), keepdims=True)) & (true - scans > 10)
    left = np.abs(true - sides)[shows_through].mean() / (true - scans)[shows_through].mean()
    header("input", "s", "peak MB", "show-through left, with the noise")
    row("a colour A4 page at 300 dpi", elapsed, megabytes, float(left))
    if arguments.picture:
        frame = ((3, 3), (3, 3), (0, 0))
        rows = [
            np.hstack([np.pad(side[DETAIL], frame) for side in both])
            for both in (scans.round(), sides)
        ]
        Image.fromarray(np.vstack(rows).astype(np.uint8)).quantize(32).save(arguments.picture)


if __name__ == "__main__":
    main()
