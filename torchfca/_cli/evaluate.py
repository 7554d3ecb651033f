"""`torchfca evaluate`: compares methods on random pairs of images."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import fields, replace
from pathlib import Path

from .._core.devices import barrier, process_group, rank, resolve_device
from .._io.config import load_config
from ..errors import InputError
from ..evaluation import ImagePairs, evaluate
from ..evaluation._images import ImageDirectory, download_caltech256
from ..evaluation._run import EvaluationConfig, load_run
from .arguments import say


def run(arguments: Namespace) -> None:
    config = load_config(EvaluationConfig, arguments.config)
    flags = {field.name: getattr(arguments, field.name) for field in fields(config)}
    config = replace(config, **{name: value for name, value in flags.items() if value is not None})
    with process_group(resolve_device(config.device)):
        if arguments.download and rank() == 0:
            download_caltech256(arguments.root)
        barrier()
        trained_on: frozenset[str] = frozenset()
        if config.held_out:
            if config.layer is None:
                raise InputError("--held-out needs a trained run; name its folder with --layer")
            trained_on = load_run(Path(config.layer)).trained_on
        images = ImageDirectory(arguments.root, arguments.out / "ratios.png", trained_on)
        pairs = ImagePairs(
            images, config.pairs, seed=config.seed, noise=config.noise, jpeg=config.jpeg
        )
        summary = evaluate(
            pairs,
            arguments.out,
            methods=config.methods,
            device=config.device,
            workers=config.workers,
            layer=config.layer,
        )
    if summary is None:
        return
    table = arguments.out / "pairs.csv"
    if not summary["evaluated"]:
        raise InputError(f"no pair could be used; {table} says why")
    if summary["skipped"]:
        say("warning", f"skipped {summary['skipped']} pair(s); {table} says why")
    print(f"{'method':20} {'median error':>12} {'above 0.1':>10} {'seconds':>8}")
    for name, scores in summary["methods"].items():
        print(
            f"{name:20} {scores['median']:12.2e} {scores['failure_rate']:10.1%} "
            f"{scores['median_seconds']:8.3f}"
        )
    print(f"{summary['evaluated']} pairs; results in {arguments.out}")
