"""The kurtosis of a mixture as a quartic form in its weights, computed in one pass over the data.

Both functions map (problems, s, planes, N, M) to a symmetric tensor K, (problems, s, s, s, s), such
that Σ wᵢYᵢ has the kurtosis K(w, w, w, w), averaged over the planes.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import in_single, inner_products, real_view

_BAND_ROWS = 128
_ENTRIES_AT_ONCE = 1 << 20


def free_kurtosis_tensor(white: Tensor) -> Tensor:
    """With Pᵢⱼ = YᵢYⱼᴴ: K = tr(Pᵢⱼ·Pₖₗ)/N − (1 + N/M)·tr Pᵢⱼ·tr Pₖₗ/N², made symmetric."""
    wide = white.mT if white.shape[-2] > white.shape[-1] else white
    matrices = wide.transpose(1, 2)  # (problems, planes, s, N, M)
    count, rows, columns = matrices.shape[-3:]
    fourth = matrices.real.new_zeros(*matrices.shape[:2], count**2, count**2)
    second = matrices.real.new_zeros(*matrices.shape[:2], count**2, 1)
    if rows > 2 * _BAND_ROWS:
        # Products in single precision take half the time, and on whitened data they move the
        # solution by about 1e-7, far below its statistical error.
        matrices = in_single(matrices)
    # YᵢYⱼᴴ + YⱼYᵢᴴ is self-adjoint, so only its upper triangle is computed, in bands of rows.
    for top in range(0, rows, _BAND_ROWS):
        band = matrices[..., top : top + _BAND_ROWS, :]
        height = band.shape[-2]
        products = band.flatten(2, 3).unsqueeze(2) @ matrices[..., top:, :].mH
        products = products.unflatten(3, (count, height)).flatten(2, 3)
        second += products.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
        # The off-diagonal blocks count twice, for the lower triangle.
        products[..., :height] *= 0.5**0.5
        fourth += 2 * inner_products(products.flatten(-2), products.flatten(-2))
    return symmetric(free_kurtosis_of_pairs(fourth, second, rows, columns), count)


def free_kurtosis_of_pairs(fourth: Tensor, second: Tensor, rows: int, columns: int) -> Tensor:
    """K over pairs, from tr(Pᵢⱼ·Pₖₗ) and tr Pᵢⱼ, as (problems, planes, pairs, pairs or 1)."""
    second = second / rows
    return (fourth / rows - (1 + rows / columns) * second * second.mT).mean(1)


def classical_kurtosis_tensor(white: Tensor) -> Tensor:
    """K = ⟨yᵢyⱼyₖyₗ⟩ − 3·⟨yᵢyⱼ⟩·⟨yₖyₗ⟩ over the entries, made symmetric."""
    entries = real_view(white.flatten(2))
    problems, count, length = entries.shape
    fourth = entries.new_zeros(problems, count**2, count**2)
    for part in entries.split(max(_ENTRIES_AT_ONCE // (problems * count**2), 256), -1):
        products = (part[:, :, None] * part[:, None]).flatten(1, 2)
        fourth += products @ products.mT
    second = (entries @ entries.mT).reshape(problems, -1, 1) / length
    return symmetric(fourth / length - 3 * second * second.mT, count)


def symmetric(pairs: Tensor, count: int) -> Tensor:
    """A symmetric matrix over pairs (problems, s², s²) -> its mean over the orders of ijkl."""
    tensor = pairs.reshape(-1, count, count, count, count)
    tensor = tensor + tensor.transpose(1, 2)
    tensor = tensor + tensor.transpose(3, 4)
    return torch.stack([tensor, tensor.transpose(2, 3), tensor.transpose(2, 4)]).sum(0) / 12
