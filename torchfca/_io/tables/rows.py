"""The rows of a delimited text file or of a workbook, as text."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import charset_normalizer

from ...errors import InputError
from .text import is_missing, is_number, without_percent

# Latin-1 takes the bytes that cp1252 lacks. Every code page writes numbers alike.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]
#: The layout is inferred from this many rows.
HEAD = 2000
# A block of this many rows fits in the processor's cache, which halves the time.
_ROWS_IN_BLOCK = 500


class Block(NamedTuple):
    lines: list[int]  # where each row begins in the file, from 1
    rows: list[list[str]]


class TextRows:
    def __init__(self, path: Path, decimal: str | None) -> None:
        self.path = path
        self.encoding = _encoding(path)
        self.notes = list[str]()
        self.head = list(islice(self._lines(), HEAD))
        if any("\0" in line for line in self.head):
            raise InputError(f"{path} is not a text table; export it as CSV, or as .npy")
        sample = [line for line in self.head[len(self.head) // 2 :] if line.strip()][:200]
        self.delimiter = _delimiter(sample, decimal, path)

    def blocks(self) -> Iterator[Block]:
        """Yields the rows in blocks. The first block has `HEAD` rows."""
        lines = self._lines()
        if self.delimiter == " ":
            lines = (line.strip().replace("\t", " ") for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True)
        size, done = HEAD, 0
        while True:
            rows: list[list[str]] = []
            ends = [done]
            try:
                for row in islice(reader, size):
                    rows.append(row)
                    ends.append(reader.line_num)
            except csv.Error as error:
                raise self._unclosed_quote_error(ends[-1] + 1) from error
            if not rows:
                return
            starts = [end + 1 for end in ends[:-1]]
            if ends[-1] - done > len(rows):
                self._check_quotes(starts, ends[1:], rows)
            yield Block(starts, rows)
            size, done = _ROWS_IN_BLOCK, ends[-1]

    def _lines(self) -> Iterator[str]:
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            yield from file

    def line_ending(self) -> str:
        with self.path.open(encoding=self.encoding, errors="replace", newline="") as file:
            line = file.readline()
        return line[len(line.rstrip("\r\n")) :] or "\n"

    def _check_quotes(self, starts: list[int], ends: list[int], rows: list[list[str]]) -> None:
        """Refuses an unclosed quote, which shows as a cell that runs over lines of samples."""
        mark = re.escape(self.delimiter)
        samples = re.compile(rf"\d ?{mark} ?[-+]?[.,]?\d")
        for start, end, row in zip(starts, ends, rows, strict=True):
            if end > start and any(map(samples.search, row)):
                raise self._unclosed_quote_error(start)

    def _unclosed_quote_error(self, line: int) -> InputError:
        return InputError(
            f"{self.path}, row {line}: a quotation mark opens here and swallows the rows below; "
            "close it or delete it"
        )


class SheetRows:
    """The first sheet of a workbook that holds anything, with the values last computed."""

    delimiter = ","

    def __init__(self, path: Path) -> None:
        self.path = path
        self.head = list[str]()
        self.notes = list[str]()
        self.title = ""  # The title of the sheet that was read.

    def blocks(self) -> Iterator[Block]:
        from openpyxl import load_workbook  # slow to import

        with self.path.open("rb") as file:
            book = load_workbook(file, read_only=True, data_only=True)
            for sheet in book.worksheets:
                # Some programs store a wrong sheet size, which would truncate the data.
                sheet.reset_dimensions()
                cells = sheet.iter_rows(values_only=True)
                rows, done = (["" if v is None else str(v) for v in row] for row in cells), 0
                while block := list(islice(rows, HEAD)):
                    if done or any(map(any, block)):
                        yield Block(list(range(done + 1, done + len(block) + 1)), block)
                        done += len(block)
                if done:
                    self.title = sheet.title
                    if len(book.worksheets) > 1:
                        self.notes.append(f"all sheets but {sheet.title}")
                    return


def open_rows(path: Path, decimal: str | None) -> TextRows | SheetRows:
    return SheetRows(path) if path.suffix.lower() == ".xlsx" else TextRows(path, decimal)


def _encoding(path: Path) -> str:
    # No threshold is set, since numbers read alike however garbled the headings are.
    found = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS, threshold=math.inf)[0]
    return "utf_8_sig" if found.bom and found.encoding == "utf_8" else found.encoding


def _delimiter(lines: list[str], decimal: str | None, path: Path) -> str:
    def gives_numbers(delimiter: str) -> bool:
        rows = [
            list(map(without_percent, next(csv.reader([x], delimiter=delimiter)))) for x in lines
        ]
        whole = [
            row for row in rows if len(row) > 1 and not any(re.search(r"\d[;\t|]", c) for c in row)
        ]
        numeric = sum(any(map(is_number, row)) or all(map(is_missing, row)) for row in whole)
        return numeric > len(rows) / 4

    # The comma is tried last, since in a table with another delimiter it is the decimal mark.
    if found := next(filter(gives_numbers, "\t;|"), None):
        return found
    words = [line.split() for line in lines]
    commas = [word for row in words for word in row if "," in word]
    decimals = [w for w in commas if re.fullmatch(r'"?[-+−]?\d+,\d+([eE][-+]?\d+)?"?', w)]
    if not commas or len(decimals) < 0.9 * len(commas):
        return "," if gives_numbers(",") else " "
    if decimal == "," or 2 * sum(len(row) > 1 for row in words) > len(words):
        return " "
    # This is one column with decimal commas or two columns of integers. A leading zero shows the
    # first.
    if decimal is None and (odd := next((w for w in commas if re.search(r",0\d|^-0,", w)), None)):
        raise InputError(
            f"{path}: {odd} may be one number or two; say which is the decimal mark with --decimal"
        )
    return ","
