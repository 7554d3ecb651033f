"""The command line on an hour of 48 kHz stereo, and on two 24-megapixel colour photographs."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import soundfile
import torch
from common import header, parse, random_photos, row
from PIL import Image

import torchfca
from torchfca._data import samples

MIXING = torch.tensor([[0.7, 0.3], [0.35, 0.65]], dtype=torch.float64)
COMMAND = (
    "import sys, common, torchfca._cli as cli; "
    "assert not cli.main(sys.argv[1:]); print(common.peak_megabytes())"
)


def write_sound(arguments: Namespace, folder: Path) -> list[Path]:
    with soundfile.SoundFile(folder / "hour.wav", "w", 48_000, 2) as file:
        for _ in range(60):
            file.write((MIXING @ samples.voices(2, 60 * 48_000, arguments.generator)).T / 12)
    return [folder / "hour.wav"]


def write_photos(arguments: Namespace, folder: Path) -> list[Path]:
    """Each plane of each source is a mosaic of 300×300 photographs."""
    pieces = random_photos(arguments, 48)[:, :300, :300].float()
    chosen = torch.randint(24, (2, 3, 14, 20), generator=arguments.generator) + torch.tensor(
        [0, 24]
    ).view(2, 1, 1, 1)
    sources = pieces[chosen].permute(0, 2, 4, 3, 5, 1).reshape(2, 4200, 6000, 3)[:, :4000]
    paths = [folder / "a.png", folder / "b.png"]
    for path, weights in zip(paths, MIXING.float(), strict=True):
        pixels = (torch.tensordot(weights, sources, 1) * 25 + 128).round().clamp(0, 255).byte()
        Image.fromarray(pixels.numpy()).save(path, compress_level=1)
    return paths


def main() -> None:
    arguments = parse(__doc__)
    header("input", "s", "peak MB", "error")
    for name, write in (
        ("an hour of 48 kHz stereo WAV", write_sound),
        ("two 24-megapixel colour PNGs", write_photos),
    ):
        with TemporaryDirectory() as folder:
            out = Path(folder, "out")
            command = [
                "separate",
                *write(arguments, Path(folder)),
                "--out",
                out,
                "--device",
                str(arguments.device),
            ]
            start = time.perf_counter()
            printed = subprocess.check_output(
                [sys.executable, "-c", COMMAND, *command], cwd=Path(__file__).parent
            )
            elapsed = time.perf_counter() - start
            estimate = json.loads((out / "report.json").read_text())["mixing"]
        row(
            name,
            elapsed,
            int(printed.split()[-1]),
            float(torchfca.unmixing_error(MIXING, estimate)),
        )


if __name__ == "__main__":
    main()
