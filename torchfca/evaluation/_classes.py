"""classes.csv: each method's results on the pairs that hold an image of each class."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from pathlib import PurePosixPath

import numpy as np

from ._journal import Record

COLUMNS = ("class", "method", "pairs", "median_error", "failure_rate", "median_snr")
#: A larger error counts as a failure.
FAILURE = 0.1


def rows_by_class(
    records: Iterable[Record], scores: Mapping[str, tuple[np.ndarray, ...]]
) -> Iterator[tuple[object, ...]]:
    """The `scores` start with the errors and the SNRs of these records. A folder is a class."""
    members = defaultdict(list)
    for row, record in enumerate(records):
        names = [record["first"], record["second"], *record.get("others", "").split("; ")]
        for folder in {PurePosixPath(name).parent for name in names if "/" in name}:
            members[folder].append(row)
    if len(members) < 2:
        return
    folders_named = Counter(folder.name for folder in members)
    for folder, rows in sorted(members.items()):
        for method, (errors, snrs, *_) in scores.items():
            snr = float(np.median(snrs[rows]))
            yield (
                folder.name if folders_named[folder.name] == 1 else str(folder),
                method,
                len(rows),
                float(np.median(errors[rows])),
                float(np.mean(errors[rows] > FAILURE)),
                snr if np.isfinite(snr) else None,
            )
