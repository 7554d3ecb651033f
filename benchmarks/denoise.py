"""`denoise`: its gains on blends, beside non-local means; and its time and memory by size."""

from __future__ import annotations

import time
from argparse import Namespace
from functools import partial

import numpy as np
import torch
from common import header, in_fresh_process, parse, peak_megabytes, random_photos, row, seconds
from skimage.restoration import denoise_nl_means
from torch import Tensor

import torchfca
from torchfca._imaging.degradation import Recorder

BLEND = torch.tensor([[0.7, 0.3], [0.35, 0.65]], dtype=torch.float64)
SIDE = 256


def snr(true: Tensor, found: Tensor) -> float:
    """The mean over the sources, in dB, with no allowance for scale or mean."""
    ratios = true.var((1, 2)) / (found.cpu() - true).square().mean((1, 2))
    return float(10 * ratios.log10().mean())


def non_local_means(outputs: Tensor, levels: Tensor) -> Tensor:
    pairs = zip(outputs.numpy(), levels.tolist(), strict=True)
    cleaned = [denoise_nl_means(y, 5, 6, h=0.6 * level, sigma=level) for y, level in pairs]
    return torch.from_numpy(np.stack(cleaned))


def grey_levels(arguments: Namespace) -> Tensor:
    """Two photographs from 0 to 255, off the grid of their own JPEG blocks."""
    photos = random_photos(arguments, 2)[:, 3 : 3 + SIDE, 5 : 5 + SIDE]
    low, high = photos.amin((1, 2), keepdim=True), photos.amax((1, 2), keepdim=True)
    return 255 * (photos - low) / (high - low)


def gains(arguments: Namespace) -> None:
    generator = np.random.default_rng(arguments.seed)
    cameras = {
        "8-bit": partial(Recorder(0.5).save, generator=generator),
        "noise of 2 grey levels": partial(Recorder(2).save, generator=generator),
        "noise of 5": partial(Recorder(5).save, generator=generator),
        "shot noise": lambda light: torch.poisson(8 * light, arguments.generator) / 8,
        "JPEG 90": partial(Recorder(0.5, 90).save, generator=generator),
    }
    pairs = [grey_levels(arguments) for _ in range(arguments.trials)]
    header("saved as", "inverse", "non-local means", "`denoise`", "least gain", "time / peer")
    for name, camera in cameras.items():
        results = []
        for sources in pairs:
            z = camera(torch.tensordot(BLEND, sources, 1))
            plain = torch.tensordot(BLEND.inverse(), z, 1)
            peer = partial(non_local_means, plain, (plain - sources).std((1, 2)))
            ours = partial(torchfca.denoise, z.float().to(arguments.device), BLEND)
            peer_time, our_time = seconds(peer, ours, repeats=1)
            results.append(
                [*(snr(sources, y) for y in (plain, peer(), ours())), our_time / peer_time]
            )
        table = np.array(results)
        least_gain = (table[:, 2] - table[:, 0]).min()
        row(name, *table[:, :3].mean(0).tolist(), float(least_gain), float(np.median(table[:, 3])))


def one_size(height: int, width: int, device: torch.device) -> None:
    z = torch.randn(2, height, width, device=device).cumsum_(2)
    start = time.perf_counter()
    float(torchfca.denoise(z, BLEND)[0, 0, 0])
    taken = time.perf_counter() - start
    row(f"{height}×{width}", taken, 1e6 * taken / (height * width), peak_megabytes())


def sizes(arguments: Namespace) -> None:
    header("two images of", "s", "s per megapixel", "peak MB of the process")
    for height, width in ((1000, 1500), (2000, 3000), (4000, 6000)):
        in_fresh_process(one_size, height, width, arguments.device)


def main() -> None:
    arguments = parse(__doc__, trials=20)
    gains(arguments)
    sizes(arguments)


if __name__ == "__main__":
    main()
