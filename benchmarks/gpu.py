"""Times the layers and `separate` on a card: eagerly, compiled, and replayed from a CUDA graph.

    python benchmarks/gpu.py                                  # 64 colour pairs of 224×224
    python benchmarks/gpu.py --batch 2 --size 32 --problems 2 --repeats 1 --modes eager   # on a CPU

Each row is what a layer in front of a network adds to a step, on blends of scikit-image's
photographs: its forward pass, and for an FCA also its loss and gradient. Beside them is a training
step of ResNet-18 under bfloat16 on the same pictures. Each row has its own process, so that they
compile at the same time; they are then timed one after another.
"""

from __future__ import annotations

import os
import statistics
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import torch
from common import header, row
from skimage import data
from torch import Tensor, nn
from torchvision.models import resnet18
from torchvision.transforms.v2 import RandomResizedCrop

from torchfca import FCA, separate
from torchfca._core.devices import resolve_device
from torchfca._separation.screening import screened_fit
from torchfca.nn import Denoise, InstanceFCA, RandomMixing

RESNET = "ResNet-18, training step"
MODULES: dict[str, Callable[[], nn.Module]] = {
    RESNET: resnet18,
    "RandomMixing, JPEG": lambda: RandomMixing("blend", noise=2, jpeg=90),
    "FCA": lambda: FCA(2),
    "FCA.for_images": lambda: FCA.for_images(2),
    "InstanceFCA": lambda: InstanceFCA(2),
    "Denoise": Denoise,
    "InstanceFCA, denoise=True": lambda: InstanceFCA(2, denoise=True),
}
MODES = ("eager", "graph", "compiled", "compiled+graph")
Work = Callable[[], object]


def photographs(count: int, size: int, device: torch.device) -> Tensor:
    """Pairs (count, 2, 3, size, size) of random crops from two different photographs."""
    whole = [data.astronaut(), data.coffee(), data.chelsea(), data.immunohistochemistry()]
    photos = [torch.from_numpy(each).movedim(2, 0).to(device) / 255 for each in whole]
    crop = RandomResizedCrop(size, scale=(0.4, 1))
    chosen = torch.cat([torch.randperm(len(photos))[:2] for _ in range(count)])
    return torch.stack([crop(photos[index]) for index in chosen]).unflatten(0, (count, 2))


def work_of(name: str, is_compiled: bool, arguments: Namespace) -> Work:
    sources = photographs(arguments.batch, arguments.size, arguments.device)
    x, mixing = RandomMixing("blend", noise=2)(sources)
    module: Any = MODULES[name]().to(arguments.device)
    prepared = torch.compile if is_compiled else lambda function: function
    if name == RESNET:
        return network_step(module, prepared(module), x.flatten(0, 1))
    if isinstance(module, FCA):
        module.initialize(x).train()
        loss = prepared(lambda x: module.loss(module(x)))
        return lambda: torch.autograd.grad(loss(x), list(module.parameters()))
    forward = prepared(module)
    inputs = {RandomMixing: [sources], Denoise: [x, mixing]}.get(type(module), [x])
    return lambda: forward(*inputs)


def network_step(network: nn.Module, forward: Callable[[Tensor], Tensor], x: Tensor) -> Work:
    network.to(memory_format=torch.channels_last)
    x, labels = x.contiguous(memory_format=torch.channels_last), x.new_zeros(len(x)).long()
    optimizer = torch.optim.SGD(network.parameters(), 1e-3, momentum=0.9)

    def step() -> None:
        optimizer.zero_grad()
        with torch.autocast(x.device.type, torch.bfloat16, x.is_cuda, cache_enabled=False):
            loss = nn.functional.cross_entropy(forward(x), labels)
        loss.backward()
        optimizer.step()

    return step


def captured(work: Work) -> Work:
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        work()
    with torch.cuda.graph(graph, stream=stream):
        work()
    return graph.replay


def milliseconds(work: Work, arguments: Namespace) -> float:
    """The median over the repeats, after two calls that warm up."""
    times = []
    for _ in range(arguments.repeats + 2):
        start = time.perf_counter()
        work()
        if arguments.device.type == "cuda":
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return 1e3 * statistics.median(times[2:])


def measure(name: str, arguments: Namespace, ready: Any, turn: Any) -> list[float]:
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    torch.backends.cudnn.benchmark = True
    try:
        kinds = {"compiled" in mode for mode in arguments.modes}
        works = {is_compiled: work_of(name, is_compiled, arguments) for is_compiled in kinds}
        for work in works.values():
            work()
    finally:
        ready.wait()
    with turn:
        chosen = ((works["compiled" in mode], "graph" in mode) for mode in arguments.modes)
        return [
            milliseconds(captured(work) if in_graph else work, arguments)
            for work, in_graph in chosen
        ]


def layer_table(arguments: Namespace) -> None:
    context = get_context("forkserver")
    context.set_forkserver_preload(["torchvision.models", "torchfca.nn"])
    with context.Manager() as manager, ProcessPoolExecutor(len(MODULES), context) as pool:
        shared = manager.Barrier(len(MODULES)), manager.Lock()
        futures = {name: pool.submit(measure, name, arguments, *shared) for name in MODULES}
        times = {name: future.result() for name, future in futures.items()}
    header("ms (share of ResNet-18's step)", *arguments.modes)
    for name, own in times.items():
        row(name, *(f"{a:.2f} ({a / b:.0%})" for a, b in zip(own, times[RESNET], strict=True)))


def separate_table(arguments: Namespace) -> None:
    """`separate` reads its verdicts from the device, so it runs only eagerly."""
    side = arguments.size * 8 // 7
    sources = photographs(arguments.problems, side, arguments.device).mean(2)
    z, _ = RandomMixing("blend", noise=2)(0.05 + 0.9 * sources)
    arguments = Namespace(**vars(arguments) | {"repeats": min(arguments.repeats, 3)})
    header(f"{len(z)} grey pairs of {side}×{side}", "pairs a second")
    clear = z[screened_fit(z).is_clear]
    for name, function, x in [
        ("separate", partial(separate, batched=True), z),
        (
            f"separate, on the {len(clear)} that pass its screening",
            partial(separate, batched=True),
            clear,
        ),
        ("InstanceFCA.unmix", InstanceFCA(2).unmix, z),
    ]:
        if len(x):
            row(name, f"{1e3 * len(x) / milliseconds(partial(function, x), arguments):,.0f}")


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="auto", type=resolve_device)
    for name, default in {"batch": 64, "size": 224, "problems": 1024, "repeats": 20}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--modes", nargs="+", choices=MODES, default=MODES)
    arguments = parser.parse_args()
    has_card = arguments.device.type == "cuda"
    arguments.modes = [mode for mode in arguments.modes if has_card or "graph" not in mode]
    card = torch.cuda.get_device_name(arguments.device) if has_card else f"{os.cpu_count()} cores"
    print(f"{card}, torch {torch.__version__}")
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    separate_table(arguments)
    layer_table(arguments)


if __name__ == "__main__":
    main()
