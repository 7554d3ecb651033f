"""Fits the tone curves of the post-nonlinear model (Taleb and Jutten, 1999): stored = g(A·sources).

The log slope of each channel's inverse curve is Σₙ θₙ·φₙ(u), with u the stored value from 0 to 1.
If it is off by δ(u) in channel k, each difference of that channel is too large by that share, and
output i gains Wᵢₖ·δ(u)·(the other sources' part of that difference). These are the regressors.
"""

from __future__ import annotations

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.sampling import PARTS
from .._core.tensors import identity, mix
from .._tiles.pyramid import Level
from .blur import Blur
from .regression import Regression, tile_weights
from .tile_sample import TileSample
from .tone_curves import Curves

_KNOTS = 257
# Images skip the finest scale, whose noise varies with the slope of the curve.
_IMAGE_FACTORS, _SIGNAL_FACTORS, _MAX_TILES = (2, 4), (1, 2), 1500
# The first term alone is a gamma. The second is the shoulder of a curve that saturates.
_GAMMA_TERMS, _FREE_TERMS = 1, 4
# If all values lie above this fraction of the highest, they have an offset, and 0 is not black.
_MAX_OFFSET = 0.7
_TOE, _SHOULDER = 0.02, 0.05
# A Gaussian prior keeps each θ within about ±1 where the data do not determine it.
_PRIOR_PRECISION = 1.0
_STEEPEST_LOG_SLOPE = 5.0
# These sizes are root mean squares of a change in the log slopes, over the sampled values.
_MAX_STEPS, _MAX_STEP, _SETTLED = 12, 0.3, 0.002
# Without any curve, JPEG and shared edges can look like a gamma or a free curve of these sizes.
_MIN_GAMMA, _MIN_FREE = 0.05, 0.15
# A richer model is taken only if it differs from the simpler by this many of its standard errors.
_SIGNIFICANT = 5.0


class _Model(NamedTuple):
    coefficients: Tensor  # (p, terms): θ
    unmixing: Tensor  # (s, p), applied to the linearised channels
    error: float = 0.0


def fit_curves(
    level: Level, ends: tuple[Tensor, Tensor], unmixing: Tensor, blur: Blur | None = None
) -> Curves | None:
    """Fits no curve, a gamma or a free curve to each channel, as the data require.

    `level` holds crops (p, planes, H, W), `ends` each whole channel's lowest and highest value,
    and `unmixing` (s, p) is the solution without curves.
    """
    fit = _Fit(level, ends, blur)
    if len(unmixing) < 2 or not fit.sample.is_enough_for(len(level.planes) * _FREE_TERMS):
        return None
    straight = _Model(
        unmixing.new_zeros(len(level.planes), _FREE_TERMS).double(), unmixing.double()
    )
    gamma = fit.improved(straight, _GAMMA_TERMS)
    free = fit.improved(gamma, _FREE_TERMS)

    def beats(richer: _Model, simpler: _Model, least: float = 0.0) -> bool:
        distance = fit.size(richer.coefficients - simpler.coefficients)
        return distance > max(_SIGNIFICANT * richer.error, least)

    if beats(gamma, straight, _MIN_GAMMA):
        return fit.curves(free if beats(free, gamma) else gamma)
    return fit.curves(free) if beats(free, straight, _MIN_FREE) else None


class _Fit:
    def __init__(self, level: Level, ends: tuple[Tensor, Tensor], blur: Blur | None) -> None:
        self.stored = level.planes
        self.blur = blur
        lowest, self.high = (end.double() for end in ends)
        # The curve starts at black, where a gamma acts from, so that a source can be removed
        # completely.
        self.low = lowest.where(lowest > _MAX_OFFSET * self.high, lowest.clamp(max=0))
        factors = _SIGNAL_FACTORS if self.stored.shape[-2] == 1 else _IMAGE_FACTORS
        self.sample = TileSample(level, factors, _MAX_TILES)
        scales = torch.arange(len(factors), device=self.stored.device)[:, None]
        self.in_scale = (self.sample.scales == scales)[..., None]  # (scales, tiles, 1)

        # The terms have mean 0, since a constant factor on a channel belongs to the unmixing.
        terms = self._terms(self.sample.midpoints(self.stored).flatten(1))
        means = terms.mean(-1, keepdim=True)
        self.terms = (terms - means).unflatten(-1, (len(self.sample), 16))  # (p, terms, tiles, 16)
        self.overlaps = (terms - means) @ (terms - means).mT / max(terms.shape[-1], 1)
        knots = torch.arange(_KNOTS - 1, dtype=self.low.dtype, device=self.low.device)
        between_knots = (knots + 0.5) / (_KNOTS - 1)
        values = self.low[:, None].lerp(self.high[:, None], between_knots)
        self.terms_between_knots = self._terms(values) - means

    def improved(self, model: _Model, terms: int) -> _Model:
        """Refits the unmixing and each curve's first `terms` coefficients, by Gauss-Newton."""
        coefficients, unmixing, _ = model
        for _ in range(_MAX_STEPS):
            each_output = self._regressions(_Model(coefficients, unmixing), terms)
            leaks = len(self.in_scale) * (len(unmixing) - 1)
            shared = reduce(Regression.plus, (each.without_last(leaks) for each in each_output))
            prior_gradient = _PRIOR_PRECISION * coefficients[:, :terms].flatten() / PARTS
            prior = Regression(_PRIOR_PRECISION * identity(shared.curvature), prior_gradient)
            regression = shared.plus(prior)
            step = regression.coefficients()
            size = self.size(self._as_coefficients(step))
            if not size < torch.inf:
                return model._replace(error=torch.inf)
            step = step * _MAX_STEP / max(size, _MAX_STEP)
            coefficients = coefficients - self._as_coefficients(step)
            unmixing = unmixing - self._leakage(each_output, step) @ unmixing
            if size < _SETTLED:
                break
        error = self.size(self._as_coefficients(regression.deviations()))
        return _Model(coefficients, unmixing, error)

    def size(self, change: Tensor) -> float:
        """The RMS change of the log slopes, for coefficients (..., p, terms).

        It is summed over the leading axes.
        """
        squares = torch.einsum("...kn,knm,...km->...k", change, self.overlaps.double(), change)
        return float(squares.mean(-1).sum().sqrt())

    def curves(self, model: _Model) -> Curves:
        """The curves as tables, with a typical slope of 1 so that the mixing keeps its units."""
        return Curves(self.low, self.high, self.low[:, None] + self._light(model), model.error)

    def _light(self, model: _Model) -> Tensor:
        """(p, knots): the integral of the slopes, from 0."""
        log_slopes = (model.coefficients[..., None] * self.terms_between_knots).sum(1)
        slopes = log_slopes.clamp(-_STEEPEST_LOG_SLOPE, _STEEPEST_LOG_SLOPE).exp()
        # This is a cumsum written as a product, since CUDA's cumsum of floats is not deterministic.
        running = slopes @ slopes.new_ones(_KNOTS - 1, _KNOTS - 1).triu()
        return pad(running, (1, 0)) * ((self.high - self.low) / (_KNOTS - 1))[:, None]

    def _terms(self, stored: Tensor) -> Tensor:
        """The basis functions φ (p, terms, n) of the log slope, at stored values (p, n)."""
        low, high = (x[:, None].to(stored) for x in (self.low, self.high))
        u = ((stored - low) / (high - low)).nan_to_num().clamp(0, 1)
        centered = 2 * u - 1
        return torch.stack(
            [(u + _TOE).log(), -(1 + _SHOULDER - u).log(), centered, 2 * centered**2], 1
        )

    def _regressions(self, model: _Model, terms: int) -> list[Regression]:
        """Regresses each output on the curves' terms, and on each other source at each scale.

        The separate leakage for each scale absorbs the bias from noise, JPEG and blur.
        """
        light = self.curves(model).linearized(self.stored)
        channels = self.sample.differences(light)
        sharp = (
            channels if self.blur is None else self.sample.differences(self.blur.sharpened(light))
        )
        outputs = mix(model.unmixing, sharp)
        unmixing, mixing = model.unmixing.to(light), torch.linalg.pinv(model.unmixing).to(light)
        regressions = []
        for own, weights in enumerate(tile_weights(outputs)):
            of_others = channels - mixing[:, own, None, None] * outputs[own]
            by_curves = self.terms[:, :terms] * (unmixing[own, :, None, None] * of_others)[:, None]
            by_leaks = self.in_scale[:, None] * torch.cat([outputs[:own], outputs[own + 1 :]])
            regressors = torch.cat([by_curves.flatten(0, 1), by_leaks.flatten(0, 1)])
            regressions.append(Regression.from_regressors(outputs[own], regressors, weights))
        return regressions

    def _leakage(self, each_output: list[Regression], step: Tensor) -> Tensor:
        """The leakage (s, s) over all scales, after the curves have taken this step."""
        count = len(each_output)
        leakage = step.new_zeros(count, count)
        same_at_all_scales = identity(leakage[1:, 1:]).repeat(1, len(self.in_scale))
        for own, regression in enumerate(each_output):
            others = [other for other in range(count) if other != own]
            leaks = regression.given_first(step).through(same_at_all_scales)
            leakage[own, others] = leaks.coefficients()
        return leakage

    def _as_coefficients(self, flat: Tensor) -> Tensor:
        by_channel = flat.unflatten(-1, (len(self.stored), -1))
        return pad(by_channel, (0, _FREE_TERMS - by_channel.shape[-1]))
