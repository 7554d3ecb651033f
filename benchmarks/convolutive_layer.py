"""`ConvolutiveFCA` beside a loop over `separate_sound` and ILRMA, and a training step's cost.

It needs pyroomacoustics. `--voices` and `--responses` are as in rooms.py.
"""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from common import header, in_fresh_process, parse, peak_megabytes, race, row
from rooms import RATE, estimate, scenes, sdr
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torchfca
from torchfca._io import demo_data as samples

STEP_CLIPS, STEP_SECONDS = 8, 6


def separated(name: str, recordings: np.ndarray, count: int, device: torch.device) -> np.ndarray:
    if name != "ConvolutiveFCA":
        return np.stack([estimate(name, recording, count, device) for recording in recordings])
    layer = torchfca.nn.ConvolutiveFCA(recordings.shape[1], RATE, count)
    with torch.no_grad():
        return layer(torch.from_numpy(recordings).float().to(device)).numpy(force=True)


def compare(arguments: Namespace) -> None:
    names = ("ConvolutiveFCA", "separate_sound", "ilrma")
    header("scene", *names)
    for title, scene_list, noise_level in scenes(arguments):
        images = np.stack(scene_list)
        _, count, microphones, _ = images.shape
        if count > microphones:
            continue
        clean = images.sum(1)
        noise = samples.gaussian(*clean.shape, generator=arguments.generator).numpy()
        recordings = clean + noise_level * noise
        truths = images[:, :, 0]
        before = np.mean(list(map(sdr, truths, recordings[:, [0] * count])))
        cells = []
        # ILRMA needs as many microphones as voices.
        able = names if count == microphones else names[:-1]
        works = (partial(separated, name, recordings, count, arguments.device) for name in able)
        for run in race(*works):
            gain = np.mean(list(map(sdr, truths, run.value))) - before
            cells.append(f"{gain:.1f} dB, {run.seconds / len(images):.2f} s")
        row(title, *cells)


def training_step(has_model: bool, device: torch.device) -> tuple[float, float, int]:
    """The seconds of the forward and the backward pass, and the peak megabytes of the process."""
    generator = torch.Generator().manual_seed(0)
    voices = samples.voices(2, STEP_SECONDS * RATE, generator)
    images = torch.stack([samples.room(voices, 2, generator) for _ in range(STEP_CLIPS)])
    images = images.float().to(device)
    network = nn.Sequential(nn.Conv2d(2, 8, 3, padding=1), nn.SiLU(), nn.Conv2d(8, 2, 3, padding=1))
    layer = torchfca.nn.ConvolutiveFCA(2, RATE, source_model=network if has_model else None)
    start = time.perf_counter()
    outputs = layer.to(device)(images.sum(1).requires_grad_())
    loss = torchfca.nn.UnmixingLoss(n_fft=4096)(outputs, images[:, :, 0])
    loss.item()  # This waits for the device.
    middle = time.perf_counter()
    loss.backward()
    if device.type == "cuda":
        torch.cuda.synchronize()
    memory = torch.cuda.max_memory_allocated() >> 20 if device.type == "cuda" else peak_megabytes()
    return middle - start, time.perf_counter() - middle, memory


class Launches(TorchDispatchMode):
    """Counts the operations that are not views. On a GPU, each launches at least one kernel."""

    count = 0

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        self.count += not operation.is_view
        return operation(*arguments, **(options or {}))


def launches_in_a_step(channels: int, device: torch.device) -> int:
    x = torch.randn(1, channels, 24_000, device=device, requires_grad=True)
    with Launches() as launches:
        torchfca.nn.ConvolutiveFCA(channels, 8000)(x).abs().mean().backward()
    return launches.count


def main() -> None:
    arguments = parse(__doc__, voices=None, responses=None, recordings=None, trials=4)
    header("channels, for 3 s at 8 kHz", "operations in a training step")
    for channels in (2, 4, 8):
        row(channels, launches_in_a_step(channels, arguments.device))
    compare(arguments)
    header(f"{STEP_CLIPS} stereo clips of {STEP_SECONDS} s", "forward, s", "backward, s", "peak MB")
    for title, has_model in (("no source model", False), ("a source model", True)):
        row(title, *in_fresh_process(training_step, has_model, arguments.device))


if __name__ == "__main__":
    main()
