"""The command line on long sound, a long table, and two 24-megapixel colour photographs."""

from __future__ import annotations

import json
import subprocess
import sys
import time
from argparse import Namespace
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import soundfile
import torch
from common import header, parse, random_photos, row
from PIL import Image

import torchfca
from torchfca._io import demo_data as samples

MIXING = torch.tensor([[0.7, 0.3], [0.35, 0.65]], dtype=torch.float64)
COMMAND = (
    "import sys, common, torchfca._cli as cli; "
    "assert not cli.main(sys.argv[1:]); print(common.peak_megabytes())"
)


def run_command(*words: object) -> tuple[float, int]:
    """Its seconds and its peak megabytes, in a fresh process."""
    start = time.perf_counter()
    command = [sys.executable, "-c", COMMAND, *map(str, words)]
    printed = subprocess.check_output(command, cwd=Path(__file__).parent)
    return time.perf_counter() - start, int(printed.split()[-1])


def write_sound(arguments: Namespace, folder: Path) -> list[Path]:
    with soundfile.SoundFile(folder / "hour.wav", "w", 48_000, 2) as file:
        for _ in range(60):
            file.write((MIXING @ samples.voices(2, 60 * 48_000, arguments.generator)).T / 12)
    return [folder / "hour.wav"]


def write_room(arguments: Namespace, folder: Path) -> list[Path]:
    voices = samples.voices(2, 60 * 48_000, arguments.generator)
    minute = samples.room(voices, 2, arguments.generator, echo=9600).sum(0)
    soundfile.write(
        folder / "room.wav", (0.5 * minute / minute.abs().max()).repeat(1, 10).T, 48_000
    )
    return [folder / "room.wav"]


def write_podcast(arguments: Namespace, folder: Path) -> list[Path]:
    """Four close microphones, each on a recorder that starts a minute after the last."""
    paths = [folder / f"microphone_{number}.wav" for number in range(4)]
    with ExitStack() as stack:
        files = [stack.enter_context(soundfile.SoundFile(path, "w", 48_000, 1)) for path in paths]
        for minute in range(60):
            voices = samples.voices(4, 60 * 48_000, arguments.generator).float()
            same_room = torch.Generator().manual_seed(0)
            tracks = samples.conversation(voices, 5 * 48_000, same_room, echo=9600).sum(0)
            for file, track in zip(files[: minute + 1], tracks, strict=False):
                file.write(0.03 * track)
    return paths


def write_table(arguments: Namespace, folder: Path, rows: int) -> list[Path]:
    signals = MIXING @ samples.voices(2, rows, arguments.generator)
    columns = torch.cat([torch.arange(rows, dtype=torch.float64)[None] / 1000, signals])
    np.savetxt(folder / "table.csv", columns.T, "%.5f", ",", header="time,a,b")
    return [folder / "table.csv"]


def write_photos(arguments: Namespace, folder: Path) -> list[Path]:
    """Each plane of each source is a mosaic of 300×300 photographs."""
    pieces = random_photos(arguments, 48)[:, :300, :300].float()
    chosen = torch.randint(24, (2, 3, 14, 20), generator=arguments.generator)
    chosen[1] += 24  # the sources share no photograph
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
        ("ten minutes of 48 kHz stereo from a room", write_room),
        ("an hour of four close microphones at 48 kHz", write_podcast),
        ("a CSV of 4000 rows, for the start-up", partial(write_table, rows=4000)),
        ("a CSV of a million rows, 27 MB", partial(write_table, rows=1_000_000)),
        ("two 24-megapixel colour PNGs", write_photos),
    ):
        with TemporaryDirectory() as folder:
            out = Path(folder, "out")
            files = write(arguments, Path(folder))
            elapsed, megabytes = run_command(
                "separate", *files, "--out", out, "--device", arguments.device
            )
            estimate = json.loads((out / "report.json").read_text())["mixing"]
        row(
            name,
            elapsed,
            megabytes,
            float(torchfca.unmixing_error(MIXING, estimate)) if estimate else "",
        )


if __name__ == "__main__":
    main()
