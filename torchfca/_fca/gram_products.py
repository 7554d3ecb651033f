"""The products YᵢYⱼᴴ of whitened matrices.

The Gram matrix of any mixture is a weighted sum of them.
"""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .._core.sampling import thinning_stride
from .._core.tensors import diagonal, inner_products, real_view
from ..contrasts._quartic import free_kurtosis_of_pairs, symmetric

# The products are formed only if they take at most this multiple of the data's memory.
_MAX_GROWTH = 6
_ROWS_FOR_SINGLE = 128


class Grams:
    """The products of white matrices (problems, s, planes, N, M), transposed so that N ≤ M."""

    def __init__(self, white: Tensor, needs_double: bool) -> None:
        self.white = white
        self.wide = white.mT if white.shape[-2] > white.shape[-1] else white
        self.count = white.shape[1]
        (self.rows, self.columns) = self.wide.shape[-2:]
        self.are_worthwhile = (self.count + 1) * self.rows <= 2 * _MAX_GROWTH * self.columns
        self.pairs = torch.triu_indices(self.count, self.count, device=white.device)
        # On large matrices, the error of single precision is far below the statistical error.
        self.single = torch.complex64 if white.is_complex() else torch.float32
        self.is_single = not needs_double and self.rows > _ROWS_FOR_SINGLE

    @cached_property
    def products(self) -> Tensor:
        """(problems, pairs, planes, N, N): (YᵢYⱼᴴ + YⱼYᵢᴴ)/2, for i ≤ j."""
        wide = self.wide.to(self.single) if self.is_single else self.wide
        products = wide.new_empty(
            len(wide), self.pairs.shape[1], wide.shape[2], self.rows, self.rows
        )
        done = 0
        for index in range(self.count):
            block = wide[:, index:] @ wide[:, index, None].mH
            torch.add(block, block.mH, out=products[:, done : done + block.shape[1]])
            done += block.shape[1]
        return products.mul_(0.5)

    def in_single_precision(self) -> Grams:
        """The same products, in single precision if the matrices are large."""
        rough = Grams(self.white, needs_double=False)
        rough.products = self.products.to(self.single) if rough.is_single else self.products
        return rough

    def thinned(self, rows: int, planes: int) -> Grams:
        """The products of about this many evenly spaced rows and planes."""
        row = slice(None, None, thinning_stride(self.rows, rows))
        plane = slice(None, None, thinning_stride(self.wide.shape[2], planes))
        thin = Grams(self.wide[:, :, plane, row], needs_double=not self.is_single)
        thin.products = self.products[:, :, plane, row, row].contiguous()
        return thin

    def mixture_grams(self, weights: Tensor) -> Tensor:
        """(problems, k, s) -> (problems, k, planes, N, N): the mixtures' Gram matrices."""
        first, second = self.pairs
        factors = weights[..., first] * weights[..., second] * (1 + (first != second))
        flat = self.products.flatten(2)
        return (factors.to(flat.dtype) @ flat).unflatten(2, self.products.shape[2:])

    def traces_with(self, matrices: Tensor) -> Tensor:
        """(problems, k, planes, N, N) -> (problems, k, s, s): tr(D·YᵢYⱼᴴ), averaged over planes."""
        # A self-adjoint matrix that is stored by columns is the conjugate of its rows.
        matrices = matrices.mH if matrices.mT.is_contiguous() else matrices
        sums = inner_products(matrices.flatten(2), self.products.flatten(2))
        return self._pairs_to_matrix(sums.double()) / self.products.shape[2]

    def kurtosis(self) -> Tensor:
        """The result of `free_kurtosis_tensor`, computed from the products."""
        planes = self.products.transpose(1, 2)
        flat = real_view(planes.flatten(-2))
        second = diagonal(planes).real.sum(-1, keepdim=True).double()
        pairs = free_kurtosis_of_pairs((flat @ flat.mT).double(), second, self.rows, self.columns)
        return symmetric(
            self._pairs_to_matrix(self._pairs_to_matrix(pairs).movedim(1, -1)), self.count
        )

    def _pairs_to_matrix(self, values: Tensor) -> Tensor:
        """(..., pairs) -> (..., s, s)."""
        table = values.new_empty(*values.shape[:-1], self.count, self.count)
        table[..., self.pairs[0], self.pairs[1]] = table[..., self.pairs[1], self.pairs[0]] = values
        return table
