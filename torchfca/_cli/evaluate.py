"""`torchfca evaluate`: compares methods on random pairs of images."""

from __future__ import annotations

import sys
from argparse import Namespace
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Literal

from .._core.devices import barrier, process_group, rank, resolve_device
from .._io.config import Number, load_config
from ..errors import InputError
from ..evaluation import ImagePairs, evaluate
from ..evaluation._images import ImageDirectory, download_caltech256
from ..evaluation._run import load_run
from ..nn._random_mixing import MixingKind
from .arguments import say


@dataclass(frozen=True)
class EvaluationConfig:
    pairs: int | Literal["all"] = 1000
    methods: list[str] | dict[str, str] | None = None
    seed: int = 0
    device: str = "auto"
    workers: int = 0
    noise: Number = 0.0
    jpeg: int | None = None
    layer: str | None = None
    held_out: bool = False
    mixing: MixingKind = "rotation"
    n_sources: int = 2
    color: bool = False
    size: int | None = None
    baseline: str | None = None
    batch_size: int | None = None


def run(arguments: Namespace) -> None:
    config = load_config(EvaluationConfig, arguments.config)
    flags = {field.name: getattr(arguments, field.name) for field in fields(config)}
    config = replace(config, **{name: value for name, value in flags.items() if value is not None})
    _allow_imports_from_the_working_folder(config)
    with process_group(resolve_device(config.device)):
        if arguments.download and rank() == 0:
            download_caltech256(arguments.root)
        barrier()
        trained_on: frozenset[str] = frozenset()
        if config.held_out:
            if config.layer is None:
                raise InputError("--held-out needs a trained run; name its folder with --layer")
            trained_on = load_run(Path(config.layer)).trained_on
        images = ImageDirectory(arguments.root, arguments.out, trained_on)
        pairs = ImagePairs(
            images,
            config.pairs,
            seed=config.seed,
            noise=config.noise,
            jpeg=config.jpeg,
            mixing=config.mixing,
            n_sources=config.n_sources,
            color=config.color,
            size=config.size,
        )
        summary = evaluate(
            pairs,
            arguments.out,
            methods=config.methods,
            device=config.device,
            workers=config.workers,
            layer=config.layer,
            baseline=config.baseline,
            batch_size=config.batch_size,
        )
    if summary is None:
        return
    table = arguments.out / "pairs.csv"
    if not summary["evaluated"]:
        raise InputError(f"no pair could be used; {table} says why")
    if summary["passed_over"]:
        say("note", f"passed over {summary['passed_over']} file(s) of no image type")
    if summary["skipped"]:
        say("warning", f"skipped {summary['skipped']} pair(s); {table} says why")
    for name, scores in summary["methods"].items():
        if scores["crashes"]:
            outcome = (
                f"{name} gave no result on {scores['crashes']} pair(s), which count as failures"
            )
            say("warning", f"{outcome}; the first cause: {scores['first_crash']}")
    print(f"{'method':20} {'median error':>12} {'above 0.1':>10} {'seconds':>8} {'SNR, dB':>8}")
    for name, scores in summary["methods"].items():
        snr = "-" if scores["median_snr"] is None else f"{scores['median_snr']:.1f}"
        print(
            f"{name:20} {scores['median']:12.2e} {scores['failure_rate']:10.1%} "
            f"{scores['median_seconds']:8.3f} {snr:>8}"
        )
    print(f"{summary['evaluated']} pairs; results in {arguments.out}")


def _allow_imports_from_the_working_folder(config: EvaluationConfig) -> None:
    """Python does not look there when it runs an installed command."""
    methods = config.methods.values() if isinstance(config.methods, dict) else config.methods
    if any(":" in str(method) for method in methods or ()) and str(Path.cwd()) not in sys.path:
        sys.path.insert(0, str(Path.cwd()))
