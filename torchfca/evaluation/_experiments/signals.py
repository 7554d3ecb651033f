"""Experiments on waveforms and speech."""

from __future__ import annotations

from torch import Tensor

from ..._core.tensors import mix
from ..._fca.factorize import factorize
from ..._io import demo_data as samples
from ..._io import plotting
from ..._io.demo_data import ROTATION
from ..._io.formats import open_mixtures
from ..._io.options import ReadOptions
from ..._separation.separate import separate
from ...errors import InputError
from .setup import Outcome, Row, Setup, error, matched

_LENGTH = 5000


def waveforms(setup: Setup) -> Outcome:
    """The paper gives no frequencies, so these are our own."""
    rows: list[Row] = []
    columns: list[dict[str, Tensor]] = [{}, {}, {}, {}]
    for shapes, published in (
        (("square", "sawtooth"), (9.95e-2, 6.66e-2)),
        (("cosine", "square"), (7.70e-5, 1.36e-2)),
    ):
        waves = [
            samples.waveform(shape, cycles, _LENGTH)
            for shape, cycles in zip(shapes, (13.0, 21.7), strict=True)
        ]
        found, stages = _compare(samples.standardized(waves), published)
        rows += [row._replace(quantity=f"{' and '.join(shapes)}: {row.quantity}") for row in found]
        for column, (stage, signals) in zip(columns, stages.items(), strict=True):
            column |= {
                f"{stage} {len(column) + n + 1}": x[: _LENGTH // 4] for n, x in enumerate(signals)
            }
    return Outcome("synthetic waveforms", rows, plotting.gallery(columns))


def speech(setup: Setup) -> Outcome:
    if setup.files:
        recordings = open_mixtures(setup.files, ReadOptions(crop=True)).load()
        if recordings.shape[:-1] != (2,):
            raise InputError("the speech experiment takes two mono sound files")
        sources = samples.standardized(list(recordings))
    else:
        sources = samples.voices(2, 50_000, setup.generator())
    rows, stages = _compare(sources, (1.47e-2, 1.79e-2))
    figure = plotting.gallery([plotting.numbered(*stage) for stage in stages.items()])
    return Outcome(setup.describe("synthetic voices"), rows, figure)


def _compare(
    sources: Tensor, published: tuple[float, float]
) -> tuple[list[Row], dict[str, Tensor]]:
    mixtures = mix(ROTATION, sources)
    classical = factorize(mixtures, "ica-kurtosis", embedding="rectangular")
    free = factorize(mixtures, embedding="stft")
    rows = [
        Row("error, ICA", error(ROTATION, classical), published[0]),
        Row("error, FCA on the STFT", error(ROTATION, free), published[1]),
        Row("error, separate", error(ROTATION, separate(mixtures))),
    ]
    recovered = {"ICA": matched(ROTATION, classical), "FCA": matched(ROTATION, free)}
    return rows, {"source": sources, "mixture": mixtures} | recovered
