"""The `InstanceFCA` layer. Older pickles name this module, so it must stay."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import embeddings
from .._core.checks import check_count, inherits
from .._core.precision import full_precision
from .._core.tensors import in_double
from .._fca.whitening import source_signs
from .._tiles.colour import RGB, decorrelated_planes, luma_suffices
from .._tiles.pyramid import Level, TileCovariances, scale_count
from .._tiles.smooth_likelihood import default_steps
from ..errors import InputError
from ._batches import check_batch, embedded, in_working_precision, masked, mix_batch, styled_like
from ._instance_whitening import WhiteSamples, whiten_samples
from ._masks import checked_mask, padding_at_the_end, valid_entries
from ._scale import Scale, channel_order, check_scale_name, rescaled, unexplained_mean
from ._source_model import check_source_model, query_source_model
from ._tile_problem import TileProblem

_MIN_LENGTH_FOR_STFT = 64
_REFINEMENTS = 2

_DIFFERENCES, _SPECTRA = embeddings.Differences(), embeddings.default_stft()


class _Tensors(NamedTuple):
    sources: Tensor  # shaped like the input: unmixing @ (x − mean)
    mixing: Tensor  # (B, p, p)
    unmixing: Tensor  # (B, p, p)
    mean: Tensor  # (B, p)


class Unmixed(_Tensors):
    """The result of `InstanceFCA.unmix`: the named tuple (sources, mixing, unmixing, mean).

    It has one more attribute, `converged`, which is not part of the tuple.
    """

    #: (B,). None where the tuple was rebuilt from its four tensors, as `vmap` does.
    converged: Tensor | None = None


class InstanceFCA(nn.Module):
    r"""Unmixes each sample of a batch on its own, by solving for its matrix in the forward pass.

    It is to `FCA` what `InstanceNorm2d` is to `BatchNorm2d`. For each sample it starts from

    .. math:: \min_W \sum_i \tfrac12 \langle \log e_i \rangle - \log\lvert\det W\rvert ,

    where :math:`e_i` is the energy of output i in a tile, and :math:`\langle\cdot\rangle` the mean
    over tiles (Pham and Cardoso, 2001). Two Newton steps then allow for noise. The gradient is
    implicit. Where a sample has fewer sources than channels, the rest are 0. The mixing has no
    delays, so for microphones in a room use `ConvolutiveFCA`.

    Args:
        n_channels: the number of input channels, p.
        embedding: an `Embedding`, its name, or a linear function. By default it is the STFT of
            signals, and the differences of images at several scales.
        steps: the solver's iterations; by default 5p, up to 150, and twice that in float64.
        eps: a ridge on the channels' correlation matrix.
        source_model: a `SourceModel`, or a module with its contract, that learns how to weigh the
            tiles. With None, the layer has no parameters.
        scale: "variance" gives centred sources of variance 1, with the order and the signs of a
            `Result`. With "sum" they keep the input's units and their means, and the absolute
            values in each column of the mixing sum to 1. With "blend" each row sums to 1 instead.
            With those two, output k is the source that is strongest in channel k.

    Shape:
        - Input: ``(B, p, T)``, ``(B, p, H, W)`` or ``(B, p, D, H, W)``.
        - Output: the same.

    >>> layer = InstanceFCA(2)
    >>> x = torch.rand(8, 2, 32, 32)
    >>> layer(x).shape, layer.unmix(x).mixing.shape
    (torch.Size([8, 2, 32, 32]), torch.Size([8, 2, 2]))
    """

    scale: Scale = "variance"  # Layers that were pickled before `scale` existed get this one.

    def __init__(
        self,
        n_channels: int,
        *,
        embedding: str | Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        eps: float = 1e-6,
        source_model: nn.Module | None = None,
        scale: Scale = "variance",
    ) -> None:
        super().__init__()
        check_count(n_channels, "n_channels")
        if steps is not None:
            check_count(steps, "steps", least=5)
        if not eps > 0:
            raise InputError(f"eps must be positive, not {eps}")
        check_source_model(source_model)
        check_scale_name(scale)
        self.n_channels = n_channels
        self.steps = steps
        self.eps = eps
        self.embedding = None if embedding is None else embeddings.resolve(embedding)
        self.source_model = source_model
        self.scale = scale

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        return self.unmix(x, mask=mask).sources

    def unmix(self, x: Tensor, *, mask: Tensor | None = None) -> Unmixed:
        """The `sources`, with each sample's `mixing`, `unmixing` and `mean`; all differentiable.

        The result's `converged` tells, for each sample, whether the solver reached a minimum. If
        not, that sample's gradient is bounded but only approximate.

        Args:
            x: the mixtures.
            mask: ``(B, T)`` or ``(B, H, W)``, True where a sample counts. Elsewhere x may hold
                anything, and the sources are 0.
        """
        self._check(x)
        valid = None if mask is None else checked_mask(mask, x)
        if x.shape[0] == 0:
            matrices = x.real.new_zeros(0, self.n_channels, self.n_channels)
            result = Unmixed(x.clone(), matrices, matrices, x.new_zeros(0, self.n_channels))
            result.converged = x.new_zeros(0, dtype=torch.bool)
            return result
        with full_precision(x.device):
            flat_valid = None if valid is None else valid.flatten(2)
            white = whiten_samples(x.flatten(2), flat_valid, self.eps)
            channels, uses_luma = white.channels.view(x.shape), None
            if self._reads_luma_and_chroma(x, mask):
                decorrelated = decorrelated_planes(channels)
                uses_luma = luma_suffices(decorrelated)
                channels = decorrelated.where(uses_luma.view(-1, 1, 1, 1, 1), channels)
            tiles = self._tiles(channels, valid)
            problem = TileProblem(tiles, white.is_live, self.eps, uses_luma)
            weights, converged = problem.start(self._steps(x.dtype), _tolerance(x.dtype))
            for _ in range(_REFINEMENTS):
                weights = problem.refinement.step(weights)
            if self.source_model is not None:
                weights = _refined_by_model(self.source_model, weights, problem, white, tiles)
            result = _standard_form(weights, problem, white, like=x)
            if self.scale != "variance":
                result = _in_input_units(result, x, valid, self.scale)
            result = _styled_like(result, x)
        result.converged = converged
        return result

    def extra_repr(self) -> str:
        return f"{self.n_channels}, steps={self.steps}, eps={self.eps}, scale={self.scale!r}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if not hasattr(self, "source_model"):  # The layer was pickled before source models existed.
            self.source_model = None

    def _check(self, x: Tensor) -> None:
        check_batch(x, self.n_channels)
        if x.shape[2:].numel() <= self.n_channels:
            raise InputError(
                f"a sample of shape {tuple(x.shape[1:])} is too small to show its own mixing; give "
                "signals or images, or use FCA, which learns one mixing from the whole batch"
            )

    def _steps(self, dtype: torch.dtype) -> int:
        in_single = default_steps(self.n_channels)
        return self.steps or (2 * in_single if _is_double(dtype) else in_single)

    @property
    def _has_default_embedding(self) -> bool:
        embedding = self.embedding
        is_plain = inherits(embedding, embeddings.Differences, "forward") and not embedding.crossed
        return embedding is None or is_plain

    def _reads_luma_and_chroma(self, x: Tensor, mask: Tensor | None) -> bool:
        """The planes stay as they are for a source model, or if each has a mask of its own."""
        is_colour = x.ndim == 5 and x.shape[2] == RGB and not x.is_complex()
        is_blind = self.source_model is None and self._has_default_embedding
        has_one_mask = mask is None or mask.ndim == 3
        return is_colour and is_blind and has_one_mask and scale_count(*x.shape[-2:]) > 1

    def _tiles(self, white: Tensor, valid: Tensor | None) -> TileCovariances:
        embedding = self.embedding
        if valid is not None:  # The tiles then lie as they would without the padding.
            white, valid = padding_at_the_end(white, valid)
        if self._has_default_embedding and white.ndim >= 4 and min(white.shape[-2:]) > 1:
            return TileCovariances.of_images(_as_level(white, valid))
        if embedding is None:
            is_long = white.ndim == 3 and white.shape[2] >= _MIN_LENGTH_FOR_STFT
            embedding = _SPECTRA if is_long and not white.is_complex() else _DIFFERENCES
        # Masked samples are 0 in all channels, which satisfies any mixing.
        if valid is None or white.ndim > 3:
            return TileCovariances.of_matrices(embedded(white, embedding))
        return _tiles_without_padding(white, valid, embedding)


def _tiles_without_padding(
    signals: Tensor, valid: Tensor, embedding: embeddings.Embedding
) -> TileCovariances:
    """The tiles that each signal (B, p, T) has without its padding. The others are blank."""
    times = torch.arange(valid.shape[-1], device=valid.device)
    is_inside = times <= times.where(valid, -1).amax(-1, keepdim=True)
    matrices = embedded(signals, embedding)
    tiles = TileCovariances.of_matrices(matrices)
    gaps = (~valid_entries(is_inside, embedding)).to(matrices.dtype)
    is_whole = TileCovariances.of_matrices(gaps).values == 0
    is_too_short = ~is_whole.any(-1, keepdim=True)
    return tiles._replace(values=tiles.values * (is_whole | is_too_short))


def _as_level(images: Tensor, valid: Tensor | None) -> Level:
    """Converts images (B, p, [D], H, W) to real planes.

    Real and imaginary parts share the mixing.
    """
    if images.ndim == 4:
        images, valid = images[:, :, None], None if valid is None else valid[:, :, None]
    if images.is_complex():
        images = torch.cat([images.real, images.imag], 2)
        valid = None if valid is None else torch.cat([valid, valid], 2)
    return Level(images, valid)


def _is_double(dtype: torch.dtype) -> bool:
    return dtype in (torch.float64, torch.complex128)


def _tolerance(dtype: torch.dtype) -> float:
    """The tolerance for convergence: the square root of the machine epsilon."""
    return torch.finfo(torch.float64 if _is_double(dtype) else torch.float32).eps ** 0.5


def _mixing(weights: Tensor, problem: TileProblem, white: WhiteSamples) -> tuple[Tensor, Tensor]:
    """The mixing into the input's channels (B, p, s), and each source's sign (B, 1, s)."""
    mixing = white.coloring @ problem.coloring @ torch.linalg.inv_ex(weights.double()).inverse
    return mixing, source_signs(mixing.detach() / white.deviations)


def _refined_by_model(
    model: nn.Module,
    weights: Tensor,
    problem: TileProblem,
    white: WhiteSamples,
    tiles: TileCovariances,
) -> Tensor:
    """Refines the weights with the source model's corrections.

    It sees signs, so they are fixed first.
    """
    signs = _mixing(weights.detach(), problem, white)[1]
    weights = weights * signs.mT.to(weights.dtype)
    covariance, energy = problem.refinement.sources(weights)
    counts = problem.live * white.is_live[..., None]
    corrections = query_source_model(model, covariance, energy, counts, tiles.grids)
    for _ in range(_REFINEMENTS):
        weights = problem.refinement.step(weights, corrections)
    return weights


def _standard_form(
    weights: Tensor, problem: TileProblem, white: WhiteSamples, like: Tensor
) -> Unmixed:
    """Scales the sources to variance 1, fixes their signs, and sorts them by entropy.

    The empty ones come last.
    """
    mixing, signs = _mixing(weights, problem, white)
    is_live = white.is_live[:, None]
    rows = weights.double() @ problem.whitening * (is_live & is_live.mT)
    variances = (rows @ white.covariance * rows).sum(-1)
    deviations = variances.where(white.is_live, 1.0).sqrt()
    entropies = problem.entropies(weights) - deviations.detach().log()
    order = entropies.where(white.is_live, torch.inf).argsort(stable=True)

    columns = order[:, None].expand_as(mixing)
    scales = signs * deviations[:, None]
    mixing = (mixing * scales * is_live).gather(2, columns)
    rows = (rows / scales.mT).gather(1, columns.mT)
    sources = mix_batch(rows, white.channels).view(like.shape)
    return Unmixed(sources, mixing, rows @ white.whitening, white.mean)


def _in_input_units(found: Unmixed, x: Tensor, valid: Tensor | None, scale: Scale) -> Unmixed:
    """Rescales the sources, gives them their means, and sorts them by their strongest channel."""
    columns = channel_order(found.mixing)[:, None].expand_as(found.mixing)
    unmixing, mixing = rescaled(
        found.unmixing.gather(1, columns.mT), found.mixing.gather(2, columns), scale
    )
    sources = mix_batch(unmixing, masked(in_working_precision(x), valid))
    offset = unexplained_mean(in_double(found.mean), unmixing, mixing)
    return Unmixed(sources, mixing, unmixing, offset)


def _styled_like(found: Unmixed, x: Tensor) -> Unmixed:
    """The result in the precision and the memory format of x."""
    mixing, unmixing = found.mixing.to(x.real.dtype), found.unmixing.to(x.real.dtype)
    return Unmixed(styled_like(found.sources, x), mixing, unmixing, found.mean.to(x.dtype))
