"""Fits the unmixing of every problem in a batch, from its covariances in tiles.

In a tile, let cᵢⱼ be the covariance of outputs i and j, and eᵢ = cᵢᵢ + floor the energy. With ⟨·⟩
the mean over tiles, the block-Gaussian likelihood of Pham and Cardoso (2001) is

    f(W) = ½·Σᵢ ⟨log eᵢ⟩ − log|det W|,    with the gradient    Gᵢⱼ = ⟨cᵢⱼ / eᵢ⟩ − δᵢⱼ.

1. The start minimises f on the coarsest tiles, where averaging has removed most of the noise. Fine
   textures vanish there too, so it also does so on a sample of the finest tiles, and keeps the
   minimum at which the outputs' energies differ more.
2. If output i holds `leakage`ᵢⱼ of source j, then on average

       cᵢⱼ = leakageᵢⱼ·eⱼ + leakageⱼᵢ·eᵢ + noiseᵢⱼ,

   where all tiles of a scale share the noise. Least squares with the weights 1/(eᵢ·eⱼ) gives the
   leakage and its variance at each scale. Without the noise, that is a Newton step on f.
3. The scales are averaged by their precision, and W becomes (I − leakage)·W.
4. Steps 2 and 3 are repeated, and last on patch matrices if the statistics have them.

The counts of steps are fixed, and nothing is read from the device.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import hardtanh, pad, threshold

from .._core.likelihood import Blocks
from .._core.linalg import cholesky_whitening
from .._core.tensors import diagonal, identity, mix, outer_rows, replaced
from .statistics import Statistics


@dataclass(frozen=True)
class Start:
    #: This fraction of the mean energy is added to every tile's, which removes local minima.
    floor: float = 0.02
    #: For p channels, it takes √p times this many positions: the coarsest that are not blank.
    positions: int = 90
    #: Without a mask, it looks through this many more, since fill may have made some blank.
    spare_positions: int = 256
    longest_step: float = 0.5
    #: The limits of the factor on a step that the last two gradients suggest.
    step_factors: tuple[float, float] = (0.5, 30.0)
    #: A pair's determinant is raised to this, since it is 0 at a saddle point.
    least_determinant: float = 0.1


@dataclass(frozen=True)
class Newton:
    steps: int = 2
    #: This fraction of the mean energy is added to every tile's, so that no flat tile dominates.
    floor: float = 5e-5
    #: The equations hold only for a small leakage.
    longest_step: float = 0.3
    #: The step shrinks for a pair whose determinant is below this fraction of hᵢⱼ·hⱼᵢ.
    damping: float = 0.2
    #: A source counts as varying by tanh(this · (unevenness − 1)).
    stationarity: float = 2.7
    #: The degrees of freedom ν of a tile of an image's detail, and of any other tile. On average,
    #: 1/eᵢ is too large by ν/(ν − 2).
    freedom: tuple[float, float] = (9.0, 20.0)
    #: In the variance, a tile counts as this many independent entries, and a block of patches as
    #: that many.
    entries: tuple[float, float] = (5.0, 26.0)
    #: With fewer tiles than this for each source, estimating the noise does more harm than good.
    tiles_for_noise: float = 20.0


@dataclass(frozen=True)
class Combination:
    #: Each coarser level of a pyramid repeats the last in part, so its variance grows by this.
    repetition: float = 1.3
    #: A squared difference between two scales counts as bias beyond this multiple of its variance.
    chance: float = 2.5
    #: These multiples of a pair's excess are the squared biases of the finer and the coarser scale.
    #: The second is only for images, since a source can be absent from a signal's higher octaves.
    biases: tuple[float, float] = (2.0, 0.01)
    #: A scale is mostly noise if it has this multiple of the next coarser one's energy. That is 4
    #: for white noise, and about 1 for photographs.
    noisy_growth: float = 2.2
    #: But it is a fine texture if the energy grows by this at each scale from the coarsest on.
    texture_growth: float = 2.7


START, NEWTON, COMBINATION = Start(), Newton(), Combination()
# A tile with less than this fraction of the mean energy is blank: it shows no mixing and no noise.
_BLANK = 1e-12
# Added to sums over tiles, so that a scale without any has a huge but finite variance.
_NO_TILES = 1e-6
# Likewise for a pair that can be rotated at no cost.
_LEAST_DETERMINANT = 1e-4
# A Gram matrix is raised by this fraction of its mean eigenvalue, which covers its rounding.
_PATCH_ROUNDING = 2e-5

Minimizer = Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor, Tensor]]


class SmoothLikelihood(NamedTuple):
    """The likelihood f of the start, on white channels."""

    covariances: Tensor  # (B, p, p, tiles), with the floor on the diagonal
    tile_weights: Tensor  # (B, 1, tiles); they sum to 1

    def products(self, first: Tensor, second: Tensor) -> Tensor:
        """(B, s, p) twice -> (B, s, tiles): firstᵢ·C·secondᵢ."""
        return outer_rows(first, second).bmm(self.covariances.flatten(1, 2))

    def weighted_rows(self, factors: Tensor, rows: Tensor) -> Tensor:
        """(B, s, tiles) and (B, s, p) -> (B, s, p): rowᵢ·Σ factorᵢ·C, summed over the tiles."""
        sums = factors.bmm(self.covariances.flatten(1, 2).mT)
        matrices = sums.view(-1, *self.covariances.shape[1:3])
        return rows.reshape(-1, 1, rows.shape[-1]).bmm(matrices).view(rows.shape)


def minimize(
    covariances: Tensor, tile_weights: Tensor, steps: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The minimum (B, p, p) of a `SmoothLikelihood`, whether it was reached, and Σᵢⱼ log hᵢⱼ (B,).

    Each pairwise Newton step E is multiplied by |⟨last step, ΔG⟩ / ⟨ΔE, ΔG⟩|, after Barzilai and
    Borwein (1988). That makes up for the part of the Hessian that the pairs leave out.
    """
    likelihood, eye = SmoothLikelihood(covariances, tile_weights), identity(covariances[..., 0])
    weights = step = gradient = newton = eye.repeat(covariances.shape[0], 1, 1)
    tiny = eye[0, 0] * torch.finfo(eye.dtype).tiny  # This turns 0/0 into 1.
    for number in range(steps):
        last_step, last_gradient, last_newton = step, gradient, newton
        energy = likelihood.products(weights, weights)
        precision = tile_weights / energy
        gradient = eye.baddbmm(likelihood.weighted_rows(precision, weights), weights.mT, beta=-1)
        curvature = precision.bmm(energy.mT)
        step = newton = pairwise_newton(gradient, curvature)
        if 2 <= number < steps - 1:  # The first steps and the last gain nothing from it.
            change = (last_gradient - gradient).flatten(1)[..., None]
            pair = (last_step, last_newton - newton)
            taken, expected = (tiny.baddbmm(x.flatten(1)[:, None], change) for x in pair)
            step = newton * (taken / expected).abs().clamp(*START.step_factors)
        step = step.clamp(-START.longest_step, START.longest_step)
        weights = weights.baddbmm(step, weights, alpha=-1)
    is_reached = newton.abs().amax((1, 2)) < torch.finfo(weights.dtype).eps ** 0.5
    return weights / weights.norm(dim=-1, keepdim=True), is_reached, curvature.log().sum((1, 2))


def pairwise_newton(gradient: Tensor, curvature: Tensor) -> Tensor:
    """Solves hᵢⱼ·Eᵢⱼ + Eⱼᵢ = Gᵢⱼ, where the curvature hᵢⱼ = ⟨eⱼ/eᵢ⟩ approximates the Hessian."""
    determinant = (curvature * curvature.mT).clamp(min=1 + START.least_determinant) - 1
    return (gradient * curvature.mT - gradient.mT) / determinant


def start_steps(channels: int) -> int:
    """The number of steps with which the start reaches single precision."""
    return min(2 * channels + 3, 60)


class TileCorrections(NamedTuple):
    """A source model's corrections for each source in each tile, all of shape (B, s, tiles)."""

    weight: Tensor  # a factor on uᵢ, the tile's weight in the estimate of the leakage
    noise_weight: Tensor  # a factor on vᵢ, its weight in the estimate of the noise
    correlation: Tensor  # the predicted correlation of the true source with the others


class Sums(NamedTuple):
    """Sums (B, s, s or 1, groups) over each group of tiles. Without corrections, uᵢ = vᵢ = 1/eᵢ."""

    covariance: Tensor  # Σ uᵢ·cᵢⱼ
    curvature: Tensor  # Σ uᵢ·eⱼ
    weight: Tensor  # Σ uᵢ
    quiet_covariance: Tensor  # Σ vᵢ·cᵢⱼ / eⱼ
    quiet_curvature: Tensor  # Σ vᵢ
    quiet_weight: Tensor  # Σ vᵢ / eⱼ
    energy: Tensor  # Σ eᵢ
    unevenness: Tensor  # ⟨eᵢ⟩·⟨1/eᵢ⟩, which is below 2 for a stationary source


class Estimates(NamedTuple):
    """What each group of tiles shows, as (B, s, s, groups)."""

    leakage: Tensor
    variance: Tensor  # the expected square of its error, by chance
    noise_correction: Tensor  # how far the noise would have moved it


class Step(NamedTuple):
    """The result of a Newton step."""

    weights: Tensor  # (B, s, s): the new ones, for outputs whose detail has an energy of about 1
    leakage: Tensor  # (B, s, s): what the step removed
    scales: Estimates
    precision: Tensor  # (B, s, s, groups): 1 / (variance + bias²)
    sums: Sums

    def shares(self) -> Tensor:
        """(B, s, s, groups): each group's weight in the mean."""
        return self.precision / self.precision.sum(-1, keepdim=True)

    def remaining(self) -> Estimates:
        """What the scales show after the step, to first order."""
        return replaced(self.scales, leakage=self.scales.leakage - self.leakage[..., None])


class TileProblem:
    """The fit of a batch to its `Statistics`. A channel that is 0 throughout is left as it is."""

    def __init__(
        self, statistics: Statistics, is_masked: bool = False, fits_noise: bool = True
    ) -> None:
        """With `is_masked`, most tiles may be blank, so the start looks through them all."""
        self.statistics = statistics
        values, scales = statistics.covariances, len(statistics.sizes)
        self.covariances = values.flatten(3)
        total = values.detach().diagonal(0, 1, 2).sum(-1)
        live = (total > _BLANK * total.mean((1, 2), keepdim=True)).to(values.dtype)
        live = live if statistics.trust is None else live * statistics.trust
        #: (B, 1, tiles): how much each tile counts, which is 0 for a blank one.
        self.live = live.flatten(1)[:, None]
        self._is_masked = is_masked
        self._groups = statistics.groups(statistics.sizes, values.shape[3])
        #: (B, 1, 1, groups): the number of live tiles in each group.
        self.counts = _total(self.live[:, None], self._groups) + _NO_TILES

        # With few tiles for each source, the quietest ones can be fitted exactly.
        tiles = (self.counts.sum(-1) / values.shape[1]).clamp(min=1)
        self._extra_floor = tiles**-2
        self.floor = NEWTON.floor + self._extra_floor
        self._noise_gain = (
            ((tiles[..., None] / NEWTON.tiles_for_noise) ** 4).tanh() if fits_noise else 0.0
        )
        self._by_pairs_of_tiles = self.counts**-2

        energy = _total(total.flatten(1)[:, None, None], self._groups) / self.counts
        #: (B, 1, scales): the channels' mean energy at each scale, without the chroma.
        self.scale_energies = energy[:, 0, :, :scales]
        self._blame = _blame(self.scale_energies, statistics.is_pyramid())
        halvings = torch.arange(scales - 1, -1, -1, dtype=values.dtype, device=values.device)
        self._repetition = (COMBINATION.repetition if statistics.is_pyramid() else 1.0) ** halvings
        self._eye = identity(self.covariances[..., 0])
        self._others = 1 - self._eye

    def solve(self, steps: int, minimizer: Minimizer = minimize) -> tuple[Step, Tensor]:
        """The whole fit, and whether its start converged (B,) in so many `steps`."""
        weights, converged = self.start(steps, minimizer)
        for _ in range(NEWTON.steps):
            step = self.step(weights)
            weights = step.weights
        return (self.step_on_patches(step) if self.statistics.patches else step), converged

    def start(self, steps: int, minimizer: Minimizer = minimize) -> tuple[Tensor, Tensor]:
        """Whitens each sample of tiles, and minimises the likelihood on it."""
        tiles, live = self._samples_for_start()
        tile_weights = live / live.sum(-1, keepdim=True)
        mean = (tiles * tile_weights[:, None]).sum(-1).double()
        variances = diagonal(mean.detach())[..., None]
        ridge = (16 * torch.finfo(tiles.dtype).eps * variances).masked_fill(variances <= 0, 1)
        whitening = cholesky_whitening(mean, ridge)[0].to(tiles.dtype)
        floor = (START.floor + self._extra_floor) * self._eye
        smooth = transformed(whitening, tiles).unflatten(0, (-1, len(floor))) + floor[..., None]
        weights, converged, contrast = minimizer(smooth.flatten(0, 1), tile_weights, steps)
        weights = weights.bmm(whitening)
        if len(smooth) == 2:
            is_coarse = torch.ge(*contrast.unflatten(0, (2, -1)))
            weights = _either(is_coarse[:, None, None], weights)
            converged = _either(is_coarse, converged)
        return weights, converged & self.live.any(-1)[:, 0]

    def _samples_for_start(self) -> tuple[Tensor, Tensor]:
        """Covariances (B, p, p, n) and weights (B, 1, n). Images add B problems of fine tiles."""
        values, sizes = self.statistics.covariances, self.statistics.sizes
        wanted = round(START.positions * values.shape[1] ** 0.5)
        if not self.statistics.is_pyramid() or sum(sizes) <= wanted:
            return self.covariances, self.live + _BLANK
        live = self.live.view(-1, *values.shape[3:])
        count = sum(sizes) if self._is_masked else min(wanted + START.spare_positions, sum(sizes))
        stride = max(sizes[-1] // count, 1)
        coarse, fine = slice(count), slice(-count * stride, None, stride)
        is_wanted = live[..., coarse].any(1, keepdim=True).cumsum(-1) <= wanted
        tiles = torch.cat([values[..., coarse], values[..., fine]])
        live = torch.cat([live[..., coarse] * is_wanted, live[..., fine]])
        return tiles.flatten(3), live.flatten(1)[:, None] + _BLANK

    def energies(self, weights: Tensor) -> Tensor:
        """The outputs' energies (B, s, tiles) alone."""
        return outer_rows(weights, weights).bmm(self.covariances.flatten(1, 2)).relu() + self.floor

    def outputs(self, weights: Tensor, floor: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The outputs' covariances (B, s, s, tiles) and energies (B, s, tiles)."""
        covariance = transformed(weights, self.covariances)
        energy = covariance.diagonal(0, 1, 2).mT.relu()
        return covariance, energy + (self.floor if floor is None else floor)

    def step(
        self,
        weights: Tensor,
        corrections: TileCorrections | None = None,
        floor: Tensor | None = None,
    ) -> Step:
        """One Newton step on the tiles of all scales."""
        covariance, energy = self.outputs(weights, floor)
        precision, groups = self.live / energy, self._groups
        weight = quiet = precision[:, :, None]
        total_precision = total_weight = total_quiet = _total(weight, groups)
        if corrections is not None:
            weight, quiet = (
                weight * factor[:, :, None] for factor in (corrections[0], corrections[1])
            )
            total_weight, total_quiet = _total(weight, groups), _total(quiet, groups)
            amplitude = energy.sqrt()
            expected = (corrections.correlation * amplitude)[:, :, None] * amplitude[:, None]
            covariance = covariance - expected
        quiet_weight = quiet * precision[:, None]
        sums = Sums(
            _total(weight * covariance, groups),
            _total(weight * energy[:, None], groups),
            total_weight,
            _total(quiet_weight * covariance, groups),
            total_quiet,
            _total(quiet_weight, groups),
            total_energy := _total(energy[:, :, None], groups),
            total_energy * total_precision * self._by_pairs_of_tiles,
        )
        freedom = NEWTON.freedom[0 if self.statistics.is_pyramid() else 1]
        scales = self._regress(sums, freedom / (freedom - 2), NEWTON.entries[0])
        return self._move(weights, scales, sums)

    def step_on_patches(self, last: Step) -> Step:
        """One more step, in which the coarsest scales use their patch matrices X (N × M).

        An output's Gram matrix XXᵀ/M in a block replaces its energy, and traces replace products.
        A Gram matrix also shows in which directions a source is quiet, such as along an edge.
        """
        patches = self.statistics.patches
        planes, sizes = patches[0].shape[2], [each.shape[3] for each in patches]
        outputs = mix(last.weights, torch.cat(patches, 3))
        rows, columns = outputs.shape[-2:]
        live = (vector_norm(outputs, dim=(1, -2, -1))[:, None] > _BLANK**0.5).to(outputs.dtype)
        blocks = Blocks.raised(outputs, _PATCH_ROUNDING, 2 * self.floor[..., None]).only(live)
        grams, inverses, scores = blocks.grams, blocks.inverses, blocks.scores()

        def traces(first: Tensor, second: Tensor) -> Tensor:
            """Σ tr(firstᵢ·secondⱼᵀ)/N over the blocks of each group."""
            by_scale = (x.transpose(1, 2).flatten(-2).split(sizes, 3) for x in (first, second))
            sums = [a.flatten(3) @ b.flatten(3).mT for a, b in zip(*by_scale, strict=True)]
            by_plane = torch.stack(sums, 2).flatten(1, 2).movedim(1, -1) / rows
            return _total(by_plane, self.statistics.groups([1] * len(sizes), planes))

        means = [diagonal(x).mean(-1) for x in (inverses, grams)]
        by_block = torch.stack([*means, live.expand_as(means[0])], 2).flatten(3)
        precision, energy, count = _total(by_block, self.statistics.groups(sizes, planes)).split(
            1, 2
        )
        sums = Sums(
            traces(scores, outputs) / columns,
            traces(inverses, grams),
            precision,
            traces(scores, scores) / columns,
            precision,
            traces(inverses, inverses),
            energy,
            energy * precision / count.square().clamp(min=1),
        )
        # On average, the inverse of a Wishart matrix is too large by this factor.
        coarse = self._regress(sums, columns / (columns - rows - 1), NEWTON.entries[1])
        scales = (
            torch.cat(
                [new.unflatten(-1, (-1, len(sizes))), self._by_scale(old)[..., len(sizes) :]], -1
            )
            for new, old in zip(coarse, last.remaining(), strict=True)
        )
        return self._move(last.weights, Estimates(*(x.flatten(-2) for x in scales)), last.sums)

    def _regress(self, sums: Sums, bias: float, entries: float) -> Estimates:
        """Each group's least squares, where 1/eᵢ is on average too large by the factor `bias`.

        Eliminating the noise leaves residualᵢⱼ = hᵢⱼ·leakageᵢⱼ + couplingᵢⱼ·leakageⱼᵢ. The leakage
        of a stationary source looks just like noise, so for such a source little is estimated.
        """
        varying = ((sums.unevenness - 1) * NEWTON.stationarity).tanh()
        exposure = varying * sums.weight * self._noise_gain * _swapped(varying)
        exposure = exposure / (sums.quiet_weight + _NO_TILES)
        noise = exposure * sums.quiet_covariance
        residual = sums.covariance.add(noise, alpha=-bias)
        curvature = _at_least(
            sums.curvature.addcmul(exposure, sums.quiet_curvature, value=-1), _NO_TILES
        )
        own = sums.curvature.diagonal(0, 1, 2).mT[:, :, None]
        coupling = own.addcmul(exposure, _swapped(sums.quiet_curvature), value=-1)

        # Cramer's rule, with each equation divided by its hᵢⱼ.
        inverse = bias * curvature.reciprocal()
        residual, coupling = residual * inverse, coupling * inverse
        determinant = _at_least(1 - coupling * _swapped(coupling), _LEAST_DETERMINANT)
        leakage = residual.addcmul(coupling, _swapped(residual), value=-1)
        leakage = leakage / _at_least(determinant, NEWTON.damping)
        return Estimates(leakage, inverse / (entries * determinant), noise * inverse)

    def _move(self, weights: Tensor, scales: Estimates, sums: Sums) -> Step:
        """Removes the mean leakage over the scales, with the weights 1 / (variance + bias²).

        The bias from noise and compression falls with each coarser scale. So if two neighbouring
        scales differ beyond chance, most of the difference is the bias of the finer one.
        """
        leakage, variance = self._by_scale(scales.leakage), self._by_scale(scales.variance)
        by_chance = variance[..., 1:] + variance[..., :-1]
        excess = leakage.diff().square().add(by_chance, alpha=-COMBINATION.chance)
        excess = (excess + _swapped(excess)).relu()  # Such a bias affects both leakages of a pair.
        if (
            not self.statistics.is_pyramid()
        ):  # A higher octave is noisier only if the leak is weaker.
            energy = self._by_scale(_swapped(sums.energy) / self.counts) + _NO_TILES
            excess = excess * (energy[..., :-1] / energy[..., 1:]).clamp(max=1).square()
        variance = (self._repetition * variance).flatten(1, 3)
        squared_error = variance.baddbmm(excess.flatten(1, 3), self._blame)
        precision = squared_error.reciprocal().view_as(scales.leakage)
        mean = (precision * scales.leakage).sum(-1) * self._others / precision.sum(-1)
        step = hardtanh(mean, -NEWTON.longest_step, NEWTON.longest_step)
        return Step(weights.baddbmm(step, weights, alpha=-1), mean, scales, precision, sums)

    def _by_scale(self, x: Tensor) -> Tensor:
        """(..., groups) -> (..., luma and chroma, scales)."""
        return x.unflatten(-1, (-1, len(self._repetition)))


def holds_more_than_noise(energies: Tensor) -> Tensor:
    """(..., scales) -> (..., scales − 1): for each but the coarsest scale of a pyramid."""
    in_all = COMBINATION.texture_growth ** (energies.shape[-1] - 1)
    is_texture = energies[..., -1:] > in_all * energies[..., :1]
    return (energies[..., 1:] <= COMBINATION.noisy_growth * energies[..., :-1]) | is_texture


def _blame(energies: Tensor, is_pyramid: bool) -> Tensor:
    """(B, pairs of neighbouring scales, scales): the squared bias for each unit of their excess.

    Scales that are mostly noise agree in their bias, so each inherits that of the next coarser.
    """
    pairs = energies.shape[-1] - 1
    is_clean = (
        holds_more_than_noise(energies)
        if is_pyramid
        else torch.ones_like(energies[..., 1:], dtype=torch.bool)
    )
    runs = is_clean.cumsum(-1)
    of_finer = pad((runs == runs.mT).to(energies.dtype).triu(), (1, 0))
    of_coarser = torch.eye(pairs, pairs + 1, dtype=energies.dtype, device=energies.device)
    finer_bias, coarser_bias = COMBINATION.biases
    return (coarser_bias * is_pyramid * of_coarser).add(of_finer, alpha=finer_bias)


def transformed(matrix: Tensor, covariances: Tensor) -> Tensor:
    """(B, s, s) and (B, s, s, tiles) -> the same: M·C·Mᵀ for each C."""
    half = matrix.bmm(covariances.flatten(2)).view(-1, *covariances.shape[2:])
    return (
        matrix.repeat(1, matrix.shape[1], 1)
        .view(-1, *matrix.shape[1:])
        .bmm(half)
        .view_as(covariances)
    )


def _total(x: Tensor, groups: Tensor) -> Tensor:
    """(B, a, b, tiles) -> (B, a, b, groups)."""
    return x.flatten(0, 2).mm(groups.T).view(*x.shape[:3], -1)


def _either(is_first: Tensor, both: Tensor) -> Tensor:
    first, second = both.unflatten(0, (2, -1))
    return first.where(is_first, second)


def _at_least(x: Tensor, least: float) -> Tensor:
    """As `clamp`, whose backward pass takes three operations where this takes one."""
    return threshold(x, least, least)


def _swapped(x: Tensor) -> Tensor:
    """Exchanges i and j in (B, i, j, ...)."""
    return x.transpose(1, 2)
