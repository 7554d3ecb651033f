"""Experiments on random matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from ..._core.progress import progress
from ..._core.tensors import mix
from ..._fca.factorize import factorize
from ..._fca.metrics import unmixing_error
from ..._io import demo_data as samples
from ..._io import plotting
from .._methods import FREE_AND_CLASSICAL, estimator
from .setup import Outcome, Row, Setup, error, matched

_SKEWED = torch.tensor([[0.5, 0.5], [-0.5, 0.6]], dtype=torch.float64)


def self_adjoint(setup: Setup) -> Outcome:
    published = {"kurtosis": 8.67e-3, "entropy": 6.44e-3}
    data = f"Wigner and Wishart matrices of size {setup.size}"
    return _spectra(setup, samples.wigner_and_wishart, True, published, data)


def rectangular(setup: Setup) -> Outcome:
    published = {"kurtosis": 1.55e-3, "entropy": 8.81e-4}
    data = f"a smooth spectrum and a Gaussian matrix of {setup.size} rows"
    return _spectra(setup, _rectangular_pair, False, published, data)


def size(setup: Setup) -> Outcome:
    sizes, generator = [setup.size // divisor for divisor in (16, 8, 4, 2, 1)], setup.generator()
    compared = {contrast: FREE_AND_CLASSICAL[contrast] for contrast in ("kurtosis", "entropy")}
    names = [name for pair in compared.values() for name in pair]
    errors = {name: np.zeros((len(sizes), setup.trials)) for name in names}
    for place in progress(list(np.ndindex(len(sizes), setup.trials)), "trials"):
        mixtures = mix(samples.ROTATION, _rectangular_pair(sizes[place[0]], generator))
        for name in names:
            errors[name][place] = unmixing_error(samples.ROTATION, estimator(name)(mixtures))

    figure, (curves, ratios) = plotting.grid(2, 2, 4.4, 3.3)
    rows = []
    for curve, ratio, (contrast, (free, classical)) in zip(
        curves, ratios, compared.items(), strict=True
    ):
        for name in (free, classical):
            means = errors[name].mean(1)
            slope, offset = np.polyfit(np.log(sizes), np.log(means), 1)
            (dots,) = curve.loglog(sizes, means, "o", label=f"{name}, slope {slope:.2f}")
            curve.loglog(
                sizes, np.exp(offset) * np.float_power(sizes, slope), color=dots.get_color()
            )
            rows.append(Row(f"slope of error against N, {name}", float(slope), -1.0))
        curve.set(xlabel="N", ylabel="mean error", title=contrast)
        curve.set_xticks(sizes, map(str, sizes))
        curve.set_xticks([], minor=True)
        curve.legend()
        ratio.ecdf(errors[free][-1] / errors[classical][-1])
        ratio.set(xlabel=f"FCA error / ICA error at N = {sizes[-1]}", ylabel="fraction of trials")
    return Outcome(f"the rectangular pair, with {sizes[0]} to {sizes[-1]} rows", rows, figure)


def _rectangular_pair(rows: int, generator: Generator) -> Tensor:
    shape = rows, rows * 5 // 4
    noise = samples.gaussian(*shape, generator=generator)
    return samples.standardized([samples.smooth_spectrum(*shape), noise]) / shape[1] ** 0.5


def _spectra(
    setup: Setup,
    draw: Callable[[int, Generator], Tensor],
    is_self_adjoint: bool,
    published: dict[str, float],
    data: str,
) -> Outcome:
    generator, totals = setup.generator(), dict.fromkeys(published, 0.0)
    for _ in progress(range(setup.trials), "trials"):
        sources = draw(setup.size, generator)
        stages = {"source": sources, "mixture": mix(_SKEWED, sources)}
        for contrast in published:
            result = factorize(stages["mixture"], contrast, is_self_adjoint)
            totals[contrast] += error(_SKEWED, result)
            stages[f"by {contrast},"] = matched(_SKEWED, result)

    spectrum = torch.linalg.eigvalsh if is_self_adjoint else torch.linalg.svdvals
    figure, axes = plotting.grid(2, len(stages), 3, 2.4)
    for index, line in enumerate(axes):
        for panel, (stage, matrices) in zip(line, stages.items(), strict=True):
            panel.hist(spectrum(matrices[index]), bins=40, density=True)
            panel.set(
                title=f"{stage} {index + 1}",
                xlabel="eigenvalue" if is_self_adjoint else "singular value",
            )
    rows = [
        Row(f"mean error, {name}", totals[name] / setup.trials, published[name]) for name in totals
    ]
    return Outcome(data, rows, figure)
