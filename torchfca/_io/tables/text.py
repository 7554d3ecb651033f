"""A table's cells to and from numbers, as spreadsheets of any locale write them."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ...errors import InputError

_GAPS = "[ \u00a0\u202f'’]"
_NUMBER = re.compile(rf"[-+−]?(\d+((?:[.,]|{_GAPS})\d+)*[.,]?|[.,]\d+)([eE][-+−]?\d+)?")
_MISSING = re.compile(r"|[-?–—]|[-+]?(nan|inf|infinity)|n/?a|null|none|#[A-Z/0]*[!?]?|#+", re.I)
_PLAIN = {mark: re.compile(rf"[-+\d{mark}eE\s]*", re.ASCII) for mark in ".,"}


def is_number(cell: str) -> bool:
    """Whether a cell is a number under some locale."""
    return bool(_NUMBER.fullmatch(cell)) and any(_is_written_with(cell, mark) for mark in ".,")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def tidy(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff\x1a")


def without_percent(cell: str) -> str:
    number = tidy(cell).removesuffix("%").rstrip()
    return number if is_number(number) else tidy(cell)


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
    """The decimal mark of the first unambiguous number. A number like 1,234 is ambiguous."""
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


def parse_column(cells: Sequence[str], mark: str) -> np.ndarray:
    """Parses cells to numbers, with NaN for the others.

    Plain numbers take NumPy's much faster path.
    """
    text = "\n".join(cells)
    if _PLAIN[mark].fullmatch(text):
        plain = cells if mark == "." else text.replace(",", ".").split("\n")
        with suppress(ValueError):
            return np.array(plain, np.float64).reshape(len(cells))
    parse = number_parser(mark)
    known = {cell: parse(tidy(cell)) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], np.float64)


def as_text(cell: str) -> str:
    """Keeps a spreadsheet from running a user's text as a formula."""
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    return f"'{cell}" if is_formula and not is_number(cell) else cell
