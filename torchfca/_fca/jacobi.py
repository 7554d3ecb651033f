"""Jacobi sweeps on a kurtosis tensor. The rotation in each plane has a closed-form optimum."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.quasi_newton import Solution, Stopping
from .._core.tensors import identity

_MIN_GAIN = 1e-13


def jacobi(quartic: Tensor, stopping: Stopping) -> Solution:
    """Maximises Σᵢ |K(wᵢ, wᵢ, wᵢ, wᵢ)| over rotations, for K of shape (problems, s, s, s, s)."""
    quartic = quartic.double()
    problems, count = quartic.shape[:2]
    weights = identity(quartic).repeat(problems, 1, 1)
    rounds = _round_robin(count, quartic.device)
    converged = torch.zeros(problems, dtype=torch.bool, device=quartic.device)
    sweeps = 0
    while sweeps < stopping.max_iter and not converged.all():
        sweeps += 1
        largest = quartic.new_zeros(problems)
        for i, j in rounds:
            angles = _best_angles(quartic, i, j) * ~converged[:, None]
            rotation = identity(quartic).repeat(problems, 1, 1)
            rotation[:, i, i] = rotation[:, j, j] = angles.cos()
            rotation[:, i, j], rotation[:, j, i] = angles.sin(), -angles.sin()
            weights, quartic = rotation @ weights, _rotate_tensor(quartic, rotation)
            largest = torch.maximum(largest, angles.abs().amax(-1))
        # Two sources have one plane, which a single sweep solves.
        converged = (largest < stopping.tol) | (count == 2)
    return Solution(weights, -torch.einsum("piiii->pi", quartic).abs(), converged, sweeps)


def _round_robin(count: int, device: torch.device) -> list[Tensor]:
    """All pairs of indices, in rounds of disjoint pairs. Each round has the shape (2, pairs)."""
    seats, rounds = list(range(count + count % 2)), []
    for _ in range(len(seats) - 1):
        facing = zip(seats[: len(seats) // 2], reversed(seats), strict=False)
        if pairs := [pair for pair in facing if count not in pair]:
            rounds.append(torch.tensor(pairs, device=device).T)
        seats.insert(1, seats.pop())
    return rounds


def _best_angles(quartic: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """The rotation angle that maximises |κ₁| + |κ₂| in the plane of each pair i, j.

    κ₁(θ) is a constant plus sinusoids in 2θ and 4θ, and κ₂(θ) = κ₁(θ + π/2). The sum |κ₁| + |κ₂| is
    the larger of |κ₁ + κ₂|, in which the 2θ term cancels, and |κ₁ − κ₂|, in which only it remains.
    """
    iiii, iiij, iijj = quartic[:, i, i, i, i], quartic[:, i, i, i, j], quartic[:, i, i, j, j]
    ijjj, jjjj = quartic[:, i, j, j, j], quartic[:, j, j, j, j]
    constant = 3 * (iiii + 2 * iijj + jjjj) / 8
    slow = torch.complex((iiii - jjjj) / 2, iiij + ijjj)
    fast = torch.complex((iiii - 6 * iijj + jjjj) / 8, (iiij - ijjj) / 2)
    like_signs = torch.where(constant < 0, -fast, fast).angle() / 4
    unlike_signs = slow.square().angle() / 4
    like, unlike = 2 * (constant.abs() + fast.abs()), 2 * slow.abs()
    # In a plane where all angles are equally good, rounding would pick a new one in every sweep.
    is_gain = torch.maximum(like, unlike) > (1 + _MIN_GAIN) * (iiii.abs() + jjjj.abs())
    return torch.where(like >= unlike, like_signs, unlike_signs) * is_gain


def _rotate_tensor(quartic: Tensor, rotation: Tensor) -> Tensor:
    for _ in range(4):  # Each product rotates the first axis, and moves it to the end.
        quartic = (quartic.flatten(2).mT @ rotation.mT).view_as(quartic)
    return quartic
