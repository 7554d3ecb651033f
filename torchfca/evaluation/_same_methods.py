"""Checks that a user's methods still give the results that a resumed run has stored.

Source code cannot show that, since a method also depends on its arguments, helpers and weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from itertools import islice
from pathlib import Path

from ..errors import InputError
from ._entries import Entry
from ._journal import Journal, Record

_PAIRS = 4
# Another device or batch size changes a score by rounding. These bound that, beside 2% of an error.
_TOLERANCES = {"error": 1e-5, "snr": 0.05, "psnr": 0.05}


def check_same_results(
    journal: Journal,
    entries: Mapping[str, Entry],
    rerun: Callable[[str, int], Record],
    out: Path,
) -> None:
    own = [name for name, entry in entries.items() if not entry.is_built_in]
    finished = sum(not record["skipped"] for record in journal) if own else 0
    records = (record for record in journal if not record["skipped"])
    for stored in islice(records, 0, finished, max(math.ceil(finished / _PAIRS), 1)):
        for name in own:
            present = rerun(name, stored["pair"])
            if not present["skipped"] and (change := _change(stored, present, name)):
                raise InputError(
                    f"{name} has changed since {out} was begun: on pair {stored['pair']}, its "
                    f"{change}; score it anew in another --out, or seed it if it is random"
                )


def _change(stored: Record, present: Record, name: str) -> str | None:
    for what, tolerance in _TOLERANCES.items():
        old, new = stored.get(f"{name}_{what}"), present[f"{name}_{what}"]
        if old is None or new is None:
            continue
        if not math.isclose(old, new, rel_tol=0.02 if what == "error" else 0, abs_tol=tolerance):
            return f"{what} was {old:.4g} and is now {new:.4g}"
    return None
