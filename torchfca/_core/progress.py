"""Progress bars that show only for work that takes a while."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

_Item = TypeVar("_Item")


def progress(
    items: Iterable[_Item], activity: str, total: int | None = None, *, shown: bool = True
) -> Iterable[_Item]:
    bar: Iterable[_Item] = _bar(items, activity, total, shown)
    return bar


@contextmanager
def ticking(activity: str) -> Iterator[Callable[[], object]]:
    """A progress bar for work of unknown length. It yields a function to call at each step."""
    with _bar(None, activity, None, shown=True) as bar:
        yield bar.update


def _bar(items: Iterable[Any] | None, activity: str, total: int | None, shown: bool) -> Any:
    from tqdm import tqdm

    interval = 0.1 if sys.stderr.isatty() else 2.0  # A log file gets fewer updates.
    hidden = {} if shown else {"disable": True}  # Without `disable`, tqdm obeys TQDM_DISABLE=1.
    return tqdm(items, activity, total, leave=False, mininterval=interval, delay=1, **hidden)
