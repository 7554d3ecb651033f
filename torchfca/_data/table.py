"""One table: its channels as numbers, and its other columns as the text that they were."""

from __future__ import annotations

import csv
import gc
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from .._core.memory import check_memory
from ..errors import InputError
from .column_roles import CLOCK, names_time, roles
from .mixtures import choose_columns, reading
from .options import ReadOptions
from .table_body import Body, Cells
from .table_layout import find_layout
from .table_rows import Block, SheetRows, TextRows
from .table_text import as_text, is_missing, parse_column, tidy


class Table:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        # A number rarely takes 32 bytes, so the size tells of too many before any is read.
        options.check_limit("samples", path.stat().st_size // 32, path)
        check_memory(3 * path.stat().st_size, path)
        with reading(path, "a table"), _uncollected():
            self.body, self.delimiter, left_out = _read(path, options)
        body, headings = self.body, self.body.layout.headings
        options.check_limit("samples", len(headings) * len(body.lines), path)
        self.names = [name or f"column {index + 1}" for index, name in enumerate(headings)]

        found = roles([headings[i] for i in body.values], list(body.values.values()))
        self.roles: dict[int, str | None] = {
            i: "text" for i in range(len(headings)) if body.texts[i].is_filled()
        }
        self.roles |= zip(body.values, found, strict=True)
        chosen = choose_columns(self.names, options, path)
        self.channels = chosen or sorted(i for i, role in self.roles.items() if role is None)
        self.labels = sorted(i for i in self.roles if i not in self.channels)
        self.summary = self._summarize(left_out, bool(chosen))
        if not self.channels:
            raise InputError(f"{self.summary}; at least one column must be a channel")

        self.signals = np.stack([self._channel(i, bool(chosen)) for i in self.channels])
        self.clock = self._clock()
        #: The other columns that hold only numbers, and so no formula.
        self._plain = {
            i for i in self.labels if i in body.values and np.isfinite(body.values[i]).all()
        }
        for index in self.channels:  # to save memory
            body.texts[index] = Cells()
            body.values.pop(index, None)

    def write(self, names: list[str], signals: np.ndarray, stem: Path) -> None:
        """Writes new channels beside this table's other columns, in its style."""
        headings = [as_text(name) for name in (*(self.names[i] for i in self.labels), *names)]
        # Without its preamble, a LabVIEW file is plain text.
        path = stem.with_suffix(self.path.suffix.lower().replace(".lvm", ".txt"))
        (self._write_sheet if path.suffix == ".xlsx" else self._write_text)(headings, signals, path)

    def _summarize(self, other_lines: list[str], is_chosen: bool) -> str:
        columns = [f"{self.names[i]} ({self.roles[i] or 'not chosen'})" for i in self.labels]
        channels = ", ".join(self.names[i] for i in self.channels) or "none"
        summary = f"{self.path}: read {len(self.body.lines):,} rows; channels: {channels}"
        if left_out := columns + other_lines:
            summary += f"; left out: {', '.join(left_out)}"
        if not is_chosen and any(index in self.body.values for index in self.labels):
            summary += "; --columns chooses otherwise"
        return summary

    def _write_text(self, headings: list[str], signals: np.ndarray, path: Path) -> None:
        kept: list[bytes | bytearray]
        kept = [self.body.layout.mark.encode(), *(cells.raw for cells in self.body.texts)]
        is_ascii = all(text.isascii() for text in (*kept, "".join(headings).encode()))
        needs_quotes = any(
            sign in text for text in kept for sign in f'{self.delimiter}"\n'.encode()
        )
        if self.delimiter == " ":  # an empty cell would vanish
            needs_quotes |= any(index not in self._plain for index in self.labels)
        with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
            writer = csv.writer(file, delimiter=self.delimiter)
            writer.writerow(headings)
            for labels, values in self._blocks(signals):
                texts = ("%.14g " * len(row) % tuple(row) for row in values)
                numbers = (text.replace(".", self.body.layout.mark).split() for text in texts)
                rows = zip(*labels, *numbers, strict=False)
                if needs_quotes:
                    writer.writerows(rows)
                else:  # in a third of the time
                    file.write("\r\n".join(chain(map(self.delimiter.join, rows), [""])))

    def _write_sheet(self, headings: list[str], signals: np.ndarray, path: Path) -> None:
        from openpyxl import Workbook  # slow to import

        def typed(cells: list[str]) -> list[str | float]:
            numbers = parse_column(cells, self.body.layout.mark)
            return [n if np.isfinite(n) else cell for cell, n in zip(cells, numbers, strict=True)]

        book = Workbook(write_only=True)
        sheet = book.create_sheet()
        sheet.append(headings)
        for labels, values in self._blocks(signals):
            columns = zip(self.labels, labels, strict=True)
            cells = [typed(column) if i in self.body.values else column for i, column in columns]
            for row in zip(*cells, *values, strict=False):
                sheet.append(row)
        book.save(path)

    def _blocks(self, signals: np.ndarray) -> Iterator[tuple[list[list[str]], list[list[float]]]]:
        def safe(column: int, block: int) -> list[str]:
            cells = self.body.texts[column].block(block)
            return cells if column in self._plain else [as_text(tidy(cell)) for cell in cells]

        start = 0
        for number, size in enumerate(self.body.sizes):
            labels = [safe(index, number) for index in self.labels]
            yield labels, signals[:, start : start + size].tolist()
            start += size

    def _channel(self, column: int, is_chosen: bool) -> np.ndarray:
        body = self.body
        values = body.values.get(column)
        if values is None:
            values = parse_column(body.texts[column].tidied(), body.layout.mark)
        faults = np.flatnonzero(~np.isfinite(values))
        if not faults.size:
            return values
        cell = body.texts[column].tidied()[faults[0]]
        fault = "a value is missing" if is_missing(cell) else f"{cell!r:.40} is not a number"
        remedy = "fill it in or delete the row"
        if not is_chosen and 2 * len(faults) > len(values):
            whole = (str(i + 1) for i in self.channels if np.isfinite(body.values[i]).all())
            remedy = f"so are most there. Choose the channels, as with --columns {' '.join(whole)}"
        place = f", column {column + 1} ({self.names[column]})"
        raise body.fault(body.lines[faults[0]], f"{place}: {fault}; {remedy}")

    def _clock(self) -> np.ndarray | list[str] | None:
        """The first column of times: as numbers, or as the text of its first cell."""
        for index in self.labels:
            if self.roles[index] == CLOCK:
                return self.body.values[index]
            if names_time(self.names[index]):
                return self.body.texts[index].tidied(slice(1))[:1]
        return None


@contextmanager
def _uncollected() -> Iterator[None]:
    """A million short-lived rows set off the cycle collector so often that it triples the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read(path: Path, options: ReadOptions) -> tuple[Body, str, list[str]]:
    """The samples, the delimiter, and what else the file held."""
    source = SheetRows(path) if path.suffix.lower() == ".xlsx" else TextRows(path, options.decimal)
    blocks = source.blocks()
    head = next(blocks, Block([], []))
    layout = find_layout(head, source.head, source.delimiter, path, options)
    first = layout.first
    body = Body(chain([Block(head.lines[first:], head.rows[first:])], blocks), layout, path)
    above = zip(head.lines[:first], head.rows, strict=False)
    preamble = [line for line, row in above if any(row) and line != layout.heading_line]
    skipped = {"line(s) above the samples": preamble} | body.skipped
    notes = [
        f"{len(lines)} {kind} from line {lines[0]}" for kind, lines in skipped.items() if lines
    ]
    return body, source.delimiter, notes + source.notes
