"""The `InstanceFCA` layer. Older pickles name this module, so it must stay."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import embeddings
from .._core.checks import check_count, inherits
from .._core.parts import in_parts
from .._core.precision import full_precision
from .._core.tensors import in_double, product, replaced
from .._tiles.colour import RGB, decorrelated_planes
from .._tiles.engine import Step, TileProblem, start_steps
from .._tiles.errors import source_errors
from .._tiles.pyramid import Level
from .._tiles.statistics import Reading, Statistics
from .._tiles.white_samples import WhiteSamples, whiten_samples
from ..errors import InputError
from ._batches import check_batch, embedded, in_working_precision, masked, styled_like
from ._denoise import Denoise
from ._implicit_gradient import minimize_differentiably
from ._masks import checked_mask, padding_at_the_end, valid_entries
from ._scale import Scale, channel_order, check_scale_name, rescaled, unexplained_mean
from ._source_model import check_source_model, query_source_model

_MIN_LENGTH_FOR_STFT = 64
_STEPS_WITH_A_MODEL = 2
_STEPS_IN_DOUBLE = 10  # A factor on the start's steps.
_PART = 1 << 23

_DIFFERENCES, _SPECTRA = embeddings.Differences(), embeddings.default_stft()


class _Fields(NamedTuple):
    sources: Tensor
    mixing: Tensor
    unmixing: Tensor
    mean: Tensor
    converged: Tensor | None = None
    error_estimate: Tensor | None = None


class Unmixed(_Fields):
    """The named tuple that `InstanceFCA.unmix` returns, for p channels and s sources.

    Attributes:
        sources: shaped like the input, with s in place of p: ``unmixing @ (x − mean)``,
            less the noise if the layer removes it.
        mixing: ``(B, p, s)``.
        unmixing: ``(B, s, p)``.
        mean: ``(B, p)``.
        converged: ``(B,)``, whether the solver reached a minimum, which makes the gradient exact.
        error_estimate: ``(B,)``, the expected `unmixing_error`. Above 0.05, doubt the sample.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled `converged` beside a tuple, which can no longer take it in."""
        vars(self).update(state)
        self.__class__ = _StoredUnmixed


class _StoredUnmixed(Unmixed):
    converged = None  # This hides the field, so the pickled attribute shows.


class InstanceFCA(nn.Module):
    r"""Unmixes each sample of a batch on its own, by solving for its matrix in the forward pass.

    It is to `FCA` what `InstanceNorm2d` is to `BatchNorm2d`. For each sample it starts from

    .. math:: \min_W \sum_i \tfrac12 \langle \log e_i \rangle - \log\lvert\det W\rvert ,

    where :math:`e_i` is the energy of output i in a tile, and :math:`\langle\cdot\rangle` the mean
    over the coarsest tiles (Pham and Cardoso, 2001). Two Newton steps then allow for noise, and
    combine all scales. Output k is the source that is strongest in channel k. Where a sample has
    fewer sources than outputs, the rest are 0. The mixing has no delays, so for microphones in a
    room use `ConvolutiveFCA`.

    Args:
        n_channels: the number of input channels, p.
        n_components: s, to keep only that many principal components of each sample.
        embedding: an `Embedding`, its name, or a linear function. By default it is the STFT of
            signals, and the Haar wavelet of images at several scales.
        steps: the iterations of the start; by default 2s + 3, up to 60, and ten times that in
            float64.
        eps: a ridge on the channels' correlation matrix.
        source_model: a `SourceModel`, or a module with its contract, that learns how to weigh the
            tiles. With None, the layer has no parameters.
        scale: "variance" gives centred sources of variance 1. With "sum" they keep the input's
            units and their means, and the absolute values in each column of the mixing sum to 1.
            With "blend" each row sums to 1 instead.
        denoise: pass images through `Denoise`, which removes the noise that unmixing amplifies.

    Shape:
        - Input: ``(B, p, T)``, ``(B, p, H, W)`` or ``(B, p, D, H, W)``.
        - Output: the same, with s in place of p.

    >>> layer = InstanceFCA(2)
    >>> x = torch.rand(8, 2, 32, 32)
    >>> layer(x).shape, layer.unmix(x).mixing.shape
    (torch.Size([8, 2, 32, 32]), torch.Size([8, 2, 2]))
    """

    def __init__(
        self,
        n_channels: int,
        *,
        n_components: int | None = None,
        embedding: str | Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        eps: float = 1e-6,
        source_model: nn.Module | None = None,
        scale: Scale = "variance",
        denoise: bool = False,
    ) -> None:
        super().__init__()
        check_count(n_channels, "n_channels")
        if n_components is not None:
            check_count(n_components, "n_components", most=n_channels)
        if steps is not None:
            check_count(steps, "steps", least=5)
        if not eps > 0:
            raise InputError(f"eps must be positive, not {eps}")
        check_source_model(source_model)
        check_scale_name(scale)
        self.n_channels = n_channels
        self.n_components = n_components or n_channels
        self.steps = steps
        self.eps = eps
        self.embedding = None if embedding is None else embeddings.resolve(embedding)
        self.source_model = source_model
        self.scale: Scale = scale
        self.denoise = Denoise() if denoise else None

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        return self._unmix(x, mask, estimates_error=False).sources

    def unmix(self, x: Tensor, *, mask: Tensor | None = None) -> Unmixed:
        """The `sources`, with each sample's matrices and the estimate of their error.

        The `sources`, `mixing`, `unmixing` and `mean` are differentiable.

        Args:
            x: the mixtures.
            mask: ``(B, T)`` or ``(B, H, W)``, True where a sample counts. Elsewhere x may hold
                anything, and the sources are 0.
        """
        sources, mixing, unmixing, mean, converged, errors = self._unmix(
            x, mask, estimates_error=True
        )
        real = x.real.dtype
        return Unmixed(
            sources, mixing.to(real), unmixing.to(real), mean.to(x.dtype), converged, errors
        )

    def _unmix(self, x: Tensor, mask: Tensor | None, estimates_error: bool) -> Unmixed:
        self._check(x)
        valid = None if mask is None else checked_mask(mask, x)
        if x.shape[0] == 0:
            mixing, none = x.real.new_zeros(0, x.shape[1], self.n_components), x.real.new_zeros(0)
            sources, mean = x[:, : self.n_components].clone(), x.new_zeros(0, x.shape[1])
            return Unmixed(sources, mixing, mixing.mT, mean, none.bool(), none)
        fit = partial(self._fit, estimates_error=estimates_error)
        with full_precision(x.device):
            # A source model may pool statistics over the batch, so it gets the batch whole.
            found = (
                fit(x, valid) if self.source_model is not None else in_parts(fit, x, valid, _PART)
            )
            mixing, unmixing, mean, converged, *errors = found
            channels = masked(in_working_precision(x), valid).flatten(2)
            if self.scale != "variance":
                unmixing, mixing = rescaled(unmixing, mixing, self.scale)
                mean = unexplained_mean(mean, unmixing, mixing)
            if self.denoise is not None:
                centered = (channels - mean.to(channels.dtype)[..., None]).view(x.shape)
                sources = self.denoise(masked(centered, valid), mixing).flatten(2)
            else:
                sources = product(unmixing.to(channels.dtype), channels)
                if self.scale == "variance":
                    sources -= unmixing.to(mean.dtype).bmm(mean[..., None]).to(channels.dtype)
            sources = styled_like(masked(sources.unflatten(2, x.shape[2:]), valid), x)
        return Unmixed(sources, mixing, unmixing, mean, converged, *errors)

    def extra_repr(self) -> str:
        options = f"steps={self.steps}, eps={self.eps}, scale={self.scale!r}"
        return f"{self.n_channels}, {self.n_components}, {options}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A layer from an earlier release gets the defaults of the options added since."""
        super().__setstate__({"scale": "variance", "n_components": state["n_channels"]} | state)
        for name in ("source_model", "denoise"):
            if not hasattr(self, name):
                setattr(self, name, None)

    def _check(self, x: Tensor) -> None:
        check_batch(x, self.n_channels)
        if x.shape[2:].numel() <= self.n_channels:
            raise InputError(
                f"a sample of shape {tuple(x.shape[1:])} is too small to show its own mixing; give "
                "signals or images, or use FCA, which learns one mixing from the whole batch"
            )

    def _fit(self, x: Tensor, valid: Tensor | None, estimates_error: bool) -> list[Tensor]:
        """The fields of `Unmixed` after the sources, at variance 1 and in double precision."""
        flat_valid = None if valid is None else valid.flatten(2)
        channels = in_working_precision(x).flatten(2)
        white = whiten_samples(channels, flat_valid, x.dtype, self.eps, self.n_components)
        statistics = self._statistics(white.channels.unflatten(2, x.shape[2:]), valid)
        are_live = white.is_live[:, None] & white.is_live[..., None]
        statistics = replaced(
            statistics, covariances=statistics.covariances * are_live[..., None, None]
        )
        problem = TileProblem(statistics, is_masked=valid is not None)
        factor = _STEPS_IN_DOUBLE if x.real.dtype == torch.float64 else 1
        steps = self.steps or factor * start_steps(self.n_components)
        step, converged = problem.solve(steps, minimize_differentiably)
        if self.source_model is not None:
            step = _refined_by_model(self.source_model, step.weights, problem, white)

        variances = white.variances(step.weights)
        mixing, unmixing = white.matrices(step.weights, variances)
        order = channel_order(mixing)
        if self.scale == "variance":  # The empty outputs come last.
            places = torch.arange(self.n_components, device=x.device)
            order = order.gather(
                1, places.add(white.is_live.gather(1, order), alpha=-len(places)).argsort(1)
            )
        mixing = mixing.gather(2, order[:, None].expand_as(mixing))
        unmixing = unmixing.gather(1, order[..., None].expand_as(unmixing))
        found = [mixing, unmixing, in_double(white.mean), converged]
        if estimates_error:
            with torch.no_grad():
                errors = source_errors(problem, step, variances * white.is_live)
                found.append((errors * white.is_live).norm(dim=-1).detach().to(x.real.dtype))
        return found

    def _statistics(self, white: Tensor, valid: Tensor | None) -> Statistics:
        embedding = self.embedding
        is_plain = inherits(embedding, embeddings.Differences, "forward") and not embedding.crossed
        if valid is not None:  # The tiles then lie as they would without the padding.
            shares_mask = valid.ndim < 5 or valid.stride(2) == 0
            white, valid = padding_at_the_end(white, valid)
        if (embedding is None or is_plain) and white.ndim >= 4 and min(white.shape[-2:]) > 1:
            is_colour = white.ndim == 5 and white.shape[2] == RGB and not white.is_complex()
            is_colour = is_colour and self.source_model is None and (valid is None or shares_mask)
            images = _as_level(decorrelated_planes(white) if is_colour else white, valid)
            # A mask may leave any part, and a source model reads neighbouring tiles.
            is_whole = valid is not None or self.source_model is not None
            reading = Reading() if is_whole else Reading.sampled(*images.planes.shape[1:3])
            return Statistics.of_images(images, reading, is_colour)
        if embedding is None:
            is_long = white.ndim == 3 and white.shape[2] >= _MIN_LENGTH_FOR_STFT
            embedding = _SPECTRA if is_long and not white.is_complex() else _DIFFERENCES
        # Masked samples are 0 in all channels, which satisfies any mixing.
        statistics = Statistics.of_matrices(matrices := embedded(white, embedding))
        if valid is not None and white.ndim == 3:
            is_kept = _tiles_before_padding(valid, embedding, matrices.dtype)
            statistics = replaced(statistics, covariances=statistics.covariances * is_kept)
        return statistics.in_octaves() if embedding is _SPECTRA else statistics


def _tiles_before_padding(
    valid: Tensor, embedding: embeddings.Embedding, dtype: torch.dtype
) -> Tensor:
    """The tiles that each signal has without its padding; or all, if it is too short for one."""
    times = torch.arange(valid.shape[-1], device=valid.device)
    is_inside = times <= times.where(valid, -1).amax(-1, keepdim=True)
    gaps = (~valid_entries(is_inside, embedding)).to(dtype)
    is_whole = Statistics.of_matrices(gaps).covariances == 0
    return is_whole | ~is_whole.any(-1, keepdim=True)


def _as_level(images: Tensor, valid: Tensor | None) -> Level:
    """Images (B, p, [D], H, W) as real planes. Real and imaginary parts share the mixing."""
    if images.ndim == 4:
        images, valid = images[:, :, None], None if valid is None else valid[:, :, None]
    if images.is_complex():
        images = torch.cat([images.real, images.imag], 2)
        valid = None if valid is None else torch.cat([valid, valid], 2)
    return Level(images, valid)


def _refined_by_model(
    model: nn.Module, weights: Tensor, problem: TileProblem, white: WhiteSamples
) -> Step:
    """Newton steps with a source model's corrections. It sees signs, so they are fixed first."""
    weights = weights * white.signs(weights.detach()).mT.to(weights.dtype)
    counts = problem.live * white.is_live[..., None]
    corrections = query_source_model(model, *problem.outputs(weights), counts, problem.statistics)
    for _ in range(_STEPS_WITH_A_MODEL):
        step = problem.step(weights, corrections)
        weights = step.weights
    return step
