"""The paper's experiments. Each gives a figure, and our values beside the published ones."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable
from pathlib import Path

from ..._io import plotting
from ..._io.atomic import write_text
from ..._io.versions import stamp
from ...errors import FCAWarning, InputError
from . import images, matrices, signals
from .setup import Outcome, Setup

# name: (the experiment, how many of the user's files it can take)
EXPERIMENTS: dict[str, tuple[Callable[[Setup], Outcome], int]] = {
    "self-adjoint": (matrices.self_adjoint, 0),
    "rectangular": (matrices.rectangular, 0),
    "denoising": (images.denoising, 1),
    "size": (matrices.size, 0),
    "waveforms": (signals.waveforms, 0),
    "speech": (signals.speech, 2),
    "images": (images.pair, 2),
    "sub-matrices": (images.sub_matrices, 2),
    "patches": (images.patches, 1),
}


def reproduce(name: str, setup: Setup, folder: Path) -> str:
    """Writes NAME.png and NAME.json, and returns the table."""
    experiment, wanted = EXPERIMENTS[name]
    if len(setup.files) not in (0, wanted):
        raise InputError(f"the {name} experiment takes {wanted} file(s), not {len(setup.files)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FCAWarning)  # some methods are shown in order to fail
        outcome = experiment(setup)
    plotting.save(outcome.figure, folder / f"{name}.png")
    rows = [row._asdict() for row in outcome.rows]
    settings = {"trials": setup.trials, "size": setup.size, "seed": setup.seed}
    content = stamp("reproduction") | settings | {"data": outcome.data, "rows": rows}
    write_text(folder / f"{name}.json", json.dumps(content, indent=2) + "\n")
    lines = [f"{name}, on {outcome.data}", f"  {'':46} {'ours':>9} {'paper':>9}"]
    for quantity, ours, published in outcome.rows:
        lines.append(
            f"  {quantity:46} {ours:9.3g} {'-' if published is None else f'{published:.3g}':>9}"
        )
    return "\n".join(lines)
