"""The channels as they were stored, which still show clipping and compression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.sampling import with_all_axes
from .._imaging.block_spectra import SIDE
from .._imaging.jpeg_noise import jpeg_variances
from .._imaging.sensor_range import clipped_shares, has_shot_noise, unclipped
from .._tiles.colour import RGB
from . import inputs
from .diagnostics.limits import MUCH_CLIPPING, NEARLY_ALL_CLIPPED

# A channel does not hold a source with less than this fraction of its largest weight.
_FAINT_SOURCE = 0.05


@dataclass(frozen=True)
class StoredChannels:
    channels: Tensor
    mask: Tensor | None
    #: The motion that registers them, if any.
    motion: Tensor | None

    @property
    def are_images(self) -> bool:
        is_real = not self.channels.is_complex()
        return is_real and min(with_all_axes(self.channels).shape[-2:]) >= SIDE

    def fitted_mask(self, without_clipping: bool) -> Tensor | None:
        """The samples to fit, in the frame of the registered channels."""
        mask = self._unclipped if without_clipping else self.mask
        if self.motion is None:
            return mask
        return inputs.overlap(self.motion, mask, self.channels.shape[-2:])

    @property
    def clipped_fraction(self) -> float:
        """The fraction of the samples that pile up at an end of some channel's range."""
        if self._piled_up_fraction > NEARLY_ALL_CLIPPED and not self.shows_clipping():
            return 0.0  # They are a drawing or a square wave.
        return self._piled_up_fraction

    def shows_clipping(self, mixing: Tensor | None = None) -> bool:
        """Whether enough pixels show clipping, whatever it does to the fit.

        A channel that holds two sources is not flat by chance where another channel varies. Without
        a mixing, every channel may hold two.
        """
        if not (self.are_images and self._piled_up_fraction):
            return False
        shares = self._clipped_shares
        if mixing is not None:
            largest, second = mixing.abs().topk(2).values.T
            shares = shares[second > _FAINT_SOURCE * largest]
        return bool(shares.sum() >= MUCH_CLIPPING)

    def jpeg_noise(self, unmixing: Tensor) -> float:
        """The largest error that JPEG leaves in a source, √(Σₖ Wᵢₖ²·varianceₖ), or 0 if none."""
        return float((unmixing.square() @ self._jpeg_variances.to(unmixing)).max().sqrt())

    @cached_property
    def counts_photons(self) -> bool:
        if not self.are_images:
            return False
        known = self.channels if self.mask is None else self.channels.where(self.mask, torch.nan)
        return all(map(has_shot_noise, known))

    @cached_property
    def _piled_up_fraction(self) -> float:
        if self._unclipped is None or self._unclipped is self.mask:
            return 0.0
        counted = 1.0 if self.mask is None else self.mask.float().mean()
        return float(1 - self._unclipped.float().mean() / counted)

    @cached_property
    def _clipped_shares(self) -> Tensor:
        pictures = with_all_axes(self.channels).nan_to_num()
        return clipped_shares(pictures, self.mask, self.counts_photons)

    @cached_property
    def _unclipped(self) -> Tensor | None:
        kept = unclipped(self.channels, self.mask, counts_photons=False)
        if kept is not self.mask and self.counts_photons:  # The second test is the slower.
            return unclipped(self.channels, self.mask, counts_photons=True)
        return kept

    @cached_property
    def _jpeg_variances(self) -> Tensor:
        pictures = with_all_axes(self.channels)
        means = pictures.real.new_zeros(len(pictures))
        if self.are_images and pictures.shape[1] in (1, RGB):
            for channel, picture in enumerate(pictures):
                if (variances := jpeg_variances(torch.nan_to_num(picture))) is not None:
                    means[channel] = variances.mean()
        return means
