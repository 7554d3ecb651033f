"""The table, the summary and the picture of a finished evaluation."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._io.atomic import atomic_file, write_text
from .._io.tables.text import as_text
from .._io.versions import stamp
from ._journal import Journal
from ._methods import FREE_AND_CLASSICAL

_FAILURE = 0.1
_COLOURS = 10  # The number of colours in matplotlib's cycle.
_QUANTILES = (0.05, 0.25, 0.75, 0.95)


def summarize(
    journal: Journal,
    methods: Sequence[str],
    settings: dict[str, Any],
    trained_on: int | None,
    out: Path,
) -> dict[str, Any]:
    _write_table(journal, methods, out / "pairs.csv")
    scores = (
        [(record[f"{name}_error"], record[f"{name}_seconds"]) for name in methods]
        for record in journal
        if not record["skipped"]
    )
    table = np.fromiter(scores, (float, (len(methods), 2)))
    errors, seconds = (dict(zip(methods, part, strict=True)) for part in table.T)
    ratios = {
        name: errors[free] / errors[classical].clip(min=1e-16)
        for name, (free, classical) in FREE_AND_CLASSICAL.items()
        if free in errors and classical in errors and len(table)
    }
    summary = stamp("evaluation") | {
        "settings": settings,
        "evaluated": len(table),
        "skipped": journal.count - len(table),
        "trained_on": trained_on,
        "methods": {
            name: _statistics(errors[name], seconds[name]) for name in methods if len(table)
        },
        "fca_over_ica": {
            name: {
                "median": float(np.median(ratio)),
                "share_below_1.5": float(np.mean(ratio < 1.5)),
            }
            for name, ratio in ratios.items()
        },
    }
    if len(table):
        _plot(errors, ratios, out / "ratios.png")
    write_text(out / "summary.json", json.dumps(summary, indent=2) + "\n")
    return summary


def percent(fraction: float) -> str:
    """Formats a fraction as a percentage with one decimal. It never rounds up to 100%."""
    return f"{fraction if fraction == 1 else min(fraction, 0.999):.1%}"


def _statistics(errors: np.ndarray, seconds: np.ndarray) -> dict[str, Any]:
    return {
        "median": float(np.median(errors)),
        "quantiles": {
            str(fraction): float(np.quantile(errors, fraction)) for fraction in _QUANTILES
        },
        "failure_rate": float(np.mean(errors > _FAILURE)),
        "median_seconds": float(np.median(seconds)),
    }


def _write_table(journal: Journal, methods: Sequence[str], path: Path) -> None:
    measures = [f"{name}_{what}" for name in methods for what in ("error", "seconds")]
    columns = ["pair", "first", "second", *measures, "warnings", "skipped"]
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(columns)
        for record in journal:
            cells = (record.get(column, "") for column in columns)
            writer.writerow(
                f"{cell:.4g}" if isinstance(cell, float) else as_text(str(cell)) for cell in cells
            )
        text.detach()


def _plot(errors: dict[str, np.ndarray], ratios: dict[str, np.ndarray], path: Path) -> None:
    from .._io import plotting  # matplotlib is slow to import

    # A contrast has one panel, with a curve for whole images and one for patches.
    contrasts = list(dict.fromkeys(name.removeprefix("patch-") for name in ratios))
    columns = len(contrasts) + 1
    figure, ((*panels, last),) = plotting.grid(1, columns, 4.4 + 1.6 / columns, 3.6)
    for axes, contrast in zip(panels, contrasts, strict=True):
        for name, view in {contrast: "whole image", f"patch-{contrast}": "patches"}.items():
            if name in ratios:
                fraction = percent(float(np.mean(ratios[name] < 1.5)))
                axes.ecdf(ratios[name], label=f"{view}: {fraction} below 1.5")
        axes.axvline(1.5, color="grey", linestyle=":")
        axes.legend(fontsize=8, loc="upper left")
        axes.set(xscale="log", xlabel="FCA error / ICA error", ylabel="fraction of pairs")
        axes.set_title(contrast)
    for number, (name, values) in enumerate(errors.items()):
        style = "-" if number < _COLOURS else "--"
        last.ecdf(values.clip(min=1e-9), label=name, linestyle=style)
    last.set(xscale="log", xlabel="unmixing error", ylabel="fraction of pairs", title="all methods")
    figure.legend(handles=last.get_lines(), fontsize=8, loc="outside right upper")
    plotting.save(figure, path)
