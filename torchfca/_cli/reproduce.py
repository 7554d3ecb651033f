"""`torchfca reproduce`: reruns the paper's experiments."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path

from .._io.atomic import Output, signed_files
from ..errors import InputError
from ..evaluation._experiments.runner import EXPERIMENTS, Setup, reproduce


def run(arguments: Namespace) -> None:
    names = list(EXPERIMENTS) if arguments.name == "all" else [arguments.name]
    if arguments.name == "all" and arguments.files:
        raise InputError("`all` takes no files; name one experiment to run it on yours")
    setup = Setup(arguments.files, arguments.trials, arguments.size, arguments.seed)
    out = arguments.out or Path("runs", arguments.name)
    outputs = [f"{name}.{suffix}" for name in names for suffix in ("png", "json")]
    with Output(
        out, arguments.force, outputs, signed_files(out, outputs), arguments.files
    ).staged() as folder:
        for name in names:
            print(reproduce(name, setup, folder), flush=True)
    print(f"figures in {out}")
