"""The optimisation problem of `InstanceFCA`: a smooth likelihood, and then Newton steps."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import identity
from .._core.tiles import FLOOR, tile_whitening
from .._tiles.implicit_gradient import solve_differentiably
from .._tiles.multiscale import Refinement, transformed
from .._tiles.pyramid import TileCovariances
from .._tiles.smooth_likelihood import SMOOTH_FLOOR

# With fewer tiles than this for each source, estimating the noise does more harm than good.
_TILES_FOR_NOISE = 20.0
# The smooth likelihood has no noise term, so it uses only one in this many tiles of the finest
# scale.
_FINEST_STRIDE = 15
_ROUNDED_BITS = 8


class TileProblem:
    """The tiles of a batch, whitened again. All weights apply to the channels after `whitening`."""

    def __init__(
        self, tiles: TileCovariances, is_live: Tensor, eps: float, uses_luma: Tensor | None = None
    ) -> None:
        """`uses_luma` (B,) marks the colour images whose chroma is weighed apart from the luma."""
        self.counts = tiles.counts()
        values = tiles.values
        # The diagonal is raised slightly, so that rounding cannot make an energy negative after
        # whitening.
        rounding = _ROUNDED_BITS * torch.finfo(values.dtype).eps
        values = values * (1 + rounding * identity(values[..., 0])[..., None])
        #: (B, 1, tiles): 1 for a tile that is not blank.
        self.live = tiles.live()
        count = self.live.sum(-1, keepdim=True).clamp(min=1)

        is_live = is_live[:, None]
        mean = values.sum(-1).double() / count * (is_live & is_live.mT)
        self.whitening, self.coloring = tile_whitening(mean, eps, least=eps**2 + ~is_live)
        white = transformed((self.whitening * is_live).to(values.dtype), values)

        # With few tiles for each source, the quietest ones can be fitted exactly. The floor rises
        # to prevent that.
        scarcity = is_live.sum(-1, keepdim=True) / count
        self._extra_floor = scarcity**2
        noise_gain = (1 + (_TILES_FOR_NOISE * scarcity) ** 4).reciprocal()
        self._scales = groups = tiles.membership(self.live)
        if uses_luma is not None:
            is_chroma = (uses_luma[:, None] & tiles.is_chroma())[..., None]
            groups = torch.cat([groups * ~is_chroma, groups * is_chroma], -1)
        floor = FLOOR + self._extra_floor
        self.refinement = Refinement(
            white, groups, floor, noise_gain[..., None], has_chroma=uses_luma is not None
        )

    def start(self, steps: int, tolerance: float) -> tuple[Tensor, Tensor]:
        """The smooth likelihood's minimum (B, p, p), and whether it was reached (B,)."""
        covariances = self._sample_tiles(self.refinement.covariances)
        floor = (SMOOTH_FLOOR + self._extra_floor) * identity(covariances[..., 0])
        smooth = (covariances + floor[..., None]).double()
        # A tile is weighted by its area, so that all the coarser scales have equal total weight.
        scales = torch.arange(len(self.counts), dtype=smooth.dtype, device=smooth.device)
        areas = 4 ** (scales - 1).relu()
        tile_weights = self._sample_tiles((self._scales.double() @ areas)[:, None])
        has_tiles = tile_weights.any(-1, keepdim=True)
        tile_weights = tile_weights.where(has_tiles, 1.0)
        tile_weights = tile_weights / tile_weights.sum(-1, keepdim=True)
        weights, converged = solve_differentiably(smooth, tile_weights, steps, tolerance)
        return weights.to(covariances.dtype), converged & has_tiles[:, 0, 0]

    def entropies(self, weights: Tensor) -> Tensor:
        """(B, s): ½ ⟨log energy⟩ of each source in the finest tiles that are not blank."""
        finest = self.refinement.covariances[..., : self.counts[0]].detach()
        energy = transformed(weights.detach(), finest).diagonal(0, 1, 2)
        live = self.live[..., : self.counts[0]].mT
        return ((energy.relu() + FLOOR).log() * live).sum(1) / (2 * live.sum(1).clamp(min=1))

    def _sample_tiles(self, x: Tensor) -> Tensor:
        """Keeps all tiles of the coarser scales, and a sample of the noisier finest scale."""
        if len(self.counts) == 1:
            return x
        finest, coarser = x.split([self.counts[0], sum(self.counts[1:])], -1)
        return torch.cat([finest[..., ::_FINEST_STRIDE], coarser], -1)
