"""The statistics, the tables and the plot of a finished evaluation."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._io.atomic import atomic_file, write_text
from .._io.tables.text import as_text
from .._io.versions import stamp
from ._images import RATIOS
from ._journal import Journal, Record
from ._methods import FREE_AND_CLASSICAL
from ._settings import Run
from ._tables import latex, markdown, percent

_FAILURE = 0.1
_COLOURS = 10  # The number of colours in matplotlib's cycle.
_QUANTILES = (0.05, 0.25, 0.75, 0.95)
_RESAMPLES, _RESAMPLES_AT_ONCE = 2000, 50


class _Scores(NamedTuple):
    """One method's scores on the pairs that were not skipped."""

    errors: np.ndarray
    snrs: np.ndarray  # It is −∞ where the method gave no result, and NaN where it is unknown.
    seconds: np.ndarray


def summarize(
    journal: Journal, run: Run, baseline: str, trained_on: int | None, out: Path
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
        "trained_on": trained_on,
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
        write_text(out / "table.md", markdown(summary))
        write_text(out / "table.tex", latex(summary))
    write_text(out / "summary.json", json.dumps(summary, indent=2, allow_nan=False) + "\n")
    return summary


def _row(record: Record, name: str) -> tuple[float, float, float]:
    snr = -np.inf if name in record.get("crashes", ()) else record.get(f"{name}_snr")
    return record[f"{name}_error"], np.nan if snr is None else snr, record[f"{name}_seconds"]


def _free_over_classical(by_definition: dict[str, _Scores]) -> dict[str, np.ndarray]:
    return {
        name: by_definition[free].errors / by_definition[classical].errors.clip(min=1e-16)
        for name, (free, classical) in FREE_AND_CLASSICAL.items()
        if free in by_definition and classical in by_definition
    }


def _statistics(scores: _Scores, baseline: _Scores | None) -> dict[str, Any]:
    errors, snrs, seconds = scores
    median_snr = float(np.median(snrs))
    has_snr = np.isfinite(median_snr)
    return {
        "median": float(np.median(errors)),
        "median_interval": _median_interval(errors),
        "quantiles": {
            str(fraction): float(np.quantile(errors, fraction)) for fraction in _QUANTILES
        },
        "failure_rate": float(np.mean(errors > _FAILURE)),
        "median_seconds": float(np.median(seconds)),
        "median_snr": median_snr if has_snr else None,
        "snr_interval": _median_interval(snrs) if has_snr else None,
        **_wins(None if baseline is None else errors < baseline.errors),
        "crashes": int(np.isneginf(snrs).sum()),
    }


def _median_interval(values: np.ndarray) -> list[float] | None:
    """The 95% percentile bootstrap interval of the median, or None if it is unbounded."""
    generator = np.random.default_rng(0)
    medians = [
        np.median(generator.choice(values, (_RESAMPLES_AT_ONCE, len(values))), axis=1)
        for _ in range(_RESAMPLES // _RESAMPLES_AT_ONCE)
    ]
    bounds = np.quantile(medians, [0.025, 0.975], method="nearest")
    return bounds.tolist() if np.isfinite(bounds).all() else None


def _wins(is_win: np.ndarray | None) -> dict[str, Any]:
    """The share of wins, and its 95% Wilson interval, which stays wide at 0% and 100%."""
    from scipy.stats import binomtest  # slow to import

    if is_win is None:
        return {"win_rate": None, "win_interval": None}
    interval = binomtest(int(is_win.sum()), len(is_win)).proportion_ci(method="wilson")
    return {"win_rate": float(is_win.mean()), "win_interval": [float(end) for end in interval]}


def _write_pairs(journal: Journal, methods: Sequence[str], has_others: bool, path: Path) -> None:
    measures = [f"{name}_{what}" for name in methods for what in ("error", "snr", "seconds")]
    images = ["first", "second", *["others"] * has_others]
    columns = ["pair", *images, *measures, "warnings", "crashes", "skipped"]
    with atomic_file(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(map(as_text, columns))
        for record in journal:
            writer.writerow(_cell(record.get(column)) for column in columns)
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
