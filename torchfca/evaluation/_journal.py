"""The record of finished pairs, from which a killed run resumes. Each process adds to its own."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from .._io.mixtures import reading

Record = dict[str, Any]
#: This key is True in the record of a pair that a fault of the device interrupted.
RETRY = "retry"
# Earlier releases skipped a pair for all methods if one of them failed, with one of these reasons.
_ONCE_SKIPPED = (" cannot unmix this pair: ", "out of memory while reading")


class Journal:
    def __init__(self, folder: Path, count: int) -> None:
        self.folder = folder
        self.count = count

    def append(self, records: list[Record], writer: int) -> None:
        with (self.folder / f"{writer}.jsonl").open("ab") as file:
            file.writelines(json.dumps(record).encode() + b"\n" for record in records)
            file.flush()
            os.fsync(file.fileno())

    def mend(self) -> None:
        """Drops any incomplete last line of a killed run, so that its pair is evaluated again."""
        self.folder.mkdir(exist_ok=True)
        for path in self._paths():
            with path.open("rb+") as file:
                file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))

    def missing(self) -> np.ndarray:
        """The pairs that have no final record."""
        return np.flatnonzero(self._places()[:, 2] < 1)

    def __iter__(self) -> Iterator[Record]:
        """Yields each record once, in the order of the pairs, without loading them all."""
        with ExitStack() as stack:
            files = [stack.enter_context(path.open("rb")) for path in self._paths()]
            for writer, offset, _ in self._places():
                if writer >= 0:
                    files[writer].seek(offset)
                    yield json.loads(files[writer].readline())

    def _paths(self) -> list[Path]:
        return sorted(self.folder.glob("*.jsonl"))

    def _places(self) -> np.ndarray:
        """(pairs, 3): the file and the offset of each record, and whether it is final; or −1."""
        places = np.full((self.count, 3), -1)
        for writer, path in enumerate(self._paths()):
            with reading(path, "a journal"), path.open("rb") as file:
                offset = 0
                for line in file:
                    record = json.loads(line)
                    if places[record["pair"], 2] < 1:
                        places[record["pair"]] = writer, offset, _is_final(record)
                    offset += len(line)
        return places


def _is_final(record: Record) -> bool:
    return not (record.get(RETRY) or any(sign in record["skipped"] for sign in _ONCE_SKIPPED))
