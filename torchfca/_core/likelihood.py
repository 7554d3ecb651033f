"""The block-Gaussian likelihood of tiles and of patch matrices, with its term for noise.

Let Xᵢ be the N × M matrix of output i in a block, Gᵢ = XᵢXᵢᴴ/M its Gram matrix, raised by a floor,
and Cᵢⱼ = XᵢXⱼᴴ/M. A tile is a block with N = 1, whose G is its energy. With ⟨·⟩ the mean over
blocks of the trace divided by N, the negative log-likelihood without its log-determinant is

    Σᵢ ½·⟨log Gᵢ⟩ − (k/2)·Σ_{i<j} vᵢ·vⱼ·⟨Gᵢ⁻¹·Cᵢⱼ·Gⱼ⁻¹⟩² / ⟨Gᵢ⁻¹·Gⱼ⁻¹⟩.

Unmixing amplifies the channels' noise and correlates it between the outputs, which the first term
takes for leakage. Noise is the same in every block, but leakage grows with the leaking source. So
the correlation that remains in quiet blocks is noise, and the second term takes it out. That fails
for a stationary source, for which vᵢ = 1 − (⟨Gᵢ⟩·⟨Gᵢ⁻¹⟩)⁻² is near 0.
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import threshold

from .linalg import inverse_and_log_det
from .tensors import diagonal, gram, identity, real_view, row_norms

#: The k of tiles. With energies from only 16 entries, the noise term is too small by this factor.
TILE_NOISE_WEIGHT = 1.5
# This gives a wholly blank batch a term of 0.
_NO_BLOCKS = 1e-12


class Moments(NamedTuple):
    """Sums or means over blocks, of traces divided by N."""

    log_gram: Tensor  # (..., s): log Gᵢ
    gram: Tensor  # (..., s): Gᵢ
    inverse: Tensor  # (..., s): Gᵢ⁻¹
    quiet_covariance: Tensor  # (..., s, s): Gᵢ⁻¹·Cᵢⱼ·Gⱼ⁻¹
    quiet_weight: Tensor  # (..., s, s): Gᵢ⁻¹·Gⱼ⁻¹

    def noise_term(self, weight: float) -> Tensor:
        """The likelihood's second term, for k = `weight`. These must be means."""
        varying = 1 - threshold(self.gram * self.inverse, 1, 1) ** -2
        pairs = (varying[..., None] * varying[..., None, :]).triu(1)
        gains = self.quiet_covariance.square() / (self.quiet_weight + _NO_BLOCKS)
        return weight / 2 * (pairs * gains).sum((-2, -1))

    def negative_log_likelihood(self, noise_weight: float) -> Tensor:
        return self.log_gram.sum(-1) / 2 - self.noise_term(noise_weight)


class Blocks(NamedTuple):
    """The blocks of s outputs, with their raised Gram matrices."""

    matrices: Tensor  # (..., s, K, N, M): X
    grams: Tensor  # (..., s, K, N, N): G
    inverses: Tensor  # (..., s, K, N, N): G⁻¹
    log_grams: Tensor  # (..., s, K): tr(log G)/N

    @classmethod
    def raised(cls, matrices: Tensor, ridge: float, floor: Tensor | float) -> Blocks:
        """G = XXᴴ/M + (ridge·tr(XXᴴ/M)/N + floor)·I, where the floor broadcasts to (..., s, K)."""
        rows, columns = matrices.shape[-2:]
        if rows == 1:
            energy = row_norms(matrices)[..., 0, 0].square() * ((1 + ridge) / columns) + floor
            return cls(matrices, energy[..., None, None], 1 / energy[..., None, None], energy.log())
        grams = gram(matrices) / columns
        grams = grams.addcmul((ridge * _trace(grams) + floor)[..., None, None], identity(grams))
        inverses, log_dets = inverse_and_log_det(grams)
        return cls(matrices, grams, inverses, log_dets / rows)

    def only(self, live: Tensor) -> Blocks:
        """Makes the blocks count as 0 where `live` (..., 1, K) is 0."""
        for_matrices = live[..., None, None]
        return Blocks(
            self.matrices,
            self.grams * for_matrices,
            self.inverses * for_matrices,
            self.log_grams * live,
        )

    def scores(self) -> Tensor:
        """G⁻¹·X. The inner product of two outputs' scores is M·tr(Gᵢ⁻¹·Cᵢⱼ·Gⱼ⁻¹)."""
        is_tile = self.matrices.shape[-2] == 1
        return self.inverses * self.matrices if is_tile else self.inverses @ self.matrices

    def sums(self) -> Moments:
        rows, columns = self.matrices.shape[-2:]
        return Moments(
            self.log_grams.sum(-1),
            _trace(self.grams).sum(-1),
            _trace(self.inverses).sum(-1),
            gram(real_view(self.scores().flatten(-3))) / (rows * columns),
            gram(real_view(self.inverses.flatten(-3))) / rows,
        )


def _trace(matrices: Tensor) -> Tensor:
    return diagonal(matrices).real.mean(-1)
