"""The samples of a table, by column: as text in blocks, and as numbers where they are numbers."""

from __future__ import annotations

import re
from array import array
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ...errors import InputError
from .column_roles import names_time
from .layout import Layout, is_comment
from .rows import Block
from .text import parse_column, tidy

_SUMMARY = re.compile(
    r"((grand |sub)?total|sum|summe|mean|average|avg|median|min|max|m..imum|sd|count"
    r"|std?\.? ?(dev)?)s?:?",
    re.IGNORECASE,
)
_FOOTER_ROWS = 10
_EMPTY = "empty row(s)"


class Cells:
    """A column's text, in one buffer. That takes a tenth of the memory of a list of strings."""

    def __init__(self) -> None:
        self.raw = bytearray()
        self.ends = [0]

    def add_block(self, cells: Sequence[str]) -> None:
        self.raw += "\0".join(cells).encode()
        self.ends.append(len(self.raw))

    def block(self, number: int) -> list[str]:
        return self.raw[self.ends[number] : self.ends[number + 1]].decode().split("\0")

    def tidied(self, blocks: slice = slice(None)) -> list[str]:
        return [tidy(c) for number in range(len(self.ends) - 1)[blocks] for c in self.block(number)]

    def is_filled(self) -> bool:
        return bool(re.search(b"[^\0 ]", self.raw))


class Body:
    def __init__(self, blocks: Iterable[Block], layout: Layout, path: Path) -> None:
        self.layout = layout
        self.path = path
        self.texts = [Cells() for _ in layout.headings]
        #: The rows in each block.
        self.sizes: list[int] = []
        #: The numbers of the lines that hold no samples, by their kind.
        self.skipped: dict[str, list[int]] = {}
        values, lines = {index: array("d") for index in layout.numeric}, array("I")
        for block in map(self._samples, blocks):
            if block.rows:
                columns = self._columns(block)
                for texts, column in zip(self.texts, columns, strict=False):
                    texts.add_block(column)
                for index, numbers in values.items():
                    numbers.frombytes(parse_column(columns[index], layout.mark).tobytes())
                self.sizes.append(len(block.rows))
                lines.extend(block.lines)
        if sum(self.sizes) < 2:
            raise InputError(f"{path} has fewer than two rows of numbers; give more samples")
        self.lines = lines
        self.values = {index: np.frombuffer(numbers) for index, numbers in values.items()}
        self._add_late_columns()
        self._check_gaps()
        self._check_footer()

    def fault(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, row {line}{message}")

    def _samples(self, block: Block) -> Block:
        """The rows that hold samples. Comments and empty rows are recorded as skipped."""
        dropped = set()
        for index, row in enumerate(block.rows):
            # This is a fast path for the usual case.
            if row and row[0] and row[0][0] not in "#%/ \u00a0\x1a":
                continue
            cells = list(map(tidy, row))
            if not any(cells) or is_comment(cells, self.layout.numeric):
                kind = "comment(s)" if any(cells) else _EMPTY
                self.skipped.setdefault(kind, []).append(block.lines[index])
                dropped.add(index)
        if not dropped:
            return block
        kept = [index for index in range(len(block.rows)) if index not in dropped]
        return Block([block.lines[k] for k in kept], [block.rows[k] for k in kept])

    def _columns(self, block: Block) -> list[tuple[str, ...]]:
        columns, width = list(zip_longest(*block.rows, fillvalue="")), len(self.texts)
        if any(any(map(tidy, column)) for column in columns[width:]):
            line = next(n for n, row in zip(*block, strict=True) if any(map(tidy, row[width:])))
            raise self.fault(line, " has more cells than the rows above; mend it, or add a heading")
        return columns + [("",) * len(block.rows)] * (width - len(columns))

    def _add_late_columns(self) -> None:
        """Adds the columns whose numbers start below the rows that the layout was inferred from."""
        for index, texts in enumerate(self.texts):
            if index not in self.values and texts.is_filled() and not any(texts.tidied(slice(1))):
                values = parse_column(texts.tidied(), self.layout.mark)
                if np.isfinite(values).any():
                    self.values[index] = values

    def _check_gaps(self) -> None:
        """Refuses an empty line in a table of one column, where it stands for a missing value."""
        gaps = [n for n in self.skipped.get(_EMPTY, ()) if self.lines[0] < n < self.lines[-1]]
        if gaps and len(self.texts) == 1 and len(gaps) < len(self.lines) - 1:
            raise self.fault(gaps[0], ": a value is missing; fill it in or delete the row")

    def _check_footer(self) -> None:
        """Refuses a last row that is a summary, as its label or the lack of one shows."""
        for index, texts in enumerate(self.texts):
            cells = texts.tidied(slice(-2, None))[-200:]
            start = max(len(cells) - _FOOTER_ROWS, len(cells) * 2 // 3)
            above, footer = cells[:start], cells[start:]
            is_label = index == 0 and (0 not in self.values or names_time(self.layout.headings[0]))
            is_numbered = is_label and start >= 10 and all(re.search(r"\d", c) for c in above)
            for offset, cell in enumerate(footer, -len(footer)):
                is_odd = is_numbered and not re.search(r"\d", cell)
                if is_odd or (_SUMMARY.fullmatch(cell) and cell not in above):
                    raise self.fault(
                        self.lines[offset], ": a summary is not a sample; delete the row"
                    )
