"""torchfca demo"""

from __future__ import annotations

from argparse import Namespace
from itertools import count
from pathlib import Path

from .._core.tensors import mix
from .._data import plotting, samples
from .._data.atomic import atomic_folder
from .._separation import separate
from .._statistics.metrics import unmixing_error

_PICTURE = "demo.png"


def run(arguments: Namespace) -> None:
    out = arguments.out or _unused_folder(arguments.force)
    with atomic_folder(out, arguments.force, [_PICTURE]) as folder:
        photos = samples.photos(2)
        mixing = photos.new_tensor([[0.6, 0.4], [0.35, 0.65]])
        mixtures = (mix(mixing, photos) * 60).round()  # as coarse as an 8-bit file
        result = separate(mixtures)
        error = unmixing_error(mixing, result.mixing)
        summary = f"unmixing error {error:.2g} (estimated {result.error_estimate:.2g})"
        rows = [
            plotting.numbered("mixture", mixtures),
            plotting.numbered("recovered", result.sources),
        ]
        plotting.save(plotting.gallery([rows[0] | rows[1]], summary), folder / _PICTURE)
    print(f"{summary}; see {out / _PICTURE}")


def _unused_folder(force: bool) -> Path:
    folders = (Path("demo" if number == 1 else f"demo-{number}") for number in count(1))
    return next(folder for folder in folders if force or not folder.exists())
