"""`torchfca train`: trains a layer as a config file says."""

from __future__ import annotations

import os
from argparse import Namespace
from pathlib import Path

from .._io.config import load_config
from .._runs.config import DATA_SOURCES, TrainConfig
from .._runs.run import train


def run(arguments: Namespace) -> None:
    config = load_config(TrainConfig, arguments.config, _with_one_data_source(arguments.overrides))
    out = arguments.out or Path(config.out or Path("runs", arguments.config.stem))
    last = train(config, out, arguments.resume, arguments.force, arguments.config).history[-1]
    if os.environ.get("RANK", "0") == "0":
        error = f", unmixing error {last['error']:.2g}" if "error" in last else ""
        if "blind_error" in last:
            error += f" on held-out files, against {last['blind_error']:.2g} with no source model"
        print(f"{last['epoch']} epochs, loss {last['loss']:.5g}{error}; results in {out}")


def _with_one_data_source(overrides: list[str]) -> list[str]:
    """Makes a data source on the command line replace the one in the config file."""
    keys = [f"data.{key}" for key in DATA_SOURCES]
    settings = (override.partition("=") for override in overrides)
    names_data = any(key in keys and value not in ("", "null") for key, _, value in settings)
    cleared = [f"{key}=null" for key in keys] if names_data else []
    return [*cleared, *overrides]
