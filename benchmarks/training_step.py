"""One training step of the layer (forward, loss, backward), beside its baselines."""

from __future__ import annotations

from argparse import Namespace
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
    wide_layer(arguments)
    recommended_layer(arguments)


def saved_megabytes(work: Callable[[], object]) -> float:
    """The memory of the tensors that a step keeps for its backward pass."""
    sizes: dict[int, int] = {}

    def note(saved: Tensor) -> Tensor:
        storage = saved.untyped_storage()
        sizes[storage.data_ptr()] = storage.nbytes()
        return saved.detach()

    with torch.autograd.graph.saved_tensors_hooks(note, lambda saved: saved):
        work()
    return sum(sizes.values()) / 2**20


def recommended_layer(arguments: Namespace) -> None:
    header(
        "input", "`for_images`, ms", "patch entropy, ms", "`for_images`, MB", "patch entropy, MB"
    )
    for shape in ((8, 2, 32, 32), (8, 2, 128, 128), (32, 2, 3, 128, 128), (8, 8, 128, 128)):
        x = torch.rand(shape, generator=arguments.generator).to(arguments.device)
        layers = (
            torchfca.FCA.for_images(shape[1]),
            torchfca.FCA(shape[1], contrast="entropy", embedding="patches", orthogonal=False),
        )
        works = [partial(step, layer.to(x.device), layer.loss, x) for layer in layers]
        milliseconds = (1e3 * each for each in seconds(*works, repeats=arguments.repeats))
        row(" × ".join(map(str, shape)), *milliseconds, *map(saved_megabytes, works))


def wide_layer(arguments: Namespace) -> None:
    x = torch.randn(32, 256, 14, 14, generator=arguments.generator).to(arguments.device)
    norm, layer = nn.BatchNorm2d(256).to(x.device), torchfca.FCA(256, device=x.device)
    works = [partial(step, module, torch.sum, x) for module in (norm, layer)]
    normed, trained = seconds(*works, repeats=arguments.repeats)
    with torch.no_grad():
        works = [partial(module, x) for module in (layer.freeze(), layer.eval())]
        frozen, inferred = seconds(*works, repeats=arguments.repeats)
    header("32 × 256 × 14 × 14", "ms", "baseline", "ms", "ratio")
    row("forward and backward", 1e3 * trained, "`BatchNorm2d`", 1e3 * normed, trained / normed)
    row("`eval()`", 1e3 * inferred, "frozen", 1e3 * frozen, inferred / frozen)


if __name__ == "__main__":
    main()
