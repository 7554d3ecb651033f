"""A spectrogram, whitened at each frequency. All shapes may have leading axes for a batch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.linalg import cholesky_whitening, eigh
from .._core.tensors import diagonal, identity, in_double, mix, row_norms
from .frequency_bands import TINY

# This ridge keeps a spatial covariance invertible if all its points have one direction.
_MIN_SPREAD = 1e-4
# Whitening assumes sensor noise with these fractions of the power at its own frequency, and of the
# mean power. That bounds its gain on identical channels and in an empty band.
_OWN_NOISE, _MEAN_NOISE = 1e-6, 1e-7
# The ridge for whitening by a fitted covariance, which needs no gradient.
_RIDGE = 1e-10
# This floor keeps the direction of a silent point finite.
_MIN_ENERGY = 1e-9
_SUBSPACE_ITERATIONS = 3
_FREQUENCIES_AT_ONCE = 1024


@dataclass(frozen=True)
class WhitenedBins:
    white: Tensor  # (frequencies, d, frames)
    whitening: Tensor  # (frequencies, d, p)
    coloring: Tensor  # (frequencies, p, d)
    #: (frequencies, d², frames): each H = xxᴴ, packed as the real matrix Re H + Im H. The real part
    #: is symmetric and the other is antisymmetric, so nothing is lost, and tr(M·H) is the dot
    #: product of the packed forms.
    products: Tensor
    #: (1, 1, frames): weights that sum to 1, and are 0 for silent frames, such as padding.
    frame_weights: Tensor
    #: (frequencies, d, d): the covariance of the assumed sensor noise, after whitening.
    sensor_noise: Tensor

    @classmethod
    def from_spectra(cls, spectra: Tensor, dimensions: int) -> WhitenedBins:
        """Whitens (frequencies, p, frames), and keeps this many principal components.

        It avoids an eigendecomposition, which waits for the device, and has an infinite gradient at
        a repeated eigenvalue.
        """
        frame_weights = _frame_weights(spectra)
        parts = (in_double(part) for part in spectra.split(_FREQUENCIES_AT_ONCE, -3))
        covariance = torch.cat([part @ part.mH for part in parts], -3)
        covariance = covariance * frame_weights.amax(-1, keepdim=True)
        power = diagonal(covariance).real.mean(-1)[..., None, None]
        noise = _OWN_NOISE * power + _MEAN_NOISE * power.mean(-3, keepdim=True) + TINY
        if dimensions == spectra.shape[-2]:
            whitening, coloring = cholesky_whitening(covariance, noise)
        else:
            covariance = covariance + noise * identity(covariance)
            basis = _principal_subspace(covariance / (power + noise), dimensions)
            whitening = cholesky_whitening(basis.mH @ covariance @ basis, 0)[0] @ basis.mH
            coloring = covariance @ whitening.mH
        return cls._built(spectra, whitening, coloring, frame_weights, noise)

    @classmethod
    def by_covariance(cls, spectra: Tensor, dimensions: int, covariance: Tensor) -> WhitenedBins:
        """Whitens by PCA of a fitted covariance (frequencies, p, p), in single precision."""
        variances, axes = eigh(in_double(covariance))
        ridge = _RIDGE * (variances.mean() + variances[:, -1:])
        spreads = (variances[:, -dimensions:].clamp(min=0) + ridge).sqrt()[:, None]
        kept = axes[..., -dimensions:]
        single = spectra.to(torch.complex64)
        whitening, coloring = (kept / spreads).mH, kept * spreads
        return cls._built(single, whitening, coloring, _frame_weights(single), ridge[..., None])

    @classmethod
    def _built(
        cls, spectra: Tensor, whitening: Tensor, coloring: Tensor, weights: Tensor, noise: Tensor
    ) -> WhitenedBins:
        white = mix(whitening, spectra)
        sensor_noise = noise * (whitening @ whitening.mH)
        return cls(white, whitening, coloring, _packed_products(white), weights, sensor_noise)

    def energy(self) -> Tensor:
        """The energy xᴴx of each point, as (frequencies, 1, frames)."""
        squares = self.products[..., :: self.white.shape[-2] + 1, :]
        return squares.sum(-2, keepdim=True) + _MIN_ENERGY

    def mean(self, values: Tensor) -> Tensor:
        """The mean of (frequencies, s, frames) over the frames that are not silent."""
        return (values.flatten(-3, -2) @ self.frame_weights.squeeze(-3).mT).view(
            *values.shape[:-1], 1
        )

    def whitened(self, covariances: Tensor) -> Tensor:
        """Whitens the channels' covariances: (frequencies, s, p, p) -> (frequencies, s, d, d)."""
        whitening = self.whitening.unsqueeze(-3)
        return whitening @ covariances.to(whitening) @ whitening.mH

    def quadratic(self, matrices: Tensor) -> Tensor:
        """xᴴMx for Hermitian (frequencies, s, d, d) -> (frequencies, s, frames)."""
        packed = (matrices.real + matrices.imag).flatten(-2).to(self.products.dtype)
        return (packed @ self.products).clamp_(min=_MIN_ENERGY)

    def covariances(self, weights: Tensor) -> Tensor:
        """The mean of weight·xxᴴ for (frequencies, s, frames) -> (frequencies, s, d, d)."""
        # Silent frames add nothing to the sum, and all others have the same weight.
        scale = self.frame_weights.amax(-1, keepdim=True).double() / 2
        packed = (weights @ self.products.mT).double() * scale
        packed = packed.unflatten(-1, (math.isqrt(packed.shape[-1]), -1))
        return torch.complex(packed + packed.mT, packed - packed.mT)


def _frame_weights(spectra: Tensor) -> Tensor:
    sounds = spectra.detach().real.abs().sum((-3, -2), keepdim=True).sign()
    return sounds / sounds.sum(-1, keepdim=True).clamp(min=1)


def _packed_products(white: Tensor) -> Tensor:
    real, imaginary = white.real.contiguous(), white.imag.contiguous()
    products = real.unsqueeze(-2) * (real - imaginary).unsqueeze(-3)
    products.addcmul_(imaginary.unsqueeze(-2), (real + imaginary).unsqueeze(-3))
    return products.flatten(-3, -2)


def _principal_subspace(covariance: Tensor, dimensions: int) -> Tensor:
    """An orthonormal basis (p, d) near the leading eigenvectors, by subspace iteration."""
    channels = covariance.shape[-1]
    # The start has every channel in some column, so that a dead channel does no harm.
    column_of_each = torch.arange(channels, device=covariance.device) % dimensions
    basis = identity(covariance)[column_of_each, :dimensions]
    for _ in range(_SUBSPACE_ITERATIONS):
        basis = _orthonormal_rows((covariance @ basis).mT).mT
    return basis


def _orthonormal_rows(rows: Tensor) -> Tensor:
    """Modified Gram–Schmidt. `torch.linalg.qr` has no batched kernel for its Q on CUDA."""
    finished = []
    for _ in range(rows.shape[-2]):
        first, rest = rows[..., :1, :], rows[..., 1:, :]
        unit = first / row_norms(first)
        rows = rest - (rest * unit.conj()).sum(-1, keepdim=True) * unit
        finished.append(unit)
    return torch.cat(finished, -2)


def conditioned(covariances: Tensor) -> Tensor:
    """Normalises covariances (..., d, d) to a trace of about 1, and adds a ridge."""
    traces = diagonal(covariances).real.sum(-1)[..., None, None]
    return covariances / traces.clamp(min=TINY) + _MIN_SPREAD * identity(covariances)


def working_channels(covariances: Tensor) -> int:
    """The number of channels that any source reaches, from covariances (frequencies, s, p, p)."""
    return int((diagonal(covariances).real.sum((0, 1)) > 0).sum())
