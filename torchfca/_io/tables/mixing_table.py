"""A mixing matrix as a table, with a row for each channel and a column for each source."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Sequence
from itertools import chain, zip_longest
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import InputError
from ..atomic import write_text
from ..mixtures import reading
from ..options import ReadOptions
from .layout import find_layout, is_comment
from .rows import Block, open_rows
from .text import as_text, is_missing, is_number, number_parser, tidy, without_percent

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
LAYOUT = "a row for each channel and a column for each source"
# A larger file is a table of samples, which was probably given in the matrix's place.
_MAX_BYTES = 1 << 23
_HEADING_OF_NAMES = re.compile(r"wave|lambda|λ|\bnm\b|^(#|channel|detector|band|index)s?$", re.I)
# Wavelengths in nanometres are above this number, and this many times a weight of at most 1.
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
    headings, rows, mark = _cells(path, decimal)
    if not rows[0][0] and not any(headings) and any(_is_name(row[0]) for row in rows):
        headings, *rows = rows  # The columns' names are numbers.
    has_named_rows = any(_is_name(row[0]) for row in rows) or _numbers_name_the_rows(
        headings, _weights(rows, mark, path), path
    )
    return MixingTable(
        _weights([row[has_named_rows:] for row in rows], mark, path),
        [row[0] for row in rows if has_named_rows],
        headings[has_named_rows:] if any(headings[has_named_rows:]) else [],
    )


def _cells(path: Path, decimal: str | None) -> tuple[list[str], list[list[str]], str]:
    """The headings, the rows and the decimal mark, without empty rows and columns."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; name a CSV file with {LAYOUT}")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"{path} is too large for a mixing; give the matrix before the files")
    with reading(path, "a matrix"):
        source = open_rows(path, decimal)
        blocks = list(source.blocks())
    rows = [list(map(tidy, row)) for block in blocks for row in block.rows]
    plain = Block(
        [line for block in blocks for line in block.lines],
        [list(map(without_percent, row)) for row in rows],
    )
    options = ReadOptions(decimal=decimal, header=False)
    layout = find_layout(plain, source.head, source.delimiter, path, options)
    rows = [row for row in rows[layout.first :] if any(row) and not is_comment(row, layout.numeric)]
    columns = [cells for cells in zip_longest(layout.headings, *rows, fillvalue="") if any(cells)]
    headings, *rows = map(list, zip(*columns, strict=True))
    return headings, rows, layout.mark


def _is_name(cell: str) -> bool:
    return not (is_number(without_percent(cell)) or is_missing(cell))


def _numbers_name_the_rows(headings: list[str], numbers: Tensor, path: Path) -> bool:
    """Whether a first column of numbers holds names, such as wavelengths, and not a source."""
    first, others = numbers[:, 0], numbers[:, 1:].abs()
    if not others.numel():
        return False
    are_labels = bool(((first % 1 == 0) | (first > _FAR_ABOVE)).all())
    if any(headings) and (not headings[0] or _HEADING_OF_NAMES.search(headings[0])):
        if are_labels and len(first.unique()) == len(first):
            return True
        if not headings[0]:
            raise InputError(f"{path} has fewer names than columns; name every column, or none")
    if first.min() > _FAR_ABOVE * max(others.max().item(), 1):
        return True
    steps = first.diff()
    is_ordered = (steps > 0).all() or ((steps < 0).all() and first.min() > others.max())
    if are_labels and len(first) > 2 and is_ordered:
        raise InputError(
            f"the first column of {path}, {first[0]:g} to {first[-1]:g}, may be the rows' names or "
            "a source; head it 'channel' if it is names, and else put a column of names before it"
        )
    return False


def _weights(rows: list[list[str]], mark: str, path: Path) -> Tensor:
    parse, values = number_parser(mark), []
    for index, cell in enumerate(chain(*rows)):
        value = parse(without_percent(cell))
        if value is None or not math.isfinite(value):
            row, column = divmod(index, len(rows[0]))
            raise InputError(
                f"{path}: the weight in row {row + 1} and column {column + 1} is {cell!r:.30}; "
                "give a number, or 0 for no leak"
            )
        values.append(value / 100 if cell.endswith("%") else value)
    return torch.tensor(values, dtype=torch.float64).view(len(rows), -1)
