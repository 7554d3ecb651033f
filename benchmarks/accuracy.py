"""`separate` beside FastICA and Picard: error, time, and how true the error estimate is."""

from __future__ import annotations

import statistics
from argparse import Namespace
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import soundfile
import torch
from common import Run, header, mixed, parse, race, random_photos, row
from torch import Tensor

import torchfca
from torchfca._io import demo_data as samples
from torchfca.evaluation._methods import estimator

PEERS = ("fastica", "picard", "picard-differences")
PEERS_FOR_IMAGES = ("fastica-binned", "picard-binned")
Case = tuple[Tensor, Tensor]


def random_voices(arguments: Namespace, count: int, length: int = 40_000) -> Tensor:
    """With --speech, each source joins random clips, and no two share one."""
    if arguments.speech is None:
        return samples.voices(count, length, arguments.generator)
    paths = sorted(Path(arguments.speech).rglob("*.wav"))
    order = iter(torch.randperm(len(paths), generator=arguments.generator).tolist())
    voices = []
    for _ in range(count):
        clips: list[Tensor] = []
        while sum(map(len, clips)) < length:
            clips.append(
                torch.from_numpy(soundfile.read(paths[next(order)], always_2d=True)[0][:, 0])
            )
        voices.append(torch.cat(clips)[:length])
    return samples.standardized(voices)


def workloads(arguments: Namespace) -> dict[str, Callable[[], Case]]:
    generator = arguments.generator

    def spoiled(sources: Tensor, bits: int = 0, noise: float = 0.0) -> Case:
        mixing, z = mixed(arguments, sources)
        z += noise * z.std() * samples.gaussian(*z.shape, generator=generator)
        step = (z.max() - z.min()) / (2**bits - 1)
        return mixing, (z / step).round() * step if bits else z

    def independent_entries() -> Tensor:
        uniform = torch.rand(3, 200, 200, generator=generator)
        return samples.standardized([uniform[0], uniform[1].log(), uniform[2].logit(1e-7)])

    return {
        "2 photos": lambda: spoiled(random_photos(arguments, 2)),
        "2 photos, 8-bit": lambda: spoiled(random_photos(arguments, 2), bits=8),
        "2 photos, 2% noise": lambda: spoiled(random_photos(arguments, 2), noise=0.02),
        "2 photos, 64×64": lambda: spoiled(
            samples.standardized(list(random_photos(arguments, 2)[:, 99:163, 99:163]))
        ),
        "8 photos": lambda: spoiled(random_photos(arguments, 8)),
        "2 voices": lambda: spoiled(random_voices(arguments, 2), bits=16),
        "2 voices, 2% noise": lambda: spoiled(random_voices(arguments, 2), noise=0.02),
        "4 voices": lambda: spoiled(random_voices(arguments, 4), bits=16),
        "3 free matrices": lambda: spoiled(samples.free_matrices(3, 200, 300, generator)),
        "3 independent-entry": lambda: spoiled(independent_entries()),
    }


def score(runs: Sequence[Run], cases: list[Case]) -> tuple[Tensor, str]:
    """One method's errors, and its cell of the table."""
    pairs = zip(cases, runs, strict=True)
    errors = torch.stack([torchfca.unmixing_error(a, run.value.cpu()) for (a, _), run in pairs])
    milliseconds = 1e3 * statistics.median(run.seconds for run in runs)
    return errors, f"{errors.quantile(0.5):.1e}, {milliseconds:.0f} ms"


def main() -> None:
    arguments = parse(__doc__, trials=30, speech=None, only=None)
    header("data", "separate", "our worst error", "estimate within 5×", *PEERS, *PEERS_FOR_IMAGES)
    for name, draw in workloads(arguments).items():
        if str(arguments.only or "") not in name:
            continue
        trials = max(arguments.trials // 5, 1) if name.startswith("8") else arguments.trials
        cases = [(mixing, z.to(arguments.device)) for mixing, z in (draw() for _ in range(trials))]
        more = PEERS_FOR_IMAGES if cases[0][1].ndim == 3 else ()
        methods = [estimator(each) for each in ("separate", *PEERS, *more)]
        races = [race(*(partial(method, z) for method in methods)) for _, z in cases]
        (errors, ours), *peers = (score(runs, cases) for runs in zip(*races, strict=True))
        ratios = torch.tensor([torchfca.separate(z).error_estimate for _, z in cases]) / errors
        within = ((ratios > 0.2) & (ratios < 5)).double().mean()
        theirs = [cell for _, cell in peers]
        row(name, ours, f"{errors.max():.1e}", f"{within:.0%}", *theirs)


if __name__ == "__main__":
    main()
