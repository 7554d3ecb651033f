"""Finds the basin of the tiled method's answer, on a sample of tiles and with noise ignored."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import identity, mix
from .._solvers.geometry import off_the_axes, relative_move
from .._statistics.sampling import thinning_stride
from .equations import Equations, coupling_of
from .method import Root, solve_equations
from .tiling import LEAST_ENERGY, energies

_MOST_FOR_RESTART = 4


def rough_answer(tiles: Tensor) -> Tensor:
    """(parts, s, entries, tiles) -> (s, s): a minimum of the `Tiles` contrast with a high floor."""
    count, entries = tiles.shape[1:3]
    is_live = tiles.abs().amax((1, 2)).square() > LEAST_ENERGY
    part, tile = (is_live | ~is_live.any()).nonzero().T
    stride = thinning_stride(len(part), 1024 + 64 * count)
    sample = tiles[part[::stride], :, :, tile[::stride]].permute(1, 2, 0).contiguous()

    def equations(weights: Tensor) -> Equations:
        sources = mix(weights, sample)
        energy = _floored_energies(sources)
        residual = (sources / energy.unsqueeze(1)).flatten(1) @ sources.flatten(1).T
        curvature = energy.reciprocal() @ energy.T * entries
        coupling = coupling_of(residual)
        return Equations(*torch.stack([residual, curvature, coupling]).double().unsqueeze(1))

    def contrast(weights: Tensor) -> float:
        entropies = _floored_energies(mix(weights, sample)).log().mean(-1) / 2
        return float(entropies.sum() - torch.linalg.slogdet(weights).logabsdet)

    def descend(start: Tensor) -> Root:
        return solve_equations(equations, start, most_steps=20 + 2 * count, tolerance=1.0)

    turn = off_the_axes(count, tiles.device)
    weights, system, *_ = descend(turn)
    curvature = system.curvature[0]
    is_shallow = (curvature * curvature.T < 4 * curvature[0, 0] ** 2).fill_diagonal_(False).any()
    if count > _MOST_FOR_RESTART or not is_shallow:
        return weights
    # A shallow minimum may be a false one, midway between the sources.
    other = descend(relative_move(weights, turn.matrix_power(2 * count) - identity(turn)))
    return min(weights, other.weights, key=contrast)


def _floored_energies(sources: Tensor) -> Tensor:
    """The floors smooth over the poles at flat tiles, and weight noisy ones down."""
    energy = energies(sources)
    typical = energy.quantile(
        0.5, -1, keepdim=True, interpolation="lower"
    )  # as median is not deterministic
    return energy + 1e-3 * energy.mean(0) + (0.03 * typical + LEAST_ENERGY)
