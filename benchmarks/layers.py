"""The trained `FCA` and `InstanceFCA` beside `separate`: error and time."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable

import torch
from accuracy import Case, workloads
from common import header, parse, row, seconds

import torchfca


def median_error(cases: list[Case], estimates: list[torch.Tensor]) -> float:
    pairs = zip(cases, estimates, strict=True)
    return float(
        torch.stack([torchfca.unmixing_error(a, found) for (a, _), found in pairs]).median()
    )


def compare(name: str, draw: Callable[[], Case], arguments: Namespace) -> None:
    cases = [draw() for _ in range(arguments.trials)]
    common = [slice(min(sides)) for sides in zip(*(z.shape for _, z in cases), strict=True)]
    x = torch.stack([z[tuple(common)] for _, z in cases]).float().to(arguments.device)
    instance = torchfca.nn.InstanceFCA(x.shape[1])

    def trained(z: torch.Tensor) -> torch.Tensor:
        embedding = "stft" if z.ndim == 2 else "differences"
        layer = torchfca.FCA(len(z), embedding=embedding, orthogonal=False, device=z.device)
        torchfca.Trainer(layer, progress=False).fit(z[None])
        return layer.mixing

    def loop() -> list[torch.Tensor]:
        return [torchfca.separate(z).mixing for z in x]

    def step() -> None:
        instance(x.detach().requires_grad_()).abs().mean().backward()

    looped, forward, both = seconds(loop, lambda: instance(x), step, repeats=3)
    estimates = (loop(), [trained(z) for z in x], list(instance.unmix(x).mixing))
    row(name, *(median_error(cases, each) for each in estimates), forward / looped, both / looped)


def main() -> None:
    arguments = parse(__doc__, trials=32, speech=None)
    header("data", "separate", "trained FCA", "InstanceFCA", "its time", "with backward")
    draws = workloads(arguments)
    for name in (
        "2 photos",
        "2 photos, 8-bit",
        "2 photos, 64×64",
        "2 voices, 2% noise",
        "4 voices",
    ):
        compare(name, draws[name], arguments)


if __name__ == "__main__":
    main()
