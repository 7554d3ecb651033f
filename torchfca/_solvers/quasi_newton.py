"""Preconditioned L-BFGS with a trust radius, on many problems at once.

The preconditioner is that of Picard (Ablin, Cardoso and Gramfort, 2018), with the contrast's own
curvature. There is no line search: a rejected step still teaches the memory its curvature.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.tensors import inner_products, mix
from ..contrasts import Contrast
from ..errors import InputError
from .geometry import Invertible, Rotations
from .solution import Solution, Stopping

_MEMORY = 7
_LONGEST_STEP = 0.5


class _Point(NamedTuple):
    weights: Tensor
    values: Tensor
    objective: Tensor
    slopes: Tensor  # ∂f(xᵢ + t·xⱼ)/∂t
    curvature: Tensor


class _Secant(NamedTuple):
    step: Tensor
    change: Tensor  # of the gradient
    weight: Tensor  # 1 / ⟨step, change⟩, or 0 where that is not positive


def quasi_newton(
    white: Tensor,
    contrast: Contrast,
    geometry: Rotations | Invertible,
    start: Tensor,
    stopping: Stopping,
    counted: int | None = None,
) -> Solution:
    """Minimises the summed contrast of the first `counted` sources; by default, of all."""
    point = _evaluate(start.double(), white, contrast, geometry, counted)
    if not point.slopes.isfinite().all():
        raise InputError(f"{contrast} is not finite on these matrices; give it some smoothing")
    memory: deque[_Secant] = deque(maxlen=_MEMORY)
    radius = torch.full_like(point.objective, _LONGEST_STEP)
    stretch = torch.ones_like(radius)
    converged = torch.zeros_like(radius, dtype=torch.bool)
    rounding = 4 * torch.finfo(white.dtype).eps
    iterations = 0
    while True:
        gradient = geometry.gradient(point.slopes)
        direction = _direction(gradient, point, geometry, memory)
        reach = direction.norm(dim=-1).amax(-1)
        length = torch.minimum(stretch * reach, radius)
        converged |= length < stopping.tol
        if converged.all() or iterations == stopping.max_iter:
            return Solution(point.weights, point.values, converged, iterations)
        iterations += 1

        step = direction * torch.where(converged, 0.0, length / reach)[:, None, None]
        trial = _evaluate(geometry.move(point.weights, step), white, contrast, geometry, counted)
        change = (geometry.gradient(trial.slopes) - gradient).nan_to_num(0.0, 0.0, 0.0)
        bend = _dot(step, change)
        memory.append(_Secant(step, change, torch.where(bend > 0, 1 / bend, 0.0)))

        better = trial.objective <= point.objective + rounding * point.objective.abs()
        radius = torch.where(better, (2 * radius).clamp(max=_LONGEST_STEP), length / 2)
        # Where the slope has hardly eased, the curvature was overrated, so stride out.
        is_still_steep = (bend < -0.3 * _dot(step, gradient)).view_as(better)
        stretch = torch.where(better & is_still_steep, 3 * stretch, 1.0)
        point = trial if better.all() else _choose(better, trial, point)


def _evaluate(
    weights: Tensor,
    white: Tensor,
    contrast: Contrast,
    geometry: Rotations | Invertible,
    counted: int | None,
) -> _Point:
    sources = mix(weights, white)
    values, scores = contrast.value_and_score(sources[:, :counted])
    values = values.double().mean(-1)
    slopes = inner_products(scores.flatten(2), sources.flatten(2)) / white.shape[2]
    curvature = contrast.curvature(sources, scores).expand_as(slopes)
    uncounted = (0, 0, 0, sources.shape[1] - scores.shape[1])
    objective = values.sum(-1) + geometry.penalty(weights)
    slopes, curvature = pad(slopes.double(), uncounted), pad(curvature.double(), uncounted)
    return _Point(weights, values, objective, slopes, curvature)


def _direction(
    gradient: Tensor, point: _Point, geometry: Rotations | Invertible, memory: deque[_Secant]
) -> Tensor:
    """The two-loop recursion, with the block Hessian in the middle."""
    direction, shares = -gradient, []
    for secant in reversed(memory):
        shares.append(secant.weight * _dot(secant.step, direction))
        direction = direction - shares[-1] * secant.change
    direction = geometry.precondition(direction, point.slopes, point.curvature)
    for secant, share in zip(memory, reversed(shares), strict=True):
        direction = (
            direction + (share - secant.weight * _dot(secant.change, direction)) * secant.step
        )
    return direction


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _choose(mask: Tensor, chosen: _Point, other: _Point) -> _Point:
    fields = zip(chosen, other, strict=True)
    return _Point(*(torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in fields))
