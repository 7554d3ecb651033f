"""torchfca demo"""

from __future__ import annotations

from argparse import Namespace
from itertools import count
from pathlib import Path

from .. import _plotting
from .._data import samples
from .._data.atomic import atomic_folder
from .._metrics import unmixing_error
from .._separation import separate
from .._tensors import mix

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
            _plotting.numbered("mixture", mixtures),
            _plotting.numbered("recovered", result.sources),
        ]
        _plotting.save(_plotting.gallery([rows[0] | rows[1]], summary), folder / _PICTURE)
    print(f"{summary}; see {out / _PICTURE}")


def _unused_folder(force: bool) -> Path:
    folders = (Path("demo" if number == 1 else f"demo-{number}") for number in count(1))
    return next(folder for folder in folders if force or not folder.exists())
