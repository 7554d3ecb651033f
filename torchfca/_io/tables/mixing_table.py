"""A mixing matrix as a table, with a row for each channel and a column for each source."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Sequence
from itertools import chain, takewhile
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ..atomic import write_text
from ..mixtures import reading
from .rows import SheetRows, TextRows
from .text import as_text, decimal_mark, is_missing, is_number, number_parser, tidy

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
LAYOUT = "a row for each channel and a column for each source"
# A larger file is a table of samples, which was probably given in the matrix's place.
_MAX_BYTES = 1 << 23
# A first column with such a heading, or with numbers this far above all weights, names the rows.
_HEADING_OF_NAMES = re.compile(r"wave|lambda|λ|\bnm\b|^(channel|detector|band|index)s?$", re.I)
_FAR_ABOVE = 100


class MixingTable(NamedTuple):
    weights: Tensor
    row_names: list[str]  # It is empty if the rows have no names, and so is the next.
    column_names: list[str]

    def transposed(self) -> MixingTable:
        return MixingTable(self.weights.T, self.column_names, self.row_names)


def write_mixing(path: Path, weights: Sequence[Sequence[float]], channels: Sequence[str]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["", *(f"source_{number + 1}" for number in range(len(weights[0])))])
    writer.writerows([as_text(name), *row] for name, row in zip(channels, weights, strict=True))
    write_text(path, text.getvalue())


def read_mixing(path: Path, decimal: str | None = None) -> MixingTable:
    """Reads numbers or percentages, with or without a row of names and a column of names."""
    rows, delimiter = _rows(path, decimal)
    corner, *first_row = rows[0]
    has_named_rows = any(_is_name(row[0]) for row in rows[1:])
    has_header = any(map(_is_name, first_row)) or not corner
    has_header |= _is_name(corner) and not has_named_rows
    header, body = (rows[0], rows[1:]) if has_header else ([], rows)
    if not body or len({len(row) for row in body}) > 1:
        raise InputError(f"{path} has no matrix, or rows of unequal lengths; give {LAYOUT}")
    width = len(body[0])
    # Names may be numbers, such as wavelengths. Then the header or their size shows them.
    has_named_rows |= has_header and (not header[0] or len(header) < width)
    if has_header and not has_named_rows and width > 1:
        sizes = _numbers(body, delimiter, decimal, path).abs()
        is_far_above = bool(sizes[:, 0].min() > _FAR_ABOVE * sizes[:, 1:].max())
        has_named_rows = is_far_above or bool(_HEADING_OF_NAMES.search(corner))
    row_names = [row[0] for row in body] if has_named_rows else []
    cells = [row[has_named_rows:] for row in body]
    column_names = header[len(header) - len(cells[0]) :]
    if not cells[0] or (has_header and len(header) not in (width, len(cells[0]))):
        raise InputError(f"{path} has {len(header)} names for {len(cells[0])} columns; correct it")
    return MixingTable(_numbers(cells, delimiter, decimal, path), row_names, column_names)


def _rows(path: Path, decimal: str | None) -> tuple[list[list[str]], str]:
    """The cells without empty rows, comments and empty columns at the end; and the delimiter."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; name a CSV file with {LAYOUT}")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large for a mixing; give the matrix before the files")
    with reading(path, "a matrix"):
        text = SheetRows(path) if path.suffix.lower() == ".xlsx" else TextRows(path, decimal)
        rows = [list(map(tidy, row)) for block in text.blocks() for row in block.rows]
    rows = [row for row in rows if any(row) and not row[0].lower().startswith("sep=")]
    comments = list(takewhile(lambda row: row[0].startswith("#"), rows))
    rows = [row for row in rows if not row[0].startswith("#")]
    if not rows:
        raise InputError(f"{path} is empty; give {LAYOUT}")
    while not any(row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    if comments and rows[0][0] and not any(map(_is_name, rows[0][1:])):  # NumPy writes a header so.
        first, *others = comments[-1]
        first = first.lstrip("#").strip()
        names = [first] * bool(first or text.delimiter != " ") + others
        if len(names) == len(rows[0]) - _is_name(rows[0][0]) > 1 or len(names) == len(rows[0]) > 1:
            rows.insert(0, names)
    return rows, text.delimiter


def _is_name(cell: str) -> bool:
    return not (is_number(cell.removesuffix("%").strip()) or is_missing(cell))


def _numbers(cells: list[list[str]], delimiter: str, decimal: str | None, path: Path) -> Tensor:
    digits = [cell.removesuffix("%").strip() for cell in chain(*cells)]
    parse = number_parser(decimal or decimal_mark(digits, delimiter, path))
    values = []
    for index, (cell, number) in enumerate(zip(chain(*cells), digits, strict=True)):
        value = parse(number)
        if value is None or not math.isfinite(value):
            row, column = divmod(index, len(cells[0]))
            raise InputError(
                f"{path}: the weight in row {row + 1} and column {column + 1} is {cell!r:.30}; "
                "give a number, or 0 for no leak"
            )
        values.append(value / 100 if cell.endswith("%") else value)
    return torch.tensor(values, dtype=torch.float64).view(len(cells), -1)
