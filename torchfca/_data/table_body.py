"""The samples of a table, by column: as text in blocks, and as numbers where they are numbers."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import zip_longest
from pathlib import Path

import numpy as np

from ..errors import InputError
from .column_roles import names_time
from .table_layout import Layout, is_comment
from .table_rows import Block
from .table_text import parse_column, tidy

#: Joins a column's cells in a block, which takes a tenth of the memory of a list.
JOIN = "\0"
_SUMMARY = re.compile(
    r"((grand |sub)?total|sum|summe|mean|average|avg|median|min|max|m..imum|sd|count"
    r"|std?\.? ?(dev)?)s?:?",
    re.IGNORECASE,
)
_FOOTER_ROWS = 10
_EMPTY = "empty row(s)"


class Body:
    def __init__(self, blocks: Iterable[Block], layout: Layout, path: Path) -> None:
        self.layout, self.path = layout, path
        self.texts: list[list[str]] = [[] for _ in layout.headings]
        #: The rows in each block.
        self.sizes: list[int] = []
        #: The lines that are no samples, by what they are.
        self.skipped: dict[str, list[int]] = {}
        values: dict[int, list[np.ndarray]] = {index: [] for index in layout.numeric}
        lines = []
        for block in map(self._samples, blocks):
            if block.rows:
                columns = self._columns(block)
                for texts, column in zip(self.texts, columns, strict=False):
                    texts.append(JOIN.join(column))
                for index, parts in values.items():
                    parts.append(parse_column(columns[index], layout.mark))
                self.sizes.append(len(block.rows))
                lines.append(np.array(block.lines, np.uint32))
        if sum(self.sizes) < 2:
            raise InputError(f"{path} has fewer than two rows of numbers; give more samples")
        self.lines: np.ndarray = np.concatenate(lines)
        self.values = {index: np.concatenate(values.pop(index)) for index in layout.numeric}
        self._add_late_columns()
        self._check_gaps()
        self._check_footer()

    def cells(self, column: int) -> list[str]:
        return [tidy(cell) for text in self.texts[column] for cell in text.split(JOIN)]

    def is_filled(self, column: int) -> bool:
        return any(text.strip(JOIN + " ") for text in self.texts[column])

    def fault(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}, row {line}{message}")

    def _samples(self, block: Block) -> Block:
        """Without comments and empty rows, which are noted."""
        dropped = set()
        for index, row in enumerate(block.rows):
            if row and row[0] and row[0][0] not in "#%/ \u00a0":  # the usual case, seen quickly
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
        """Those that hold numbers only further down than the layout was judged from."""
        for index, texts in enumerate(self.texts):
            if (
                index not in self.values
                and not texts[0].strip(JOIN + " ")
                and self.is_filled(index)
            ):
                values = parse_column(self.cells(index), self.layout.mark)
                if np.isfinite(values).any():
                    self.values[index] = values

    def _check_gaps(self) -> None:
        """With a single column, an empty line is how a missing value is saved."""
        gaps = [n for n in self.skipped.get(_EMPTY, ()) if self.lines[0] < n < self.lines[-1]]
        if gaps and len(self.texts) == 1 and len(gaps) < len(self.lines) - 1:
            raise self.fault(gaps[0], ": a value is missing; fill it in or delete the row")

    def _check_footer(self) -> None:
        """A last row is a summary if it says so, or if it lacks the label that all others have."""
        for index, texts in enumerate(self.texts):
            cells = [tidy(cell) for cell in JOIN.join(texts[-2:]).split(JOIN)[-200:]]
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
