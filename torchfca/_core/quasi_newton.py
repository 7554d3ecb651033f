"""Preconditioned L-BFGS with a trust radius, on many problems at once, real or complex.

The preconditioner is that of Picard (Ablin, Cardoso and Gramfort, 2018), with the objective's own
curvature. There is no line search: a rejected step still teaches the memory its curvature.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import InputError
from .checks import check_count
from .geometry import Invertible, Rotations
from .tensors import real_view, row_norms

MEMORY = 7  # The number of past steps that L-BFGS keeps.
_MAX_STEP = 0.5
# The limits of the factor by which L-BFGS may rescale an approximate Hessian.
_RESCALING = (0.02, 4.0)
_STRIDE = 10.0  # A step grows by this factor while the objective is concave along it.
# The fastest convergence that the stopping rule assumes, as the ratio of two steps.
_BEST_RATE = 0.05


@dataclass(frozen=True)
class Stopping:
    max_iter: int
    tol: float
    #: Whether to stop once all problems have converged. Finding that out waits for the device.
    early: bool = True

    def __post_init__(self) -> None:
        check_count(self.max_iter, "max_iter")
        if not self.tol > 0:
            raise InputError(f"tol must be positive, not {self.tol}")


class Solution(NamedTuple):
    weights: Tensor  # (problems, s, s): a row of unit length for each source
    values: Tensor  # (problems, s): the contrast of each source
    converged: Tensor  # (problems,)
    iterations: int


class Point(NamedTuple):
    """The objective and its derivatives at some weights, for each problem of a batch."""

    weights: Tensor  # (problems, s, s)
    values: Tensor  # (problems, s): the contrast of each source
    objective: Tensor  # (problems,)
    rounding: Tensor  # (problems,): the rounding error of the objective
    derivatives: Tensor  # (problems, s, s): the first derivative as source j is added to source i
    curvature: Tensor  # (problems, s, s): an approximation of the second derivative


class _Secant(NamedTuple):
    """A step of L-BFGS and the gradient's change, as rows (problems, 1, unknowns)."""

    step: Tensor
    change: Tensor
    #: The same two as columns, divided by ⟨step, change⟩. They are 0 where that is not positive.
    scaled_step: Tensor
    scaled_change: Tensor

    @classmethod
    def from_step(cls, step: Tensor, change: Tensor) -> tuple[_Secant, Tensor]:
        """Returns the pair, and whether the objective is concave along the step."""
        step, change = _as_row(step), _as_row(change).nan_to_num(0.0, 0.0, 0.0)
        secant_curvature = step.bmm(change.mT)
        is_concave = secant_curvature <= 0
        divisor = secant_curvature.masked_fill(is_concave, torch.inf)
        return cls(step, change, step.mT / divisor, change.mT / divisor), is_concave


def quasi_newton(
    evaluate: Callable[[Tensor], Point],
    geometry: Rotations | Invertible,
    point: Point,
    stopping: Stopping,
    is_curvature_known: bool = True,
    remembered: int = MEMORY,
) -> Solution:
    """Minimises the objective from `point`. The problems of a batch never affect each other.

    If the curvature is only approximate, each step rescales it from the last secant pair. The
    curvature for free matrices can be a hundred times too high on photographs.
    """
    memory: deque[_Secant] = deque(maxlen=remembered)
    radius = torch.full_like(point.objective, _MAX_STEP)
    stretch = unstretched = torch.ones_like(radius)
    converged = torch.zeros_like(radius, dtype=torch.bool)
    previous = torch.zeros_like(radius)  # The length of the last accepted step.
    # The final step of each problem that has converged.
    last_steps = point.derivatives.new_zeros(())
    iterations = 0
    gradient = geometry.gradient(point.derivatives)
    while True:
        direction = _direction(gradient, point, geometry, memory, is_curvature_known)
        reach = row_norms(direction).amax((-2, -1))
        length = torch.minimum(stretch * reach, radius)
        step = direction * (length / reach).nan_to_num()[:, None, None]
        last_steps = last_steps.where(converged[:, None, None], step)
        if not (memory or is_curvature_known):  # A short first step does not show convergence.
            remaining = reach.masked_fill(reach > 0, torch.inf)
        elif stopping.early:  # Assume that the next step shrinks as this one did.
            remaining = length * (length / previous).nan_to_num(1.0).clamp(_BEST_RATE, 1)
        else:
            remaining = length
        converged = converged | (remaining < stopping.tol)
        if iterations == stopping.max_iter or (stopping.early and converged.all()):
            # The final step is below the tolerance, so it is taken without evaluating the
            # objective.
            weights = geometry.move(point.weights, last_steps * converged[:, None, None])
            return Solution(weights, point.values, converged, iterations)
        iterations += 1

        step = step.masked_fill(converged[:, None, None], 0)
        trial = evaluate(geometry.move(point.weights, step))
        trial_gradient = geometry.gradient(trial.derivatives)
        secant, is_concave = _Secant.from_step(step, trial_gradient - gradient)
        memory.append(secant)

        better = trial.objective <= point.objective + point.rounding
        radius = torch.where(better, (2 * radius).clamp(max=_MAX_STEP), length / 2)
        stretch = (_STRIDE * stretch).where(better & is_concave.view_as(better), unstretched)
        previous = length * better if stopping.early else previous
        point = _choose(better, trial, point)
        gradient = trial_gradient.where(better[:, None, None], gradient)


def _direction(
    gradient: Tensor,
    point: Point,
    geometry: Rotations | Invertible,
    memory: deque[_Secant],
    is_curvature_known: bool,
) -> Tensor:
    """The two-loop recursion of L-BFGS, with the block-diagonal Hessian as its preconditioner."""

    def precondition(row: Tensor) -> Tensor:
        matrix = _as_matrix(row, like=gradient)
        return _as_row(geometry.precondition(matrix, point.derivatives, point.curvature))

    direction, coefficients = _as_row(-gradient), []
    for secant in reversed(memory):
        coefficients.append(direction.bmm(secant.scaled_step))
        direction = direction.addcmul(coefficients[-1], secant.change, value=-1)
    direction = precondition(direction)
    if memory and not is_curvature_known:
        expected = precondition(memory[-1].change) @ memory[-1].scaled_change
        direction = direction / expected.where(expected > 0, 1.0).clamp(*_RESCALING)
    for secant, coefficient in zip(memory, reversed(coefficients), strict=True):
        excess = coefficient.baddbmm(direction, secant.scaled_change, alpha=-1)
        direction = direction.addcmul(excess, secant.step)
    return _as_matrix(direction, like=gradient)


def _as_row(matrices: Tensor) -> Tensor:
    return real_view(matrices.flatten(1))[:, None]


def _as_matrix(row: Tensor, like: Tensor) -> Tensor:
    if like.is_complex():
        return torch.view_as_complex(row.view(*like.shape, 2))
    return row.view(like.shape)


def _choose(mask: Tensor, chosen: Point, other: Point) -> Point:
    fields = zip(chosen, other, strict=True)
    return Point(
        *(a if a is b else a.where(mask.view(-1, *[1] * (a.ndim - 1)), b) for a, b in fields)
    )
