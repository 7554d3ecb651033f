"""--units input: each source in the units of the channel that it dominates."""

from __future__ import annotations

from dataclasses import replace

from .._result import Result
from .._statistics.matching import best_matches


def in_input_units(result: Result) -> tuple[Result, list[int]]:
    """The sources in channel order, and the channel of each."""
    # The largest product of weights does not depend on the sources' scales.
    shares = result.mixing.abs().double() / result.mixing.norm(dim=1, keepdim=True)
    channel_of_each = best_matches((shares.T + 1e-300).log())
    order = sorted(range(len(channel_of_each)), key=channel_of_each.__getitem__)
    channels = sorted(channel_of_each)
    gains, errors = result.mixing[channels, order], result.source_errors
    return replace(
        result,
        mixing=result.mixing[:, order] / gains,
        unmixing=result.unmixing[order] * gains[:, None],
        source_errors=None if errors is None else errors[order],
    ), channels


def leaks(mixing: list[list[float]], channels: list[int], scales: list[float]) -> list[list[float]]:
    """The mixing between stored values, whatever the types of the files."""
    return [
        [weight * scale / scales[channel] for weight, channel in zip(row, channels, strict=True)]
        for row, scale in zip(mixing, scales, strict=True)
    ]


def leak_table(matrix: list[list[float]], names: list[str]) -> str:
    width = max(map(len, names))
    lines = ["".ljust(width) + "".join(f"source_{n + 1}".rjust(11) for n in range(len(matrix[0])))]
    for name, row in zip(names, matrix, strict=True):
        lines.append(name.ljust(width) + "".join(f"{weight:11.4g}" for weight in row))
    return "\n".join(["leaks, as the part of each source in each channel:", *lines])
