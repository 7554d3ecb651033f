"""The `ConvolutiveFCA` layer."""

from __future__ import annotations

from functools import partial

import torch
from torch import Tensor, nn

from .._audio.checks import MAX_MICROPHONES, MAX_SOURCES, why_no_sample_rate
from .._audio.convolutive import (
    MIN_SECONDS,
    Clip,
    cluster,
    demixing_rounds,
    kept_dimensions,
    recomputed,
    wiener_masks,
)
from .._audio.permutation_alignment import reordered
from .._core.checks import check_count
from .._core.precision import full_precision
from ..errors import InputError
from ._batches import check_batch, in_working_precision, masked
from ._masks import checked_mask, first_valid, rolled
from ._source_model import call_source_model, check_source_model

# The source model sees log(1 + power / floor) / unit, where the mixture's mean power is 1.
_POWER_FLOOR, _LOG_UNIT = 1e-4, 10.0
# Its corrections are limited smoothly to this size, so that none can overflow.
_MAX_CORRECTION = 10.0
_CPU_SAMPLES = 500_000  # over all channels


class ConvolutiveFCA(nn.Module):
    r"""Separates each recording from real microphones into its voices.

    .. math:: y_k(f, t) = w_k(f)^H x(f, t), \qquad w_k(f) \propto V_k(f)^{-1} a_k(f)

    x is the STFT, :math:`a_k` the mixing of source k, and :math:`V_k` the channels' covariance,
    weighted by the inverse of that source's variance.

    It undoes convolutive mixing, with its delays and reverberation, and needs no training. The
    sources come loudest first, each as the first microphone hears it, with mean 0. The fit is that
    of `separate_sound`: a cACGMM guides demixing filters, which iterative projection finds. The
    gradient passes through the whole fit.

    Unlike `separate_sound`, it does not count the sources, remove noise or warn of a poor result.

    Args:
        n_channels: the number of microphones, p, from 2 to 32.
        sample_rate: in hertz.
        n_sources: s, which is at most p and at most 8. By default it is p.
        source_model: a module that corrects the time-frequency masks which guide the filters. It
            maps the sources' log-power spectrograms ``(B, s, frequencies, frames)`` to the same
            shape, and the result is added to the logits of their masks. So 0 changes nothing.

    Shape:
        - Input: ``(B, p, T)``.
        - Output: ``(B, s, T)``.

    >>> layer = ConvolutiveFCA(3, 8000, 2)
    >>> layer(torch.randn(4, 3, 16_000)).shape
    torch.Size([4, 2, 16000])
    """

    def __init__(
        self,
        n_channels: int,
        sample_rate: float,
        n_sources: int | None = None,
        *,
        source_model: nn.Module | None = None,
    ) -> None:
        super().__init__()
        check_count(n_channels, "n_channels", least=2, most=MAX_MICROPHONES)
        if cause := why_no_sample_rate(sample_rate):
            raise InputError(cause)
        if n_sources is None and n_channels > MAX_SOURCES:
            raise InputError(
                f"{n_channels} sources are too many; set n_sources to at most {MAX_SOURCES}"
            )
        n_sources = n_channels if n_sources is None else n_sources
        check_count(n_sources, "n_sources", most=MAX_SOURCES)
        if n_sources > n_channels:
            raise InputError(
                f"{n_sources} sources need as many microphones, but n_channels is {n_channels}; "
                "lower n_sources, or use separate_sound, which takes more sources than channels"
            )
        check_source_model(source_model)
        self.n_channels = n_channels
        self.sample_rate = sample_rate
        self.n_sources = n_sources
        self.source_model = source_model

    def forward(self, x: Tensor, mask: Tensor | None = None) -> Tensor:
        """Separates the recordings x.

        Args:
            x: ``(B, p, T)``, of at least half a second. A good result needs several seconds.
            mask: ``(B, T)``, True where a sample counts. Elsewhere x may hold anything, and the
                sources are 0.
        """
        self._check(x)
        if mask is None:
            valid = torch.ones_like(x[:, :1], dtype=torch.bool)
        else:
            valid = checked_mask(mask, x)
        if x.shape[0] == 0:
            return x[:, : self.n_sources].clone()
        size = self._clips_at_once(x)
        with full_precision(x.device):
            parts = map(self._separate, x.split(size), valid.split(size))
            return torch.cat(list(parts))

    def extra_repr(self) -> str:
        return f"{self.n_channels}, {self.sample_rate}, n_sources={self.n_sources}"

    def _check(self, x: Tensor) -> None:
        if x.ndim != 3 or x.shape[1] != self.n_channels or x.is_complex():
            raise InputError(
                f"expected real sound of shape (B, {self.n_channels}, T), not {x.dtype} of shape "
                f"{tuple(x.shape)}; put the microphones second, and add a batch axis to one clip"
            )
        if x.shape[2] < MIN_SECONDS * self.sample_rate:
            raise InputError(
                f"clips of {x.shape[2]} samples are too short at {self.sample_rate} Hz; give at "
                "least half a second, and several seconds for a good result"
            )
        check_batch(x, self.n_channels)

    def _clips_at_once(self, x: Tensor) -> int:
        """A CPU is faster on parts that fit in its cache. A source model sees the whole batch."""
        if not x.is_cpu or self.source_model is not None:
            return len(x)
        return max(_CPU_SAMPLES // x[0].numel(), 1)

    def _separate(self, x: Tensor, valid: Tensor) -> Tensor:
        # Each clip is moved to the start, so that leading padding does not shift its frames.
        starts = first_valid(valid)
        sound, valid = rolled(in_working_precision(x), starts), rolled(valid, starts)
        sound, levels = _standardize_clips(sound, valid)
        sources = self._fit(Clip(sound, valid, self.sample_rate))
        order = sources.detach().norm(dim=-1).argsort(descending=True, stable=True)
        return rolled(levels[:, :1] * reordered(sources, order), -starts).to(x.dtype)

    def _fit(self, clip: Clip) -> Tensor:
        dimensions = kept_dimensions(self.n_channels, self.n_sources)
        sources = recomputed(partial(cluster, orders={}), clip, self.n_sources, dimensions).sources
        model = self.source_model
        mask_model = None if model is None else partial(_corrected_masks, model)
        for fit in demixing_rounds(clip, sources, dimensions, mask_model):
            sources = fit.sources.where(fit.is_best[:, None, None], sources)
        return sources


def _corrected_masks(model: nn.Module, power: Tensor) -> Tensor:
    """The masks (B, frequencies, s, frames) of the sources' powers, corrected by the model."""
    features = (power / _POWER_FLOOR).log1p().transpose(1, 2) / _LOG_UNIT
    correction = call_source_model(model, features, features.shape[1]).transpose(1, 2)
    limited = _MAX_CORRECTION * (correction / _MAX_CORRECTION).tanh()
    return wiener_masks(power * limited.exp())


def _standardize_clips(sound: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Gives each channel the mean 0 and the variance 1, and returns its level (B, p, 1) too."""
    sound = masked(sound, valid)
    # The peak only keeps the squares in range. It cancels, so it needs no gradient.
    peaks = sound.detach().abs().amax(-1, keepdim=True)
    peaks = peaks.where(peaks > 0, 1.0)
    sound, count = sound / peaks, valid.sum(-1, keepdim=True).clamp(min=1)
    centred = (sound - sound.sum(-1, keepdim=True) / count) * valid
    variances = centred.square().sum(-1, keepdim=True) / count
    deviations = variances.where(variances > 0, 1.0).sqrt()
    return centred / deviations, peaks * deviations
