"""Free entropy on patch matrices: trained by the shipped config, on blends, and on large images."""

from __future__ import annotations

import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from common import header, parse, peak_megabytes, random_photos, row

import torchfca
from torchfca._imaging.degradation import Recorder
from torchfca._io.config import load_config
from torchfca._runs.config import TrainConfig
from torchfca._runs.run import train
from torchfca.embeddings import Patches
from torchfca.errors import InputError

CONFIG = Path(__file__).parent.parent / "configs/patches.yaml"
BLEND = torch.tensor([[0.7, 0.3], [0.35, 0.65]], dtype=torch.float64)
SAVED_AS = {
    "8-bit": Recorder(0.5),
    "noise 2": Recorder(2),
    "noise 5": Recorder(5),
    "JPEG 90": Recorder(0.5, 90),
}


def large_image(arguments: Namespace) -> None:
    tiles = random_photos(arguments, 2).float()
    down, across = 4000 // tiles.shape[1] + 1, 6000 // tiles.shape[2] + 1
    z = torch.tensordot(BLEND.float(), tiles, 1).repeat(1, down, across)[:, :4000, :6000]
    z = z.contiguous().to(arguments.device)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak memory to the current one.
    before, start = peak_megabytes(), time.perf_counter()
    result = torchfca.factorize(z, "entropy", embedding="patches", solver="unconstrained")
    seconds, error = time.perf_counter() - start, torchfca.unmixing_error(BLEND, result.mixing)
    header("input", "error", "s", "MB beyond the input", "MB of the result")
    row("2×4000×6000", float(error), seconds, peak_megabytes() - before, z.nbytes >> 20)


def blends(arguments: Namespace) -> None:
    header(
        "blends saved as", "downsample=1", "downsample=2", "downsample=3", "for_images", "separate"
    )
    pairs = [random_photos(arguments, 2) for _ in range(arguments.trials)]
    generator = np.random.default_rng(arguments.seed)
    for name, recorder in SAVED_AS.items():
        errors = []
        for pair in pairs:
            z = recorder.record(torch.tensordot(BLEND, pair, 1), generator).to(arguments.device)
            options = [{"embedding": Patches(downsample=factor)} for factor in (1, 2, 3)]
            results = [
                torchfca.factorize(z, "entropy", solver="unconstrained", **o) for o in options
            ]
            layer = torchfca.FCA.for_images(2, device=z.device, dtype=z.dtype)
            results += [layer.initialize(z[None]), torchfca.separate(z)]
            errors.append([float(torchfca.unmixing_error(BLEND, each.mixing)) for each in results])
        row(name, *map(float, np.median(errors, 0)))


def training(arguments: Namespace) -> None:
    header("trained on", "pairs", "median error", "worst error", "median s")
    errors, seconds = [], []
    for seed in range(arguments.trials):
        overrides = ["data.synthetic=null", f"data.pair_from={arguments.photos}", "data.noise=0.5"]
        overrides += [f"seed={seed}", f"device={arguments.device}"]
        with tempfile.TemporaryDirectory() as out:
            start = time.perf_counter()
            try:
                trainer = train(
                    load_config(TrainConfig, CONFIG, overrides), Path(out), False, False
                )
            except InputError:  # The pair is smaller than a crop, or one image is blank.
                continue
        seconds.append(time.perf_counter() - start)
        errors.append(trainer.history[-1]["error"])
    row(
        "8-bit mixtures",
        len(errors),
        float(np.median(errors)),
        max(errors),
        float(np.median(seconds)),
    )


def main() -> None:
    arguments = parse(__doc__, trials=30)
    large_image(arguments)
    blends(arguments)
    if arguments.photos:
        training(arguments)


if __name__ == "__main__":
    main()
