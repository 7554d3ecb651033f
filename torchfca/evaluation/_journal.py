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


class Journal:
    def __init__(self, folder: Path, count: int) -> None:
        self.folder, self.count = folder, count

    def append(self, record: Record, writer: int) -> None:
        with (self.folder / f"{writer}.jsonl").open("ab") as file:
            file.write(json.dumps(record).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def mend(self) -> None:
        """Drops any incomplete last line of a killed run, so that its pair is evaluated again."""
        self.folder.mkdir(exist_ok=True)
        for path in self._paths():
            with path.open("rb+") as file:
                file.truncate(sum(len(line) for line in file if line.endswith(b"\n")))

    def missing(self) -> np.ndarray:
        return np.flatnonzero(self._places()[:, 0] < 0)

    def __iter__(self) -> Iterator[Record]:
        """Yields each record once, in the order of the pairs, without loading them all."""
        with ExitStack() as stack:
            files = [stack.enter_context(path.open("rb")) for path in self._paths()]
            for writer, offset in self._places():
                if writer >= 0:
                    files[writer].seek(offset)
                    yield json.loads(files[writer].readline())

    def _paths(self) -> list[Path]:
        return sorted(self.folder.glob("*.jsonl"))

    def _places(self) -> np.ndarray:
        """(pairs, 2): the file and the offset of each record, or −1."""
        places = np.full((self.count, 2), -1)
        for writer, path in enumerate(self._paths()):
            with reading(path, "a journal"), path.open("rb") as file:
                offset = 0
                for line in file:
                    places[json.loads(line)["pair"]] = writer, offset
                    offset += len(line)
        return places
