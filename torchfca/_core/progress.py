"""Progress bars that show only for work that takes a while."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import TypeVar

_Item = TypeVar("_Item")


def progress(
    items: Iterable[_Item], activity: str, total: int | None = None, *, shown: bool = True
) -> Iterable[_Item]:
    from tqdm import tqdm

    interval = 0.1 if sys.stderr.isatty() else 2.0  # a log file wants few updates
    return tqdm(
        items, activity, total, leave=False, mininterval=interval, delay=1, disable=not shown
    )
