"""Writes new channels in the style of the table that they came from."""

from __future__ import annotations

import csv
import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from .rows import SheetRows, TextRows
from .table import Table
from .text import as_text, parse_column

#: The index of one of the table's own columns, or new samples.
_Column = int | np.ndarray
# The parts of a workbook that are lost when it is saved again, by their names inside the file.
_UNKEPT = {"calcChain": "formulas, but has their values", "drawings/drawing": "charts and pictures"}


def write_source(table: Table, source: np.ndarray, stem: Path) -> None:
    """Writes one source, after the columns that are not channels."""
    columns: list[_Column] = [*table.labels, source]
    names = [*(table.names[index] for index in table.labels), stem.name]
    headings = [] if table.body.layout.heading_line is None else list(map(as_text, names))
    # Without its preamble, a LabVIEW file is plain text.
    path = stem.with_suffix(table.path.suffix.lower().replace(".lvm", ".txt"))
    if isinstance(table.rows, SheetRows):
        _write_new_sheet(table, headings, columns, path)
        return
    texts: list[bytes | bytearray] = [cells.raw for cells in table.body.texts]
    is_ascii = all(text.isascii() for text in (*texts, "".join(headings).encode()))
    ending = table.rows.line_ending()
    with path.open("w", encoding="utf-8" if is_ascii else "utf-8-sig", newline="") as file:
        if headings:
            _writer(table, file, ending).writerow(headings)
        _write_samples(table, columns, file, ending)


def write_rebuilt(table: Table, signals: np.ndarray, stem: Path) -> list[str]:
    """Writes the table with these channels in place of its own. Returns what could not be kept."""
    path = stem.with_suffix(table.path.suffix.lower())
    replaced = dict(zip(table.channels, signals, strict=True))
    if isinstance(table.rows, SheetRows):
        return _write_into_workbook(table, table.rows.title, replaced, path)
    encoding, ending = table.rows.encoding, table.rows.line_ending()
    columns: list[_Column] = [replaced.get(index, index) for index in range(len(table.names))]
    with path.open("w", encoding=encoding, errors="replace", newline="") as file:
        _write_preamble(table, table.rows, file, ending)
        _write_samples(table, columns, file, ending)
    return ["the comments among the samples"] if "comment(s)" in table.body.skipped else []


def _writer(table: Table, file: IO[str], ending: str) -> Any:
    return csv.writer(file, delimiter=table.rows.delimiter, lineterminator=ending)


def _write_preamble(table: Table, rows: TextRows, file: IO[str], ending: str) -> None:
    """Copies the lines above the samples, escaping any that a spreadsheet would run."""
    lines = rows.head[: table.body.lines[0] - 1]
    reader = csv.reader(lines, delimiter=rows.delimiter, skipinitialspace=True)
    done = 0
    for cells in reader:
        safe = list(map(as_text, cells))
        if safe == cells:
            file.write("".join(lines[done : reader.line_num]).replace("\n", ending))
        else:
            _writer(table, file, ending).writerow(safe)
        done = reader.line_num


def _write_samples(table: Table, columns: Sequence[_Column], file: IO[str], ending: str) -> None:
    delimiter, mark = table.rows.delimiter, table.body.layout.mark
    texts: list[bytes | bytearray] = [mark.encode(), *(cells.raw for cells in table.body.texts)]
    needs_quotes = any(sign in text for text in texts for sign in f'{delimiter}"\n'.encode())
    if delimiter == " ":  # an empty cell would vanish
        needs_quotes |= any(index not in table.plain for index in table.labels)

    def as_cells(values: np.ndarray) -> list[str]:
        return ("%.14g " * len(values) % tuple(values.tolist())).replace(".", mark).split()

    for block in _blocks(table, columns):
        cells = (part if isinstance(part, list) else as_cells(part) for part in block)
        rows = zip(*cells, strict=False)  # the channels may have been cropped
        if needs_quotes:
            _writer(table, file, ending).writerows(rows)
        else:  # This path takes a third of the time.
            file.write(ending.join(chain(map(delimiter.join, rows), [""])))


def _blocks(table: Table, columns: Sequence[_Column]) -> Iterator[tuple[Any, ...]]:
    """For each block of rows, each column's cells or samples."""
    ends = np.cumsum(table.body.sizes)[:-1]
    parts = (
        table.label_blocks(column) if isinstance(column, int) else np.split(column, ends)
        for column in columns
    )
    return zip(*parts, strict=True)


def _write_new_sheet(
    table: Table, headings: list[str], columns: Sequence[_Column], path: Path
) -> None:
    from openpyxl import Workbook  # slow to import

    def typed(column: _Column, cells: Any) -> Any:
        if not isinstance(column, int):
            return cells.tolist()
        if column not in table.body.values:
            return cells
        numbers = parse_column(cells, table.body.layout.mark)
        return [n if np.isfinite(n) else cell for cell, n in zip(cells, numbers, strict=True)]

    book = Workbook(write_only=True)
    sheet = book.create_sheet()
    if headings:
        sheet.append(headings)
    for block in _blocks(table, columns):
        for row in zip(*map(typed, columns, block), strict=False):
            sheet.append(row)
    book.save(path)


def _write_into_workbook(
    table: Table, title: str, replaced: dict[int, np.ndarray], path: Path
) -> list[str]:
    from openpyxl import load_workbook

    with table.path.open("rb") as file:
        book = load_workbook(file, data_only=True)
    sheet, lines = book[title], table.body.lines
    for column, values in replaced.items():
        for line, value in zip(lines, values.tolist(), strict=False):
            sheet.cell(line, column + 1, value)
    kept = len(values)
    if kept < len(lines):  # the channels were cropped
        sheet.delete_rows(lines[kept], sheet.max_row)
    book.save(path)
    with zipfile.ZipFile(table.path) as archive:
        names = " ".join(archive.namelist())
    return [f"the {what}" for part, what in _UNKEPT.items() if part in names]
