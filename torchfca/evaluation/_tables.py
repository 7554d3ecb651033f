"""The summary of an evaluation as a table, in Markdown and in LaTeX."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as part of the line break before it.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_MIXINGS = {"rotation": "a rotation", "blend": "random blends", "random": "random matrices"}


def percent(fraction: float) -> str:
    """Formats a fraction as a percentage with one decimal. It never rounds up to 100%."""
    return f"{fraction if fraction == 1 else min(fraction, 0.999):.1%}"


def markdown(summary: dict[str, Any]) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)

    header, *rows = ([escaped(cell) for cell in row] for row in _cells(summary))
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([*lines, "", escaped(_caption(summary)), ""])


def latex(summary: dict[str, Any]) -> str:
    def escaped(text: str) -> str:
        return text.translate(str.maketrans(_LATEX))

    cells = _cells(summary)
    header, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in cells)
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize",
        rf"\caption{{{escaped(_caption(summary))}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(cells[0]) - 1)}}}",
        *(r"\hline", header, r"\hline", *rows, r"\hline"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join([*lines, ""])


def _cells(summary: dict[str, Any]) -> list[list[str]]:
    rows = [["Method", "Median error", "Median SNR, dB", "PSNR, dB", "Failures", "Wins", "ms"]]
    for name, scores in summary["methods"].items():
        rows.append(
            [
                name,
                _with_interval(scores["median"], scores["median_interval"], "{:.2g}".format),
                _with_interval(scores["median_snr"], scores["snr_interval"], "{:.1f}".format),
                _with_interval(scores["median_psnr"], None, "{:.1f}".format),
                percent(scores["failure_rate"]),
                _with_interval(scores["win_rate"], scores["win_interval"], percent),
                f"{1e3 * scores['median_seconds']:.1f}",
            ]
        )
    return rows


def _with_interval(
    value: float | None, interval: Sequence[float] | None, style: Callable[[float], str]
) -> str:
    if value is None:
        return "-"
    bounds = "" if interval is None else " ({} to {})".format(*map(style, interval))
    return style(value) + bounds


def _caption(summary: dict[str, Any]) -> str:
    settings = summary["settings"]
    size = settings["size"]
    images = f"{settings['n_sources']} {'colour' if settings['color'] else 'grey'} images"
    images += "" if size is None else f" of {size} by {size} pixels"
    saving = f"saved in 8 bits with a noise of {settings['noise']:g} grey levels"
    if settings["jpeg"] is not None:
        saving += f", as JPEG of quality {settings['jpeg']}"
    elif not settings["noise"]:
        saving = "with no noise or rounding"
    versions = "; ".join(f"{name} {version}" for name, version in summary["versions"].items())
    mixing = _MIXINGS[settings["mixing"]]
    return (
        f"{summary['evaluated']} synthetic mixtures of {images}, by {mixing}, {saving}; "
        f"{summary['skipped']} more were skipped. The seed is {settings['seed']}, and the number "
        f"of images and their hash are {settings['images']}. Intervals are at 95%. A failure is "
        "an error above 0.1, or no result. A win is a lower error than that of "
        f"{summary['baseline']} on the same pair. Versions: {versions}."
    )
