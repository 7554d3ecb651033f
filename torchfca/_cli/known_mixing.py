"""A mixing from a CSV file: it is matched to the files' channels, and becomes a report."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from .._core.checks import check_not_singular
from .._core.linalg import best_matches
from .._io.mixtures import Mixtures
from .._io.report import Report
from .._io.tables.mixing_table import LAYOUT, MixingTable, write_mixing
from ..errors import InputError

MIXING_FILE = "mixing.csv"
# A matrix in which every source has a larger weight than this is in percent or in raw counts.
_MAX_WEIGHT = 10


def own_channels(mixing: Tensor) -> list[int]:
    """A distinct channel for each source, which it dominates, whatever the channels' gains."""
    fractions = torch.nn.functional.normalize(mixing.abs().double(), dim=1, eps=1e-300)
    return _strongest_channels(fractions)


def _strongest_channels(mixing: Tensor) -> list[int]:
    """The assignment with the largest product of weights, which no source's scale affects."""
    return best_matches((mixing.abs().T + 1e-300).log())


def save_mixing(report: Report, mixtures: Mixtures, folder: Path) -> None:
    """Writes the mixing between stored values, with each source's own channel at the weight 1."""
    stored = report.matrices()[0] * torch.tensor(mixtures.scales, dtype=torch.float64)[:, None]
    weights = _with_unit_weights(stored, own_channels(stored))
    write_mixing(folder / MIXING_FILE, weights.tolist(), mixtures.names)
    if report.srgb or report.motion or report.curves or report.blur:
        mixtures.notes.append(
            f"{MIXING_FILE} holds no motion, tone curve or blur; apply the report to repeat those"
        )


def report_of_table(table: MixingTable, path: Path, mixtures: Mixtures, rows: str | None) -> Report:
    """`rows` says whether the rows are "channels" or "sources", if the user has."""
    is_transposed = (
        rows == "sources" if rows else _has_a_column_for_each_channel(table, path, mixtures)
    )
    layout = "a column for each channel" if is_transposed else LAYOUT
    table = _in_channel_order(
        table.transposed() if is_transposed else table, layout, path, mixtures
    )
    check_not_singular(table.weights, f"the matrix in {path}")
    stored = table.weights
    if stored.abs().amax(0).min() > _MAX_WEIGHT:
        # With more channels than sources, a source may dominate only the tail of its spectrum.
        stored = _with_unit_weights(stored, _strongest_channels(stored))
        mixtures.notes.append(f"{path} is in percent or counts, so each column was scaled to 1")
    names = {f"source_{number}": name for number, name in enumerate(table.column_names, 1)}
    if list(names) != table.column_names:
        mixtures.notes.append(", ".join(f"{file} is {name}" for file, name in names.items()))
    channels = own_channels(stored)
    scales = torch.tensor(mixtures.scales, dtype=torch.float64)
    return Report(
        mixing=(stored * scales[channels] / scales[:, None]).tolist(),
        unmixing=(torch.linalg.pinv(stored) * scales / scales[channels, None]).tolist(),
        method="given",
        converged=True,
        srgb=mixtures.options.srgb,
        source_channels=channels,
        leaks=stored.tolist(),
    )


def _with_unit_weights(mixing: Tensor, channels: list[int]) -> Tensor:
    return mixing / mixing[channels, range(mixing.shape[1])].abs()


def _has_a_column_for_each_channel(table: MixingTable, path: Path, mixtures: Mixtures) -> bool:
    """If the columns' names match the channels, only the shape can tell."""
    if all(channel is None for channel in _channels_named(table.column_names, mixtures)):
        return False
    rows, columns = table.weights.shape
    if rows == columns > 1:
        raise InputError(
            f"the columns of {path} are named after the channels, so it can be read both ways; add "
            "--rows sources if each row is a source, as from a cytometer, or --rows channels"
        )
    return columns > rows


def _in_channel_order(
    table: MixingTable, layout: str, path: Path, mixtures: Mixtures
) -> MixingTable:
    """The table with row k for channel k, by the names where they match, and else as it stands."""
    count, by_row = len(mixtures.names), _channels_named(table.row_names, mixtures)
    named = [row for row, channel in enumerate(by_row) if channel is not None]
    if len(by_row) > count and _names_all([by_row[row] for row in named], count):
        table, by_row = _part(table, named, mixtures), [by_row[row] for row in named]
    rows, columns = table.weights.shape
    if rows != count or columns > rows:
        raise InputError(
            f"{path} holds a {rows}×{columns} matrix, but the files hold {count} channels; give "
            f"{LAYOUT}, and no more sources than channels; or add --rows sources"
        )
    if _names_all(by_row, count):
        mixtures.notes.append(f"read {path} with {layout}, and matched the channels by name")
        order = [by_row.index(channel) for channel in range(count)]
        return table._replace(weights=table.weights[order])
    given, found = ", ".join(table.row_names), ", ".join(mixtures.names)
    if any(channel not in (None, row) for row, channel in enumerate(by_row)):
        raise InputError(
            f"{path} names the channels {given}, which match {found} only in part; "
            "correct the names, or remove them"
        )
    mixtures.notes.append(f"read {path} with {layout}, in the order {found}")
    if table.row_names:
        mixtures.warnings.append(
            f"{path} names the channels {given}, but they are {found}, so they were taken in "
            "order; check that order, or correct the names"
        )
    return table


def _part(table: MixingTable, rows: list[int], mixtures: Mixtures) -> MixingTable:
    """The rows of the channels that were recorded; and, if too many sources remain, theirs."""
    sources = list(range(table.weights.shape[1]))
    if len(rows) < len(sources) <= len(table.weights):
        sources = [k for k, row in enumerate(own_channels(table.weights)) if row in rows]
    absent = ", ".join(name for row, name in enumerate(table.row_names) if row not in rows)
    mixtures.warnings.append(f"the files lack {absent}, so {len(sources)} sources are unmixed")
    names = [table.column_names[k] for k in sources if table.column_names]
    return MixingTable(table.weights[rows][:, sources], [table.row_names[k] for k in rows], names)


def _names_all(channels: Sequence[int | None], count: int) -> bool:
    return len(channels) == count and set(channels) == set(range(count))


def _channels_named(names: Sequence[str], mixtures: Mixtures) -> list[int | None]:
    """The channel that each name stands for, or None if it names none or several."""
    aliases = mixtures.aliases

    def channel(name: str) -> int | None:
        for form in (_as_typed, _detector):
            matches = [k for k, each in enumerate(aliases) if form(name) in map(form, each)]
            if len(matches) == 1:
                return matches[0]
        return None

    return [channel(name) for name in names]


def _as_typed(name: str) -> str:
    # A name that a spreadsheet would run as a formula is written with a leading apostrophe.
    return name.removeprefix("'").casefold()


def _detector(name: str) -> str:
    """R writes FITC-A as FITC.A, and FlowJo adds the marker, as in FITC-A :: CD3."""
    return re.sub(r"[-._ /]", "", _as_typed(name).partition("::")[0])
