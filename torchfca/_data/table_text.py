"""Delimited text to and from cells, as spreadsheets of any locale save it."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterable
from pathlib import Path

from ..errors import InputError

Row = tuple[int, list[str]]  # the line's number, and its cells

_GAPS = "[ \u00a0\u202f'’]"
_NUMBER = re.compile(rf"[-+−]?(\d+((?:[.,]|{_GAPS})\d+)*[.,]?|[.,]\d+)([eE][-+−]?\d+)?")
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some locale."""
    return bool(_NUMBER.fullmatch(cell)) and any(_is_written_with(cell, mark) for mark in ".,")


def read_rows(path: Path) -> tuple[list[Row], str]:
    """The rows that are neither blank nor comments, and the delimiter."""
    text = _decode(path.read_bytes())
    if "\0" in text:
        raise InputError(f"{path} is not a text table; export it as CSV")
    tail = "\n".join(text[-20_000:].splitlines()[-50:])

    def numbers_found(delimiter: str) -> float:
        rows = [cells for _, cells in _rows(tail, delimiter)]
        is_whole = [all(is_number(c) or not re.search(r"\d[;\t|]", c) for c in row) for row in rows]
        return sum(
            sum(map(is_number, row)) for row, whole in zip(rows, is_whole, strict=True) if whole
        )

    # A comma comes late, since in a table with another delimiter it is the decimal mark.
    delimiter = next((each for each in "\t;|," if each in tail and numbers_found(each)), " ")
    return _rows(text, delimiter), delimiter


def _decode(raw: bytes) -> str:
    for mark, encoding in _BOMS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if raw[:200].count(0) > len(raw[:200]) // 3:
        return raw.decode("utf-16-le" if raw[0] else "utf-16-be")
    try:
        return raw.decode("utf-8-sig").rstrip("\x1a")
    except UnicodeDecodeError:
        # Every legacy code page writes numbers alike; only the headings could come out wrong.
        return raw.decode("cp1252", "replace").rstrip("\x1a")


def _rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = (
        (reader.line_num, [cell.strip().strip("\u200b\ufeff") for cell in row]) for row in reader
    )
    return [(line, cells) for line, cells in rows if any(cells) and not _is_comment(cells[0])]


def _is_comment(cell: str) -> bool:
    return cell.startswith("#") and not re.fullmatch(r"#[A-Z/0]+[!?]?|#+", cell)  # not #N/A


_STYLES = {
    mark: re.compile(
        rf"[-+−]?(\d*|[1-9]\d{{0,2}}((?:[{group}]|{_GAPS})\d{{2,3}})*(?:[{group}]|{_GAPS})\d{{3}})"
        rf"([{mark}]\d*)?([eE][-+−]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def _is_written_with(cell: str, mark: str) -> bool:
    return bool(_STYLES[mark].fullmatch(cell))


def decimal_mark(cells: Iterable[str], delimiter: str, path: Path) -> str:
    """The mark that the first telling number uses. Only numbers like 1,234 tell nothing."""
    unclear = None
    for cell in cells:
        marks = [mark for mark in ".," if _is_written_with(cell, mark)]
        if len(marks) == 1:
            return marks[0]
        if marks and ("," in cell or ("." in cell and delimiter == ";")):
            unclear = cell
    if unclear:
        raise InputError(
            f"{path}: {unclear} may have a decimal mark or a thousands mark; say which is the "
            "decimal one with --decimal"
        )
    return "."


def number_parser(mark: str) -> Callable[[str], float | None]:
    plain = str.maketrans({**dict.fromkeys(".," + _GAPS[1:-1]), mark: ".", "−": "-"})

    def parse(cell: str) -> float | None:
        is_valid = _NUMBER.fullmatch(cell) and _is_written_with(cell, mark)
        return float(cell.translate(plain)) if is_valid else None

    return parse


def as_text(cell: str) -> str:
    """Keeps a spreadsheet from running a user's text as a formula."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if is_formula and not is_number(cell) else cell
