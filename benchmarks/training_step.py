"""One training step of the layer (forward, loss, backward), beside its yardsticks."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from common import header, parse, row, seconds
from torch import Tensor, nn

import torchfca


def plain_entropy(y: Tensor) -> Tensor:
    """The paper's formula for square matrices, left wholly to autograd."""
    values = torch.linalg.svdvals(y).square()
    i, j = torch.triu_indices(y.shape[-1], y.shape[-1], 1, device=y.device)
    return (values[..., i] - values[..., j]).abs().log().mean() / 4


def step(module: nn.Module, loss: Callable[[Tensor], Tensor], x: Tensor) -> None:
    loss(module(x.detach().requires_grad_())).backward()


def main() -> None:
    arguments = parse(__doc__, repeats=50)
    header(
        "B × p × N × M",
        "conv + norm, ms",
        "kurtosis, ms",
        "ratio",
        "svdvals, ms",
        "entropy, ms",
        "ratio",
    )
    for shape in ((32, 16, 32, 32), (1, 2, 512, 512)):
        x = torch.randn(shape, generator=arguments.generator).to(arguments.device)
        channels = shape[1]
        block = nn.Sequential(nn.Conv2d(channels, channels, 3, padding=1), nn.BatchNorm2d(channels))
        kurtosis, entropy = (
            torchfca.FCA(channels, contrast=name) for name in ("kurtosis", "entropy")
        )
        steps = (
            (block, lambda y: y.square().mean()),
            (kurtosis, kurtosis.loss),
            (entropy, plain_entropy),
            (entropy, entropy.loss),
        )
        works = [partial(step, module.to(x.device), loss, x) for module, loss in steps]
        conv, quartic, plain, ours = (1e3 * t for t in seconds(*works, repeats=arguments.repeats))
        row(" × ".join(map(str, shape)), conv, quartic, quartic / conv, plain, ours, ours / plain)


if __name__ == "__main__":
    main()
