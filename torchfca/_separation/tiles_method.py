"""The "tiles" method, for sources whose energy varies with place, time or frequency.

It is the engine's fit. That goes on, with all tiles, for the problems that have not settled, that
need more tiles than a sample holds, or whose tiles are flatter than its floor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.tensors import identity, mix, off_diagonal
from .._tiles.engine import NEWTON, Step, TileProblem, start_steps
from .._tiles.errors import noisy_scales, source_errors
from .._tiles.statistics import Statistics
from .error_estimate import UNRELIABLE, Fit, chance_correlation
from .white_batch import COSINES, CROSSED, MIN_SIDE_FOR_COSINES, MIN_SIGNAL_LENGTH, WhiteBatch
from .whitened_data import USUAL_STEPS, WhitenedData

# Images are read whole if a source's error is above this, and the finest detail is clean. It is if
# a tile there has the first multiple of the precision at the next scale, or the second before bias.
_PRECISE, _CLEAN = 0.0005, (0.8, 3.0)
# Signals are also read as differences if a source's error is above this.
_PRECISE_SIGNAL = 0.005
# The floor falls to the energy of the quantisation noise in this many steps, but not below this.
_FURTHER_STEPS, _LEAST_FLOOR = 8, 1e-10
# A fit has settled if its last step was below this multiple of its estimated error, or invisible.
_SETTLED, _INVISIBLE = 2.0, 0.01
# A source is stationary if ⟨e⟩·⟨1/e⟩ is below this at every scale with so many tiles.
_STATIONARY, _TILES_FOR_STATIONARITY = 1.7, 100
# Tiles tell two sources apart only weakly if ⟨eᵢ/eⱼ⟩·⟨eⱼ/eᵢ⟩ is below this, at this floor.
_WEAK_CONTRAST, _CONTRAST_FLOOR = 4.0, 1e-3
# Among more images than this, two usually share a border or a gradient. Only crossed detail cancels
# those, but it needs clean images. Its minimum lies more than one step from that of all detail.
_FEW_IMAGES, _STEPS_ON_CROSSED_DETAIL = 3, 3
# An exact answer is tried for up to this many sources. It needs a tile that is at the floor in one
# output, and this many times above it in another.
_FEW_FOR_EXACT, _FLAT_BESIDE = 3, 1e4
# A leak is at most this multiple of its estimate.
_LARGEST_LEAK = 10
_ROUGH_STEPS = 25
_SAMPLES_FOR_TONES = (1 << 14) + 2


class TileFits(NamedTuple):
    """The solutions of a batch."""

    weights: Tensor  # (B, s, s), on the white channels
    errors: Tensor  # (B, s)
    converged: Tensor  # (B,)
    values: Tensor  # (B, s), lowest for the most structured source
    stationary_sources: Tensor  # (B,)
    iterations: Tensor  # (B,)
    problem: TileProblem
    step: Step  # the last one that all problems took

    def single(self) -> Fit:
        """The first problem's fit."""
        weights = self.weights[0].double()
        weights = weights / weights.norm(dim=1, keepdim=True)
        summary = 0.0, 0.0, bool(self.converged[0]), int(self.iterations[0])
        errors = self.errors[0].double()
        return Fit("tiles", weights, self.values[0].double(), errors, *summary).with_errors(errors)


class _State(NamedTuple):
    """Where each problem stands after a step."""

    weights: Tensor  # (B, s, s), on the white channels
    errors: Tensor  # (B, s)
    converged: Tensor  # (B,)
    has_flat_tiles: Tensor  # (B,)
    entropies: Tensor  # (B, s): ⟨log e⟩ at variance 1

    @classmethod
    def after(cls, problem: TileProblem, step: Step, weights: Tensor) -> _State:
        variances = weights.square().sum(-1)
        errors = source_errors(problem, step, variances)
        moved = (step.leakage.square() * variances[:, None] / variances[..., None]).sum((1, 2))
        converged = moved.sqrt() < (_SETTLED * errors.norm(dim=1)).clamp(min=_INVISIBLE)
        converged |= bool(problem.statistics.patches)  # That step is meant to move.
        (covariance, energy), live = problem.outputs(step.weights), problem.live
        least = _unexplained(covariance, energy, problem.floor)
        is_flat = least < problem.floor * energy.mean(-1, keepdim=True).clamp(min=1) / 2
        has_flat_tiles = (is_flat * live).flatten(1).any(1)
        entropies = (energy.log() * live).sum(-1) / live.sum(-1).clamp(min=1) - variances.log()
        return cls(weights, errors, converged, has_flat_tiles, entropies)


def _unexplained(covariance: Tensor, energy: Tensor, floor: Tensor) -> Tensor:
    """(B, s, tiles): an output's energy, less the most that one other output explains."""
    rest = (energy - floor)[:, :, None] - covariance.square() / energy[:, None]
    return (rest + identity(covariance[..., 0])[..., None]).amin(2)


class _AllTiles(NamedTuple):
    """All tiles of the outputs. A tile that is flat in one would lose precision in the channels."""

    problems: Tensor  # (n,), in ascending order
    weights: Tensor  # (n, s, s), which gave the outputs
    statistics: Statistics

    @classmethod
    def read(
        cls, batch: WhiteBatch, problems: Tensor, weights: Tensor, is_clean: bool
    ) -> _AllTiles:
        outputs = batch.select(problems).mixed(weights[problems])
        return cls(problems, weights[problems], _all_tiles(outputs, is_clean))


def fit_tiles(
    batch: WhiteBatch, rounding: Callable[[Tensor], Tensor], most_steps: int = USUAL_STEPS
) -> TileFits:
    """Fits each problem on its own.

    `rounding` gives, for some problems, the standard deviation (n, s, p) that each channel's
    quantisation adds to each white channel.
    """
    problem = TileProblem(batch.statistics(with_patches=True), batch.valid is not None)
    steps = min(usual := start_steps(batch.planes.shape[1]), most_steps)
    step, has_started = problem.solve(steps)
    state = _State.after(problem, step, step.weights.clone())
    iterations = torch.full_like(state.converged, steps + NEWTON.steps, dtype=torch.long)

    # Noise is no source, though the methods for stationary ones take it for one and are sure of it.
    stationary = _is_stationary(problem, step).sum(1) * ~noisy_scales(problem, step)[..., 1].any(1)
    # Beside a stationary image, another method does better than more tiles would.
    is_wanted = (stationary == 0) | batch.is_signal

    def take(
        problems: Tensor, after: _State, count: int, is_better: Tensor | slice = slice(None)
    ) -> None:
        for old, new in zip(state, after, strict=True):
            old[problems[is_better]] = new[is_better]
        iterations[problems] += count

    tiles = None
    gains = _gains_from_more_tiles(problem, step, state.errors) & is_wanted
    if len(some := gains.nonzero()[:, 0]):
        tiles = _AllTiles.read(batch, some, state.weights, is_clean=True)
        has_many_images = not batch.is_signal and batch.planes.shape[1] > _FEW_IMAGES
        count = _STEPS_ON_CROSSED_DETAIL if has_many_images else 1
        take(some, _after_steps(tiles, count), count)
    if len(some := (~state.converged).nonzero()[:, 0]):
        rough = _AllTiles.read(batch, some, state.weights, is_clean=False)
        take(some, _after_steps(rough, _FURTHER_STEPS), _FURTHER_STEPS)
        tiles = None  # The outputs have moved too far for that reading to stay precise.
    may_be_exact = state.has_flat_tiles & is_wanted
    if batch.planes.shape[1] <= _FEW_FOR_EXACT and len(some := may_be_exact.nonzero()[:, 0]):
        floors = (state.weights[some] @ rounding(some).to(state.weights)).square().sum(-1)
        is_fine = (floors + _LEAST_FLOOR < NEWTON.floor / 2).any(1)
        if len(some := some[is_fine]):
            if tiles is None or not torch.equal(tiles.problems, some):
                tiles = _AllTiles.read(batch, some, state.weights, is_clean=True)
            before = _State(*(x[some] for x in state))
            floors = floors[is_fine, :, None] + _LEAST_FLOOR
            after, is_exact = _exactly(tiles, before, floors)
            take(some, after, _FURTHER_STEPS, is_exact)

    weights, errors, converged, _, entropies = state
    if batch.is_signal:
        # An output that holds two tones beats, which looks like non-stationarity. Such outputs have
        # the same spectrum, so their chance correlation is large.
        sources = mix(weights, batch.planes[..., :_SAMPLES_FOR_TONES])
        chance = chance_correlation(sources.diff(n=2)).amax(-1)
        errors = errors.maximum(chance * (chance > UNRELIABLE))
    converged &= has_started | (steps == usual)
    return TileFits(weights, errors, converged, entropies, stationary, iterations, problem, step)


def fit_one(data: WhitenedData) -> TileFits:
    """Fits one problem, as a batch of one."""
    return fit_tiles(data.for_tiles.as_batch(), lambda _: data.rounding[None], data.most_steps)


def has_weak_pair(data: WhitenedData) -> bool:
    """Whether the tile energies of some two sources are nearly proportional, in a rough fit."""
    problem = TileProblem(data.for_tiles.as_batch().statistics())
    weights = problem.start(_ROUGH_STEPS)[0]
    energy = problem.energies(weights)[0] + _CONTRAST_FLOOR
    ratios = (problem.live[0] / energy) @ energy.T / problem.live.sum()
    return bool((ratios * ratios.T).fill_diagonal_(torch.inf).min() < _WEAK_CONTRAST)


def _gains_from_more_tiles(problem: TileProblem, step: Step, errors: Tensor) -> Tensor:
    """(B,): whether reading more of the data could lower an error that still matters."""
    statistics, finest = problem.statistics, len(problem.statistics.sizes) - 1
    if not statistics.is_pyramid() or statistics.patches or not finest:
        return (errors.amax(1) > _PRECISE_SIGNAL) & (not statistics.is_pyramid())
    by_tile = torch.stack([step.precision, 1 / step.scales.variance]) / problem.counts
    gains = off_diagonal(by_tile[..., finest - 1 : finest + 1].log().diff()[..., 0])
    pairs = max(errors.shape[1] * (errors.shape[1] - 1), 1)
    net, raw = (gains.sum((2, 3)) / pairs).exp()
    return ((net > _CLEAN[0]) | (raw > _CLEAN[1])) & (errors.amax(1) > _PRECISE)


def _all_tiles(outputs: WhiteBatch, is_clean: bool) -> Statistics:
    statistics = outputs.statistics(is_whole=True)
    count, _, height, width = outputs.planes.shape[1:]
    if outputs.embedding is None and outputs.is_signal and width >= MIN_SIGNAL_LENGTH:
        # Second differences find the segments in which a waveform is flat or straight.
        return statistics.followed_by(outputs.statistics_of(CROSSED))
    if outputs.embedding is None and min(height, width) >= MIN_SIDE_FOR_COSINES:
        statistics = statistics.crossed() if is_clean and count > _FEW_IMAGES else statistics
        # The cosine transform finds textures, and the frequencies that JPEG took from a source.
        return statistics.followed_by(outputs.statistics_of(COSINES))
    return statistics


def _after_steps(tiles: _AllTiles, steps: int) -> _State:
    problem = TileProblem(tiles.statistics)
    change = identity(tiles.weights).expand_as(tiles.weights)
    for _ in range(steps):
        step = problem.step(change)
        change = step.weights
    return _State.after(problem, step, change @ tiles.weights)


def _exactly(tiles: _AllTiles, before: _State, floors: Tensor) -> tuple[_State, Tensor]:
    """Steps without noise, down to the `floors`. They stand if some tiles become that flat."""
    problem = TileProblem(tiles.statistics.pooled(), fits_noise=False)
    floors = floors.minimum(problem.floor)
    change = torch.linalg.solve_ex(tiles.weights, before.weights, left=False)[0]

    def has_flat_tiles(least: Tensor, energy: Tensor) -> Tensor:
        is_beside_a_source = energy.amax(1, keepdim=True) > _FLAT_BESIDE * floors
        return ((least < floors) & is_beside_a_source).flatten(1).any(1)

    # No step can remove more than the leaks of the other sources.
    covariance, energy = problem.outputs(change, floors)
    further_leaks = (energy.shape[1] - 2) * (_LARGEST_LEAK * before.errors[..., None]) ** 2
    least = _unexplained(covariance, energy, floors) - further_leaks * energy.sum(1, keepdim=True)
    if not (is_promising := has_flat_tiles(least, energy)).any():
        return before, is_promising
    for number in range(1, _FURTHER_STEPS + 1):
        progress = min(number / (_FURTHER_STEPS - 2), 1)
        step = problem.step(change, floor=problem.floor ** (1 - progress) * floors**progress)
        change = step.weights
    after = _State.after(problem, step, change @ tiles.weights)
    energy = problem.outputs(change, floors)[1]
    is_better = after.errors.norm(dim=1) < before.errors.norm(dim=1)
    is_exact = is_promising & is_better & has_flat_tiles(energy - floors, energy)
    return after._replace(entropies=before.entropies), is_exact


def _is_stationary(problem: TileProblem, step: Step) -> Tensor:
    counts = problem.counts
    is_telling = counts >= counts.amax(-1, keepdim=True).clamp(max=_TILES_FOR_STATIONARITY)
    return (step.sums.unevenness * is_telling).amax((2, 3)) < _STATIONARY
