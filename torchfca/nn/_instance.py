"""A layer that solves for each sample's own unmixing."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from .. import embeddings
from .._core.checks import check_count
from .._core.precision import full_precision
from .._core.tensors import diagonal, gram, real_view
from .._result import source_signs
from .._solvers.implicit import solve_differentiably
from .._statistics.tiles import FLOOR, condensed, energies, real_tiles
from .._statistics.whitening import cholesky_whitening
from ..errors import InputError
from ._batches import check_batch, embedded, in_working_precision, mix_batch, styled_like

# After whitening, a direction with less variance than this holds only rounding.
_EMPTY = 1e-4
_SHORTEST_FOR_STFT = 64


class Unmixed(NamedTuple):
    sources: Tensor  # shaped like the input: unmixing @ (x − mean)
    mixing: Tensor  # (B, p, p)
    unmixing: Tensor  # (B, p, p)
    mean: Tensor  # (B, p)


class InstanceFCA(nn.Module):
    """Unmixes each sample of ``(B, p, T)``, ``(B, p, H, W)`` or ``(B, p, D, H, W)`` on its own.

    It is to `FCA` what `InstanceNorm2d` is to `BatchNorm2d`: it has no parameters and no state, and
    solves the tiled likelihood in the forward pass. Sources have mean 0 and variance 1, and the
    order and signs of a `Result`. Where a sample has fewer sources than channels, the rest are 0.

    Args:
        n_channels: p.
        embedding: as in `factorize`; by default, the STFT of signals and the differences of images.
        steps: how many the solver takes; by default 14 + 2p, and twice that in float64.
        eps: a ridge on the channels' correlation matrix.

    >>> layer = InstanceFCA(2)
    >>> x = torch.rand(8, 2, 32, 32)
    >>> layer(x).shape, layer.unmix(x).mixing.shape
    (torch.Size([8, 2, 32, 32]), torch.Size([8, 2, 2]))
    """

    def __init__(
        self,
        n_channels: int,
        *,
        embedding: str | Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        eps: float = 1e-6,
    ) -> None:
        super().__init__()
        check_count(n_channels, "n_channels")
        if steps is not None:
            check_count(steps, "steps", least=5)
        if not eps > 0:
            raise InputError(f"eps must be positive, not {eps}")
        self.n_channels, self.steps, self.eps = n_channels, steps, eps
        self.embedding = None if embedding is None else embeddings.resolve(embedding)
        self._defaults = (embeddings.Differences(), embeddings.STFT(256, 128, 256, window="hann"))

    def forward(self, x: Tensor) -> Tensor:
        return self.unmix(x).sources

    def unmix(self, x: Tensor) -> Unmixed:
        """The `sources`, with each sample's `mixing`, `unmixing` and `mean`; all differentiable."""
        self._check(x)
        if x.shape[0] == 0:
            matrices = x.real.new_zeros(0, self.n_channels, self.n_channels)
            return Unmixed(x.clone(), matrices, matrices, x.new_zeros(0, self.n_channels))
        with full_precision(x.device):
            standard, mean, deviations = _standardized(in_working_precision(x).flatten(2))
            ridge = max(self.eps, self.n_channels * torch.finfo(standard.dtype).eps)
            whitening, coloring = cholesky_whitening(_products(standard), ridge)
            white = mix_batch(whitening, standard)
            covariance = _products(white)
            is_live = diagonal(covariance).detach() > _EMPTY
            steps = self.steps or (14 + 2 * self.n_channels) * (x.real.element_size() // 8 + 1)
            weights, entropies = self._solve(white.view(x.shape), is_live, steps)

            inverse = torch.linalg.inv_ex(weights).inverse
            weights = weights * is_live[:, None]
            variances = (weights @ covariance * weights).sum(-1)
            is_source = entropies < torch.inf
            scales = variances.where(is_source, 1.0).sqrt()
            mixing = coloring @ inverse * (scales * is_source)[:, None]
            signs = source_signs(mixing.detach())
            order = (entropies - scales.detach().log()).argsort(stable=True)
            columns = order[:, None].expand_as(mixing)
            mixing = (mixing * signs).gather(2, columns)
            weights = (weights * signs.mT / scales[..., None]).gather(1, columns.mT)
            return Unmixed(
                styled_like(mix_batch(weights, white).view(x.shape), x),
                (deviations * mixing).to(x.real.dtype),
                (weights @ whitening / deviations.mT).to(x.real.dtype),
                mean.to(x.dtype),
            )

    def extra_repr(self) -> str:
        return f"{self.n_channels}, steps={self.steps}, eps={self.eps}"

    def _check(self, x: Tensor) -> None:
        check_batch(x, self.n_channels)
        if x.shape[2:].numel() <= self.n_channels:
            raise InputError(
                f"a sample of shape {tuple(x.shape[1:])} is too small to show its own mixing; give "
                "signals or images, or use FCA, which learns one mixing from the whole batch"
            )

    def _solve(self, white: Tensor, is_live: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Weights (B, p, p), and each source's entropy (B, p), which is ∞ for an empty one."""
        is_long = white.ndim == 3 and white.shape[2] >= _SHORTEST_FOR_STFT
        embedding = self.embedding or self._defaults[1 if is_long and not white.is_complex() else 0]
        tiles = condensed(real_tiles(embedded(white, embedding)))
        # The solver needs channels that are white after the embedding too.
        covariance = _products(tiles.flatten(2)) * is_live[:, None] * is_live[..., None]
        ridge = self.eps * diagonal(covariance).mean(-1, keepdim=True) + self.eps**2 + ~is_live
        whitening = cholesky_whitening(covariance, ridge[:, None])[0]
        tiles = mix_batch(whitening * is_live[:, None], tiles)
        weights = solve_differentiably(tiles, steps)
        energy = energies(mix_batch(weights.detach(), tiles.detach()))
        entropies = (energy + FLOOR).log().mean(-1) / 2
        return weights @ whitening, entropies.masked_fill(energy.mean(-1) < _EMPTY, torch.inf)


def _standardized(channels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(B, p, n) -> the same with mean 0 and variance 1, the means, and the deviations (B, p, 1)."""
    first = channels[..., :1].detach()
    shifted = channels - first  # a constant becomes exactly 0
    peaks = shifted.detach().abs().amax(-1, keepdim=True)
    is_varying = peaks != 0
    peaks = peaks.where(is_varying, 1.0)
    scaled = shifted / peaks  # so that no square overflows or vanishes
    mean = scaled.sum(-1, keepdim=True) / channels.shape[-1]
    centered = scaled - mean
    spreads = torch.linalg.vector_norm(centered.detach(), dim=-1, keepdim=True)
    spreads = (spreads / channels.shape[-1] ** 0.5).where(is_varying, 1.0)
    return centered / spreads, (first + mean * peaks).squeeze(-1), (peaks * spreads).double()


def _products(channels: Tensor) -> Tensor:
    return gram(real_view(channels)).double() / channels.shape[-1]
