"""Detects requests that cannot fit in memory, and recognises out-of-memory errors."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path

from ..errors import InputError

_SIGNS = (
    "can't allocate memory",
    "out of memory",
    "bad_alloc",
    "not enough memory",
    "Cannot allocate memory",
)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an error means that memory ran out. On a CPU, torch raises a plain RuntimeError."""
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in _SIGNS)


def check_memory(size: int, what: object) -> None:
    """Refuses a size above the machine's memory, which Linux would grant and later kill us for."""
    limits = []
    with suppress(AttributeError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):  # A container can have a lower limit.
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if limits and size > min(limits):
        raise InputError(
            f"out of memory: {what} needs {size / 1e9:,.1f} GB, but there are "
            f"{min(limits) / 1e9:.1f}; use a smaller part"
        )
