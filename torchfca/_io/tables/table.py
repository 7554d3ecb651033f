"""One table: its channels as numbers, and its other columns as the text that they were."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

import numpy as np

from ..._core.memory import check_memory
from ...errors import InputError
from ..mixtures import choose_columns, reading
from ..options import ReadOptions
from .body import Body, Cells
from .column_roles import CLOCK, names_time, roles
from .layout import find_layout
from .rows import Block, SheetRows, TextRows, open_rows
from .text import as_text, is_missing, parse_column, tidy


class Table:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        # A number rarely takes over 32 bytes, so the file's size shows an excess before any is
        # read.
        options.check_limit("samples", path.stat().st_size // 32, path)
        check_memory(3 * path.stat().st_size, path)
        with reading(path, "a table"), _pause_garbage_collection():
            self.body, self.rows, left_out = _read(path, options)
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
        #: The other columns that hold only numbers, and therefore need no escaping.
        self.plain = {
            i for i in self.labels if i in body.values and np.isfinite(body.values[i]).all()
        }
        for index in self.channels:  # to save memory
            body.texts[index] = Cells()
            body.values.pop(index, None)

    def _summarize(self, other_lines: list[str], is_chosen: bool) -> str:
        columns = [f"{self.names[i]} ({self.roles[i] or 'not chosen'})" for i in self.labels]
        channels = ", ".join(self.names[i] for i in self.channels) or "none"
        summary = f"{self.path}: read {len(self.body.lines):,} rows; channels: {channels}"
        if left_out := columns + other_lines:
            summary += f"; left out: {', '.join(left_out)}"
        if not is_chosen and any(index in self.body.values for index in self.labels):
            summary += "; --columns chooses otherwise"
        return summary

    def label_blocks(self, column: int) -> Iterator[list[str]]:
        """The cells of a column that is no channel, made safe for a spreadsheet."""
        for number in range(len(self.body.sizes)):
            cells = self.body.texts[column].block(number)
            yield cells if column in self.plain else [as_text(tidy(cell)) for cell in cells]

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
        """The first time column, as numbers or else as the text of its first cell."""
        for index in self.labels:
            if self.roles[index] == CLOCK:
                return self.body.values[index]
            if names_time(self.names[index]):
                return self.body.texts[index].tidied(slice(1))[:1]
        return None


@contextmanager
def _pause_garbage_collection() -> Iterator[None]:
    """With the collector on, a million short-lived rows take three times as long."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _read(path: Path, options: ReadOptions) -> tuple[Body, TextRows | SheetRows, list[str]]:
    """The samples, their reader, and what else the file held."""
    source = open_rows(path, options.decimal)
    blocks = source.blocks()
    head = next(blocks, Block([], []))
    layout = find_layout(head, source.head, source.delimiter, path, options)
    first, width = layout.first, len(layout.headings)
    if width > max(len(head.rows), 2):
        raise InputError(
            f"{path} has {width} columns of {len(head.rows) - first} rows; transpose it, so that "
            "each channel is a column"
        )
    body = Body(chain([Block(head.lines[first:], head.rows[first:])], blocks), layout, path)
    above = zip(head.lines[:first], head.rows, strict=False)
    preamble = [line for line, row in above if any(row) and line != layout.heading_line]
    skipped = {"line(s) above the samples": preamble} | body.skipped
    notes = [
        f"{len(lines)} {kind} from line {lines[0]}" for kind, lines in skipped.items() if lines
    ]
    return body, source, notes + source.notes
