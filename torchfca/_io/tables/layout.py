"""Where a table's samples begin, and what its columns are called."""

from __future__ import annotations

import re
import statistics
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..options import ReadOptions
from .column_roles import names_time
from .rows import Block
from .text import decimal_mark, is_missing, is_number, parse_column, tidy

_COMMENT = re.compile(r"(#|%|//)+\s*")
_MAX_SETTINGS = 30
_UNIT = re.compile(
    r"|[(\[].*[)\]]|[kmuµμnp]?(s|v|a|g|m|hz|pa|n|t|w)|(milli|micro)?(sec(ond)?|volt|amp(ere)?)s?"
    r"|°.?|deg\w*|%|-|a\.?u\.?|m/s.*|counts?|sequence",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Layout:
    first: int  # the index of the first row of samples
    headings: list[str]  # "" where there is none
    numeric: list[int]
    mark: str
    #: The line of the headings, if there are any.
    heading_line: int | None


def is_comment(cells: list[str], numeric: list[int]) -> bool:
    """Whether a row is a comment. A sample whose label begins with # is not one."""
    if not cells or not _COMMENT.match(cells[0]) or (len(cells) > 1 and is_missing(cells[0])):
        return False
    return 0 in numeric or not any(
        is_number(tidy(cell)) for i, cell in enumerate(cells) if i in numeric
    )


def find_layout(
    head: Block, lines: list[str], delimiter: str, path: Path, options: ReadOptions
) -> Layout:
    """Infers the layout from the first rows.

    Their raw `lines` serve for headings split by spaces.
    """
    rows = [_trim_row(row) for row in head.rows]
    with_numbers = [row for row in rows if any(map(is_number, row)) and not is_comment(row, [0])]
    with_numbers = with_numbers or [row for row in rows if any(map(is_number, row))]
    if not with_numbers:
        raise InputError(f"{path} has no rows of numbers; check that it is the right file")
    sample = with_numbers[len(with_numbers) // 2 :][:200]
    width = statistics.mode(map(len, sample))
    columns = _columns(sample, width)
    dense = [i for i, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) >= len(cells)]
    if not dense:
        raise InputError(f"{path} has no column that is mostly numbers; fill in its gaps")
    first = _first_sample(rows, dense)
    body = [row for row in rows[first + 1 :] if row and not is_comment(row, dense)]
    columns = _columns(body or rows[first:], max(width, *map(len, rows[first:])))
    numeric = [i for i, cells in enumerate(columns) if i in dense or _is_numeric(cells)]
    cells = chain(
        (c for i, c in enumerate(rows[first]) if i in dense), *(columns[i] for i in dense)
    )
    mark = options.decimal or decimal_mark(cells, delimiter, path)

    named = _heading_row(rows, first, dense)
    is_bare = named is None or is_comment(rows[named], [0]) or len(rows[named]) < width - 1
    may_be_headings = options.header is not False and (is_bare or any(map(names_time, rows[first])))
    if may_be_headings and (
        options.header
        or _labels_headings(rows[first], columns, dense)
        or _numbers_are_headings(rows[first], columns, dense, mark, path)
    ):
        named, first = first, first + 1
    headings = []
    if named is not None:
        line = lines[head.lines[named] - 1] if lines else ""
        headings = _align_headings(rows[named], line, delimiter, width, 0 not in dense)
    padding = [""] * (len(columns) - len(headings))
    heading_line = head.lines[named] if named is not None and headings else None
    return Layout(first, headings + padding, numeric, mark, heading_line)


def _trim_row(row: list[str]) -> list[str]:
    cells = list(map(tidy, row))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _cells(row: list[str], columns: list[int]) -> list[str]:
    return [row[i] if i < len(row) else "" for i in columns]


def _columns(rows: list[list[str]], width: int) -> list[list[str]]:
    return [[row[i] if i < len(row) else "" for row in rows] for i in range(width)]


def _is_numeric(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return 2 * sum(is_number(cell) or is_missing(cell) for cell in filled) > len(filled)


def _first_sample(rows: list[list[str]], dense: list[int]) -> int:
    def is_heading(index: int) -> bool:
        return not any(is_number(cell) or is_missing(cell) for cell in _cells(rows[index], dense))

    whole = [k for k in range(len(rows)) if all(map(is_number, _cells(rows[k], dense)))]
    first = whole[0] if whole else len(rows) // 2
    # An instrument's settings, such as `Gain,10,10`, look like samples until headings follow.
    for index, following in pairwise(whole[:_MAX_SETTINGS]):
        key = rows[index][0]
        if not key or is_number(key):
            break
        if any(is_heading(k) for k in range(index + 1, following)):
            first = following
    for index in reversed(range(first)):
        if not rows[index] or is_comment(rows[index], dense):
            continue
        if not _is_faulty_sample(rows, index, dense):
            break
        first = index
    return first


def _is_faulty_sample(rows: list[list[str]], index: int, dense: list[int]) -> bool:
    """Whether a row just above the samples is one with gaps or typos, which must be reported."""
    row, cells = rows[index], _cells(rows[index], dense)
    if set(row) == {"-"}:  # This is a row of units for channels that have none.
        return False
    above = _heading_row(rows, index, dense)
    words = [cell for cell in cells if not is_number(cell) and not is_missing(cell)]
    if not any(cells):  # Only its label shows it, by having the same form as the next row's.
        following = rows[index + 1][:1]
        return bool(row[0]) and list(map(_form, following)) == [_form(row[0])]
    if not words:  # An empty first cell with no headings above belongs to the row of headings.
        return bool(row[0]) or above is not None
    if above is None or not any(map(is_number, cells)) or names_time(words[0]):
        return False
    # Words among numbers count as typos only below a complete row of headings.
    headings = rows[above]
    is_whole = len(headings) >= len(row) and not is_comment(headings, [0])
    return is_whole and not any(map(is_number, headings))


def _form(label: str) -> str:
    return re.sub(r"\d+", "0", label)


def _heading_row(rows: list[list[str]], first: int, dense: list[int]) -> int | None:
    """The row of headings: the nearest above the samples, or the next if that holds units."""
    above = [k for k in reversed(range(first)) if rows[k]]
    full = [k for k in above if not is_comment(rows[k], dense) and len(rows[k]) >= dense[-1]]
    above = full or above[:1]
    for index, higher in pairwise(above[:3]):
        cells = [cell for i, cell in enumerate(rows[index]) if i in dense]
        repeats_itself = len(set(cells)) < min(len(cells), 2 + len(cells) // 3)
        is_units = repeats_itself or all(map(_UNIT.fullmatch, cells))
        if not is_units or index - higher > 1 or len(rows[higher]) <= dense[-1]:
            return index
    return above[min(len(above) - 1, 2)] if above else None


def _labels_headings(row: list[str], columns: list[list[str]], dense: list[int]) -> bool:
    """Whether a row's first word heads a column of dates or labels, as in `date,7203,6758`."""
    return any(
        i not in dense
        and i < len(row)
        and not re.search(r"\d", row[i])
        and len(cells) > 2
        and all(re.search(r"\d", cell) for cell in cells[: len(cells) // 2 + 1])
        for i, cells in enumerate(columns)
    )


def _numbers_are_headings(
    row: list[str], columns: list[list[str]], dense: list[int], mark: str, path: Path
) -> bool:
    """Whether a numeric first row is headings.

    It is if it has distinct integers over fractions, or lies out of range.
    """
    cells = [row[i] for i in dense if i < len(row)]
    if len(columns[0]) < 10 or len(set(cells)) < len(dense) or not all(map(is_number, cells)):
        return False
    # This leaves out any summary row.
    body = [columns[i][: max(len(columns[i]) // 2, 10)] for i in dense]
    values, rest = parse_column(cells, mark), np.stack([parse_column(c, mark) for c in body])
    low, high = np.fmin.reduce(rest, 1), np.fmax.reduce(rest, 1)
    is_far = bool((np.abs(values - (low + high) / 2) > 5 * (high - low))[high > low].any())
    are_whole = all(map(str.isdecimal, cells)) and all(
        sum(mark in cell for cell in column) > 0.8 * len(column) for column in body
    )
    counts = len(cells) > 1 and cells in ([str(k + n) for n in range(len(cells))] for k in (0, 1))
    if are_whole and (counts or is_far):
        return True
    if is_far or counts or (are_whole and "0" not in cells):
        raise InputError(
            f"{path}: its first row, {', '.join(cells[:4])}, may be headings or a sample; say "
            "which with --header or --no-header"
        )
    return False


def _align_headings(
    cells: list[str], line: str, delimiter: str, width: int, has_row_names: bool
) -> list[str]:
    """One heading for each column, or none if the row is only a remark."""
    is_remark = False
    if _COMMENT.match(cells[0]) and not (cells[0] == "#" and len(cells) == width):
        is_remark, line = True, _COMMENT.sub("", line.strip(), 1)
        bare = _COMMENT.sub("", cells[0], 1)
        cells = [bare, *cells[1:]] if bare else cells[1:]
    readings = [cells]
    if delimiter == " " or is_remark:
        # "Left (V)" is one heading, so headings are split at two spaces or after a bracket.
        readings += [
            re.split(r"\s{2,}|\t", line.strip()),
            re.split(r",?\s+(?![(\[])", line.strip()),
        ]
    if fitting := next((names for names in readings if len(names) == width), None):
        return fitting
    # R leaves row names without a heading. A single cell is more likely a title.
    if len(cells) == width - 1 and (len(cells) > 1 or has_row_names):
        return ["", *cells] if has_row_names or not is_remark else []
    return cells if len(cells) > width and not is_remark and delimiter != " " else []
