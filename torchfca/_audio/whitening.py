"""A spectrogram, whitened at each frequency."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from .._core.linalg import eigh
from .._core.tensors import diagonal, identity, in_double, mix
from .frequency_bands import TINY

# This ridge keeps a spatial covariance invertible if all its points have one direction.
_LEAST_SPREAD = 1e-4
# This ridge keeps whitening from amplifying an empty band.
_RIDGE = 1e-10
# This floor keeps the direction of a silent point finite.
_LEAST_ENERGY = 1e-9


@dataclass(frozen=True)
class WhitenedBins:
    white: Tensor  # (frequencies, d, frames), in single precision
    whitening: Tensor  # (frequencies, d, p)
    coloring: Tensor  # (frequencies, p, d)

    @classmethod
    def of(cls, spectra: Tensor, dimensions: int, covariance: Tensor | None = None) -> WhitenedBins:
        """Whitens (frequencies, p, frames) by PCA of its own covariance, or of the one given."""
        if covariance is None:
            # Working in parts bounds the memory.
            parts = (in_double(part) for part in spectra.split(1024))
            covariance = torch.cat([part @ part.mH for part in parts]) / spectra.shape[2]
        variances, axes = eigh(in_double(covariance))
        ridge = _RIDGE * (variances.mean() + variances[:, -1:])
        spreads = (variances[:, -dimensions:].clamp(min=0) + ridge).sqrt()[:, None]
        kept = axes[..., -dimensions:]
        whitening, coloring = (kept / spreads).mH, kept * spreads
        return cls(mix(whitening, spectra).to(torch.complex64), whitening, coloring)

    @cached_property
    def products(self) -> Tensor:
        """(frequencies, d², frames): each H = xxᴴ, packed as the real matrix Re H + Im H.

        The real part is symmetric and the other is antisymmetric, so nothing is lost, and
        tr(M·H) is the dot product of the packed forms. Every step below is one real product.
        """
        real, imaginary = self.white.real.contiguous(), self.white.imag.contiguous()
        products = real[:, :, None] * (real - imaginary)[:, None]
        return products.addcmul_(imaginary[:, :, None], (real + imaginary)[:, None]).flatten(1, 2)

    @cached_property
    def energy(self) -> Tensor:
        """The energy xᴴx of each point, as (frequencies, 1, frames)."""
        return self.products[:, :: self.white.shape[1] + 1].sum(1, keepdim=True) + _LEAST_ENERGY

    def whitened(self, covariances: Tensor) -> Tensor:
        """Transforms covariances of the channels (frequencies, s, p, p) to
        (frequencies, s, d, d).
        """
        whitening = self.whitening[:, None]
        return whitening @ covariances.to(whitening) @ whitening.mH

    def quadratic(self, matrices: Tensor) -> Tensor:
        """xᴴMx for Hermitian (frequencies, s, d, d) -> (frequencies, s, frames)."""
        packed = (matrices.real + matrices.imag).flatten(-2).float()
        return (packed @ self.products).clamp_(min=_LEAST_ENERGY)

    def covariances(self, weights: Tensor) -> Tensor:
        """The mean of weight·xxᴴ for (frequencies, s, frames) -> (frequencies, s, d, d)."""
        packed = (weights @ self.products.mT).double() / (2 * weights.shape[2])
        packed = packed.unflatten(-1, (math.isqrt(packed.shape[-1]), -1))
        return torch.complex(packed + packed.mT, packed - packed.mT)


def conditioned(covariances: Tensor) -> Tensor:
    """Normalises covariances (..., d, d) to a trace of about 1, and adds a ridge."""
    traces = diagonal(covariances).real.sum(-1)[..., None, None]
    return covariances / traces.clamp(min=TINY) + _LEAST_SPREAD * identity(covariances)


def working_channels(covariances: Tensor) -> int:
    """The number of channels that any source reaches, from covariances (frequencies, s, p, p)."""
    return int((diagonal(covariances).real.sum((0, 1)) > 0).sum())
