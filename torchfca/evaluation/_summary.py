"""The statistics, the tables and the plot of a finished evaluation."""

from __future__ import annotations

import csv
import io
import json
import warnings
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._io.atomic import atomic_file, write_text
from .._io.tables.text import as_text
from .._io.versions import stamp
from ._classes import COLUMNS, FAILURE, rows_by_class
from ._images import RATIOS
from ._journal import Journal, Record
from ._methods import FREE_AND_CLASSICAL
from ._settings import Run
from ._tables import latex, markdown, percent

_MEASURES = ("error", "snr", "psnr", "seconds")
_ROUNDING = 1e-9  # Errors that differ by this fraction are a tie.
_COLOURS = 10  # The number of colours in matplotlib's cycle.
_QUANTILES = (0.05, 0.25, 0.75, 0.95)
_RESAMPLES, _RESAMPLES_AT_ONCE = 2000, 50


class _Scores(NamedTuple):
    """One method's scores on the pairs that were not skipped."""

    errors: np.ndarray
    snrs: np.ndarray  # It is −∞ where the method gave no result, and NaN where it is unknown.
    psnrs: np.ndarray  # Likewise.
    seconds: np.ndarray


def summarize(
    journal: Journal, run: Run, baseline: str, counts: dict[str, int | None], out: Path
) -> dict[str, Any]:
    methods = list(run.definitions)
    _write_pairs(journal, methods, run.settings["n_sources"] > 2, out / "pairs.csv")
    rows = ([_row(record, name) for name in methods] for record in journal if not record["skipped"])
    table = np.fromiter(rows, (float, (len(methods), len(_Scores._fields))))
    scores = {name: _Scores(*table[:, k].T) for k, name in enumerate(methods) if len(table)}
    ratios = _free_over_classical({run.definitions[name]: each for name, each in scores.items()})
    first_crashes: dict[str, str] = {}
    for record in journal:
        first_crashes = record.get("crashes", {}) | first_crashes
    summary = stamp("evaluation") | {
        "settings": run.settings,
        "definitions": run.definitions,
        "versions": {name: " and ".join(used) for name, used in run.versions.items()},
        "evaluated": len(table),
        "skipped": journal.count - len(table),
        **counts,
        "baseline": baseline,
        "methods": {
            name: _statistics(each, None if name == baseline else scores[baseline])
            | {"first_crash": first_crashes.get(name)}
            for name, each in scores.items()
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
        _plot({name: each.errors for name, each in scores.items()}, ratios, out / RATIOS)
        if by_class := list(rows_by_class((r for r in journal if not r["skipped"]), scores)):
            _write_csv(COLUMNS, by_class, out / "classes.csv")
        write_text(out / "table.md", markdown(summary))
        write_text(out / "table.tex", latex(summary))
    write_text(out / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _row(record: Record, name: str) -> list[float]:
    values = {what: record.get(f"{name}_{what}") for what in _MEASURES}
    if name in record.get("crashes", ()):
        values |= {"snr": -np.inf, "psnr": -np.inf}
    return [np.nan if value is None else value for value in values.values()]


def _free_over_classical(by_definition: dict[str, _Scores]) -> dict[str, np.ndarray]:
    return {
        name: by_definition[free].errors / by_definition[classical].errors.clip(min=1e-16)
        for name, (free, classical) in FREE_AND_CLASSICAL.items()
        if free in by_definition and classical in by_definition
    }


def _statistics(scores: _Scores, baseline: _Scores | None) -> dict[str, Any]:
    errors, snrs, psnrs, seconds = scores
    median_snr, median_psnr = float(np.median(snrs)), float(np.median(psnrs))
    has_snr = np.isfinite(median_snr)
    return {
        "median": float(np.median(errors)),
        "median_interval": _median_interval(errors),
        "quantiles": {
            str(fraction): float(np.quantile(errors, fraction)) for fraction in _QUANTILES
        },
        "failure_rate": float(np.mean(errors > FAILURE)),
        "median_seconds": float(np.median(seconds)),
        "median_snr": median_snr if has_snr else None,
        "snr_interval": _median_interval(snrs) if has_snr else None,
        "median_psnr": median_psnr if np.isfinite(median_psnr) else None,
        **_wins(None if baseline is None else errors < (1 - _ROUNDING) * baseline.errors),
        "crashes": int(np.isneginf(snrs).sum()),
    }


def _median_interval(values: np.ndarray) -> list[float] | None:
    """The 95% percentile bootstrap interval of the median, or None if it is unbounded."""
    from scipy.stats import bootstrap  # slow to import

    if len(values) == 1:
        return [float(values[0])] * 2
    with warnings.catch_warnings(action="ignore"):  # It warns if the medians are equal or infinite.
        bounds = bootstrap(
            [values],
            np.median,
            n_resamples=_RESAMPLES,
            batch=_RESAMPLES_AT_ONCE,
            method="percentile",
            random_state=0,
        ).confidence_interval
    return [float(end) for end in bounds] if np.isfinite(bounds).all() else None


def _wins(is_win: np.ndarray | None) -> dict[str, Any]:
    """The share of wins, and its 95% Wilson interval, which stays wide at 0% and 100%."""
    from scipy.stats import binomtest  # slow to import

    if is_win is None:
        return {"win_rate": None, "win_interval": None}
    interval = binomtest(int(is_win.sum()), len(is_win)).proportion_ci(method="wilson")
    return {"win_rate": float(is_win.mean()), "win_interval": [float(end) for end in interval]}


def _write_pairs(journal: Journal, methods: Sequence[str], has_others: bool, path: Path) -> None:
    measures = [f"{name}_{what}" for name in methods for what in _MEASURES]
    images = ["first", "second", *["others"] * has_others]
    columns = ["pair", *images, *measures, "warnings", "crashes", "skipped"]
    _write_csv(columns, (map(record.get, columns) for record in journal), path)


def _write_csv(columns: Sequence[str], rows: Iterable[Iterable[object]], path: Path) -> None:
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        csv.writer(text).writerows(map(_cell, row) for row in chain([columns], rows))
        text.detach()


def _cell(value: object) -> str:
    if isinstance(value, dict):
        value = "; ".join(f"{name}: {cause}" for name, cause in value.items())
    if value is None:
        return ""
    return f"{value:.4g}" if isinstance(value, float) else as_text(str(value))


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
    for number, values in enumerate(errors.values()):
        style = "-" if number < _COLOURS else "--"
        last.ecdf(values.clip(min=1e-9), linestyle=style)
    last.set(xscale="log", xlabel="unmixing error", ylabel="fraction of pairs", title="all methods")
    # The users' names are set as plain text afterwards, since matplotlib interprets $ and _.
    blanks = [" "] * len(errors)
    legend = figure.legend(last.get_lines(), blanks, fontsize=8, loc="outside right upper")
    for label, name in zip(legend.get_texts(), errors, strict=True):
        label.set(text=name, parse_math=False)
    plotting.save(figure, path)
