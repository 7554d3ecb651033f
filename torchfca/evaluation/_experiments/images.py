"""Experiments on photographs."""

from __future__ import annotations

import math

import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import Tensor

from ... import contrasts
from ..._core.progress import progress
from ..._core.tensors import mix
from ..._fca.factorize import factorize
from ..._fca.metrics import freeness, singular_vector_overlaps
from ..._fca.patch_bases import patch_bases
from ..._io import demo_data as samples
from ..._io import plotting
from ..._io.demo_data import ROTATION
from ..._io.images.files import read_grey
from ..._separation.separate import separate
from .setup import Outcome, Row, Setup, error, matched

_BUNDLED = "scikit-image's photographs"


def denoising(setup: Setup) -> Outcome:
    (photo,), generator = _photos(setup, 1), setup.generator()
    published = {"kurtosis": 5.35e-3, "ica-kurtosis": 2.42e-1}
    totals = dict.fromkeys(published, 0.0)
    for _ in progress(range(setup.trials), "trials"):
        sources = samples.standardized([photo, samples.gaussian(*photo.shape, generator=generator)])
        pictures = {"mixture": (mixtures := mix(ROTATION, sources))[0]}
        for contrast in published:
            result = factorize(mixtures, contrast)
            totals[contrast] += error(ROTATION, result)
            pictures[f"by {contrast}"] = matched(ROTATION, result)[0]

    figure = Figure((11, 7.4), layout="constrained")
    for place, (title, picture) in enumerate(pictures.items(), 1):
        plotting.show(figure.add_subplot(2, 3, place), picture, title)
    angles = torch.linspace(0, math.pi, 91, dtype=torch.float64)
    for place, (title, values) in enumerate(_landscapes(mixtures, angles).items(), 4):
        polar = figure.add_subplot(2, 3, place, projection="polar")
        polar.plot(torch.cat([angles, angles + math.pi]), values.repeat(2))
        polar.axvline(math.atan2(ROTATION[1, 0], ROTATION[0, 0]), color="red", linestyle="--")
        polar.set(title=title, yticklabels=[])
    figure.supxlabel("the dashed line is the photograph's true direction", fontsize=10)
    rows = [
        Row(f"mean error, {name}", totals[name] / setup.trials, published[name]) for name in totals
    ]
    return Outcome(setup.describe(_BUNDLED), rows, figure)


def _landscapes(white: Tensor, angles: Tensor) -> dict[str, Tensor]:
    def along(contrast: contrasts.Contrast) -> Tensor:
        return -torch.stack([contrast(a.cos() * white[0] + a.sin() * white[1]) for a in angles])

    entropy = along(contrasts.Entropy())[:-1]
    # These are a component and the one orthogonal to it.
    both = entropy + entropy.roll(len(entropy) // 2)
    return {
        "−Σ free entropy, above its least": torch.cat([both, both[:1]]) - both.min(),
        "|free kurtosis|": along(contrasts.Kurtosis()),
        "|classical kurtosis|": along(contrasts.ClassicalKurtosis()),
    }


def pair(setup: Setup) -> Outcome:
    mixtures = mix(ROTATION, _photos(setup, 2))
    results = {
        name: factorize(mixtures, name) for name in ("ica-negentropy", "kurtosis", "entropy")
    }
    results["separate"] = separate(mixtures)
    published = {"ica-negentropy": 6.08e-2, "entropy": 2.69e-2}
    rows = [
        Row(f"error, {name}", error(ROTATION, result), published.get(name))
        for name, result in results.items()
    ]
    stages = {"mixture": mixtures} | {
        name: matched(ROTATION, each) for name, each in results.items()
    }
    lines = [{f"{name} {n + 1}": images[n] for name, images in stages.items()} for n in range(2)]
    return Outcome(setup.describe(_BUNDLED), rows, plotting.gallery(lines))


def sub_matrices(setup: Setup) -> Outcome:
    """The paper picks its sub-matrix by eye.

    Here it is the one in which the sources are most free.
    """
    sources = _photos(setup, 2)
    # A photograph and its mirror image have correlated rows, as aligned faces do.
    if not setup.files:
        sources = torch.stack([sources[0], sources[0].flip(1)])
    mixtures = mix(ROTATION, sources)
    height, width = (side // 4 for side in sources.shape[1:])
    regions = [
        (slice(top, top + height), slice(left, left + width))
        for top in range(0, 3 * height + 1, max(height // 2, 1))
        for left in range(0, 3 * width + 1, max(width // 2, 1))
    ]
    region = max(regions, key=lambda part: _suitability(sources[:, part[0], part[1]]))
    part = sources[:, region[0], region[1]]
    results = {
        "whole": factorize(mixtures, "entropy"),
        "sub-matrix": factorize(mixtures, "entropy", region=region),
    }
    rows = [
        Row("freeness, whole", float(freeness(sources[0], sources[1]))),
        Row("freeness, sub-matrix", float(freeness(part[0], part[1]))),
        *(
            Row(f"error, entropy on the {name}", error(ROTATION, each))
            for name, each in results.items()
        ),
        Row("error, separate", error(ROTATION, separate(mixtures))),
    ]
    figure, axes = plotting.grid(2, 5, 3, 3.1)
    for line, (name, result), seen in zip(axes, results.items(), (sources, part), strict=True):
        plotting.show(line[0], mix(ROTATION, seen)[0], f"mixture 1, {name}")
        for number, image in enumerate(matched(ROTATION, result), 1):
            plotting.show(line[number], image, f"source {number}, fitted on the {name}")
        plotting.show_overlaps(line[3:], singular_vector_overlaps(seen[0], seen[1]))
    return Outcome(setup.describe("a photograph and its mirror image"), rows, figure)


def _suitability(sources: Tensor) -> float:
    """Scores a sub-matrix by its freeness, and by its correlation, which freeness misses."""
    correlation = sources.flatten(1).corrcoef()[0, 1].nan_to_num(1.0)
    return float(freeness(sources[0], sources[1]) - 2 * correlation.abs())


def patches(setup: Setup) -> Outcome:
    (photo,) = _photos(setup, 1)
    figure, (axes,) = plotting.grid(1, 2, 5, 4)
    rows = []
    for panel, contrast in zip(axes, ("ica-kurtosis", "kurtosis"), strict=True):
        bases = patch_bases(photo, contrast=contrast, seed=setup.seed).sources
        rank_one = torch.linalg.svdvals(bases)[:, 0].square() / bases.square().sum((1, 2))
        rows.append(Row(f"rank-one share of a basis patch, {contrast}", float(rank_one.mean())))
        scaled = bases / bases.abs().amax((1, 2), keepdim=True)
        framed = torch.nn.functional.pad(scaled, (0, 1, 0, 1), value=math.nan)
        panel.imshow(
            framed.unflatten(0, (5, 7)).transpose(1, 2).flatten(2).flatten(0, 1),
            cmap=colormaps["gray"].with_extremes(bad="steelblue"),
        )
        panel.set(title=f"patch bases by {contrast}")
        panel.set_axis_off()
    return Outcome(setup.describe(_BUNDLED), rows, figure)


def _photos(setup: Setup, count: int) -> Tensor:
    paths = setup.files or samples.photo_paths()[:count]
    return samples.standardized([read_grey(path) for path in paths], [path.name for path in paths])
