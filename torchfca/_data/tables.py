"""CSV and TSV files as mixtures, a column to a channel."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._core.checks import check_choice, check_finite
from ..errors import InputError
from .mixtures import Mixtures, reading
from .options import ReadOptions
from .table_text import Row, as_text, decimal_mark, is_number, number_parser, read_rows

_MISSING = re.compile(r"|[-?–—]|[-+]?(nan|inf|infinity)|n/?a|null|none|#.*", re.IGNORECASE)
_TIME_NAME = re.compile(r"(time|timestamp|date|datetime|zeit|datum)([\W_].*)?", re.IGNORECASE)
# These name a clock or a counter only if the column never falls: t may be a temperature.
_COUNTER_NAME = re.compile(r"(t|seconds?|index|id|samples?|frame)([\W_].*)?", re.IGNORECASE)
_SUMMARY_LABEL = re.compile(r"(grand )?(total|sum|summe|mean|average)s?:?", re.IGNORECASE)


class TableFiles(Mixtures):
    kind = "tables"
    suffixes = (".csv", ".tsv", ".txt")

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        super().__init__(paths, options)
        self.tables = [_Table(path, options) for path in paths]
        for table in self.tables:
            if skipped := [table.names[column] for column in table.labels]:
                self.notes.append(f"{table.path}: not read as channels: {', '.join(skipped)}")
        self.signals = self._stack([table.signals for table in self.tables], sample_dims=1)

    @property
    def names(self) -> list[str]:
        return [table.names[column] for table in self.tables for column in table.channels]

    def load(self) -> Tensor:
        return self.signals

    def write_sources(self, unmixing: Tensor, folder: Path) -> None:
        for name, source in self._sources(unmixing):
            self.tables[0].write([name], source, folder / name)

    def write_rebuilt(self, projection: Tensor, folder: Path) -> None:
        for table, (name, signals) in zip(self.tables, self._rebuilt(projection), strict=True):
            table.write([table.names[column] for column in table.channels], signals, folder / name)


class _Table:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        # A number rarely takes 32 bytes, so the size tells of too many before any is read.
        options.check_limit("samples", path.stat().st_size // 32, path)
        with reading(path, "a table"):
            rows, self.delimiter = read_rows(path)
        header, self.rows = _split_header(rows, path)
        width = max(len(header), *(len(cells) for _, cells in self.rows))
        if width > max(len(self.rows), 2):
            raise InputError(
                f"{path} has {width} columns of {len(self.rows)} rows; transpose it, so that each "
                "channel is a column"
            )
        options.check_limit("samples", width * len(self.rows), path)
        for cells in (header, *(cells for _, cells in self.rows)):
            cells += [""] * (width - len(cells))
        self.names = [name or f"column {index + 1}" for index, name in enumerate(header)]

        filled = [i for i in range(width) if header[i] or any(cells[i] for _, cells in self.rows)]
        numeric = [i for i in filled if self._is_numeric(i)]
        cells_of_numbers = (cells[i] for _, cells in self.rows for i in numeric)
        self.mark = options.decimal or decimal_mark(cells_of_numbers, self.delimiter, path)
        if options.columns:
            self.channels = [self._column(name, header) for name in options.columns]
        else:
            self.channels = [i for i in numeric if not self._is_time(i, header[i], filled)]
        if not self.channels:
            raise InputError(f"{path} has no columns of numbers to unmix; check its layout")
        self.labels = [i for i in filled if i not in self.channels]
        line, last = self.rows[-1]
        if any(map(_SUMMARY_LABEL.fullmatch, last)):
            raise InputError(f"{path}, row {line}: a summary is not a sample; delete the row")
        self.signals = torch.stack([self._values(i) for i in self.channels])
        check_finite(self.signals, str(path))

    def write(self, names: list[str], signals: Tensor, stem: Path) -> None:
        """Writes new channels beside this table's time and label columns, in its style."""
        encoding = "utf-8" if "".join(self.names).isascii() else "utf-8-sig"
        path = stem.with_suffix(self.path.suffix.lower())
        with path.open("w", encoding=encoding, newline="") as file:
            writer = csv.writer(file, delimiter=self.delimiter)
            writer.writerow(map(as_text, [*(self.names[i] for i in self.labels), *names]))
            for (_, cells), values in zip(self.rows, signals.T.tolist(), strict=False):
                numbers = (repr(value).replace(".", self.mark) for value in values)
                writer.writerow([*(as_text(cells[i]) for i in self.labels), *numbers])

    def _is_numeric(self, column: int) -> bool:
        """A column with any number in it, or with none but missing values, is meant as one."""
        cells = [cells[column] for _, cells in self.rows[:1000]]
        return any(map(is_number, cells)) or all(
            cell and _MISSING.fullmatch(cell) for cell in cells
        )

    def _is_time(self, column: int, name: str, filled: list[int]) -> bool:
        if _TIME_NAME.fullmatch(name):
            return True
        is_named = bool(_COUNTER_NAME.fullmatch(name))
        if not is_named and column != filled[0]:
            return False
        steps = self._values(column).diff()
        is_even = (steps - steps.mean()).abs().max() < 0.5 * steps.mean().abs()
        return bool((steps >= 0).all() if is_named else is_even)

    def _column(self, name: str, header: list[str]) -> int:
        if name not in header and name.isdecimal() and 1 <= int(name) <= len(header):
            return int(name) - 1
        check_choice(name, self.names, f"column in {self.path}:")
        return self.names.index(name)

    def _values(self, column: int) -> Tensor:
        parse = number_parser(self.mark)
        values = [parse(cells[column]) for _, cells in self.rows]
        if None in values:
            line, cells = self.rows[values.index(None)]
            cell = cells[column]
            fault = (
                "a value is missing" if _MISSING.fullmatch(cell) else f"{cell!r} is not a number"
            )
            raise InputError(
                f"{self.path}, row {line}, column {column + 1} ({self.names[column]}): {fault}; "
                "fill it in or delete the row"
            )
        return torch.tensor(values, dtype=torch.float64)


def _split_header(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    """The headings, and the rows of data. Titles and notes above them are dropped."""
    sample = rows[len(rows) // 2 :][:20]
    numeric = {i for _, cells in sample for i, cell in enumerate(cells) if is_number(cell)}

    def numbers_in(cells: list[str]) -> int:
        """In the columns that hold numbers; headings that count, such as ,0,1, are none."""
        numbers = [cell for i, cell in enumerate(cells) if i in numeric and is_number(cell)]
        counts = ([str(first + n) for n in range(len(numbers))] for first in (0, 1))
        return (
            0
            if numbers in counts and len(numbers) > 1 and not is_number(cells[0])
            else len(numbers)
        )

    whole = (index for index, (_, cells) in enumerate(rows) if numbers_in(cells) == len(numeric))
    first = next(whole, None) if numeric else None
    if first is None or len(rows) - first < 2:
        raise InputError(f"{path} has no rows of numbers; give a table with a column to a channel")
    # A row with some numbers is data with a fault to report, unless headings follow it.
    while first and numbers_in(rows[first - 1][1]):
        first -= 1
    above = [cells for _, cells in rows[:first] if sum(map(bool, cells)) >= len(numeric) - 1]
    # Of several full rows, such as names over units, the first holds the names.
    return max(above, key=lambda cells: sum(map(bool, cells)), default=[]), rows[first:]
