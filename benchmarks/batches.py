"""The errors and the times of the batched engine, beside ICA on binned gradients."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from functools import partial

import torch
from common import header, parse, row, seconds
from torch import Tensor

from torchfca import separate, unmixing_error
from torchfca._io import demo_data as samples
from torchfca.evaluation import ImagePairs
from torchfca.evaluation._methods import estimator
from torchfca.nn import InstanceFCA

CASES: dict[str, dict[str, int]] = {
    "256×256": {"size": 256},
    "64×64": {"size": 64},
    "256×256, colour": {"size": 256, "color": True},
    "256×256, 8 sources": {"size": 256, "n_sources": 8},
}


def one_by_one(name: str, batch: Tensor) -> Tensor:
    return torch.stack(list(map(estimator(name), batch)))


METHODS: dict[str, Callable[[Tensor], Tensor]] = {
    "`InstanceFCA`": lambda x: InstanceFCA(x.shape[1]).unmix(x.float()).mixing,
    "`separate`, batched": lambda x: separate(x.float(), batched=True).mixing,
    "`separate`, one by one": lambda x: one_by_one("separate", x.float()),
    "Picard, binned": partial(one_by_one, "picard-binned"),
    "FastICA, binned": partial(one_by_one, "fastica-binned"),
}


def cells(arguments: Namespace, options: dict[str, int]) -> list[str]:
    photos = arguments.photos or samples.photo_paths()[0].parent
    pairs = ImagePairs(
        photos, arguments.batch, seed=arguments.seed, mixing="blend", noise=2, **options
    )
    usable = [pair for pair in pairs if pair.mixtures is not None]
    mixing = torch.stack([pair.mixing for pair in usable])
    x = torch.stack([pair.mixtures for pair in usable]).to(arguments.device)
    works = [partial(method, x) for method in METHODS.values()]
    errors = [unmixing_error(mixing, work()).median() for work in works]
    times = seconds(*works, repeats=1)
    return [f"{a:.2g}, {1e3 * b / len(x):.2g} ms" for a, b in zip(errors, times, strict=True)]


def main() -> None:
    arguments = parse(__doc__, batch=32)
    header("Blends", *METHODS)
    for name, options in CASES.items():
        row(name, *cells(arguments, options))


if __name__ == "__main__":
    main()
