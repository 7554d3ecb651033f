"""Newton steps on the equations of all scales, for a batch. Autograd passes through them."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from .geometry import relative_move
from .scales import Advice, Estimate, TileSums

# The equations are linear in the leakage only while it is small.
LONGEST_STEP = 0.3


@dataclass(frozen=True)
class Refinement:
    covariances: Tensor  # (B, p, p, tiles)
    membership: Tensor  # (B, tiles, scales): 1 for the scale of each tile that is not blank
    floor: Tensor  # (B, 1 or s, 1), added to every energy
    noise_trust: Tensor | float = 1.0  # (B, 1, 1, 1), from 0 to 1: how far the noise is estimated
    #: Whether `membership` lists the scales twice: for the luma, and then for the chroma.
    has_chroma: bool = False

    def sources(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The sources' covariances (B, s, s, tiles) and energies (B, s, tiles)."""
        covariance = transformed(weights, self.covariances)
        return covariance, covariance.diagonal(0, 1, 2).mT.relu() + self.floor

    def sums(self, weights: Tensor, advice: Advice | None = None) -> TileSums:
        """With the leading axes (B, scales)."""
        return TileSums.of(*self.sources(weights), self._by_scale, advice)

    def step(self, weights: Tensor, advice: Advice | None = None) -> Tensor:
        """(B, s, s) -> the same, with the leakage that the scales agree on taken out."""
        scales = self.sums(weights, advice).estimate(self.noise_trust)
        if self.has_chroma:
            leakages, variances = (each.chunk(2, 1) for each in scales)
            luma, chroma = map(Estimate, leakages, variances)
            leakage = luma.with_bias().mean().joined_with(chroma).leakage
        else:
            leakage = scales.with_bias().mean().leakage
        return relative_move(weights, -leakage.clamp(-LONGEST_STEP, LONGEST_STEP))

    def _by_scale(self, x: Tensor) -> Tensor:
        """(B, a, b, tiles) -> (B, scales, a, b): the sum over each scale's tiles."""
        sums = x.flatten(1, 2).bmm(self.membership)
        return sums.unflatten(1, x.shape[1:3]).movedim(-1, 1)


def transformed(matrix: Tensor, covariances: Tensor) -> Tensor:
    """(B, s, p) and (B, p, p, tiles) -> (B, s, s, tiles): M·C·Mᵀ for each symmetric C."""
    half = matrix.bmm(covariances.flatten(2)).unflatten(2, covariances.shape[2:])
    whole = matrix.bmm(half.transpose(1, 2).flatten(2))
    return whole.unflatten(2, (matrix.shape[1], -1))
