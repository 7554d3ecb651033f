"""Shares out each point of a spectrogram among any number of sources, by its direction.

Each source has a full covariance at each frequency (Duong, Vincent and Gribonval, 2010), fitted as
a mixture of angular Gaussians (Ito, Araki and Nakatani, 2016).
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.tensors import diagonal, identity
from .bands import over_octaves
from .bins import Bins
from .pairing import pairing, reordered

# The band, in octaves, whose shares are the prior; and the steps. First each frequency is alone.
_STAGES = ((None, 6), (0.3, 3), (0.1, 3))
_LEAST_PRIOR = 0.02


def fit_clusters(bins: Bins, count: int, sample_rate: float) -> tuple[Tensor, Tensor]:
    """Shares (frequencies, s, frames), and the white covariances (frequencies, s, d, d)."""
    shares, distances = _far_apart(bins, count), bins.energy.expand(-1, count, -1)
    # Points near the floor of their frequency are mostly noise, and say little of a source.
    floor = bins.energy.sort().values[..., bins.energy.shape[2] // 10, None]
    heard = (bins.energy / (bins.energy + 5 * floor)).square()
    for band, steps in _STAGES:
        if band is not None:
            order = pairing(shares, sample_rate)
            shares, distances = reordered(shares, order), reordered(distances, order)
        for _ in range(steps):
            covariances = _conditioned(bins.covariances(heard * shares / distances))
            distances, likelihoods = _compare(bins, covariances)
            shares = _posterior(likelihoods, shares, band, sample_rate)
    return shares, covariances


def cluster_shares(spectra: Tensor, covariances: Tensor, sample_rate: float) -> Tensor:
    """The shares of any spectra, given the channels' covariances (frequencies, s, p, p)."""
    total = covariances.sum(1)
    bins = Bins.of(spectra, int((diagonal(total).real.sum(0) > 0).sum()), total)
    whitening = bins.whitening[:, None]
    white = whitening @ covariances.to(whitening.dtype) @ whitening.mH
    likelihoods = _compare(bins, _conditioned(white))[1]
    shares = likelihoods / likelihoods.sum(1, keepdim=True)
    for band, _ in _STAGES[1:]:
        shares = _posterior(likelihoods, shares, band, sample_rate)
    return shares


def _far_apart(bins: Bins, count: int) -> Tensor:
    """Shares around loud points, each as unlike the earlier ones as can be."""
    directions, nearest, cosines = bins.products / bins.energy, torch.zeros_like(bins.energy), []
    for _ in range(count):
        frame = (bins.energy * (1 - nearest).square()).argmax(2, keepdim=True)
        cosines.append(directions.take_along_dim(frame, 2).mT @ directions)
        nearest = torch.maximum(nearest, cosines[-1])
    return (6 * torch.cat(cosines, 1)).softmax(1)


def _conditioned(covariances: Tensor) -> Tensor:
    traces = diagonal(covariances).real.sum(-1)[..., None, None]
    return covariances / traces.clamp(min=1e-30) + 1e-4 * identity(covariances)


def _compare(bins: Bins, covariances: Tensor) -> tuple[Tensor, Tensor]:
    """xᴴR⁻¹x, and the likelihood of x's direction, up to a factor that all sources share."""
    root = torch.linalg.cholesky_ex(covariances).L
    distances = bins.quadratic(torch.cholesky_inverse(root))
    volumes = diagonal(root).real.prod(-1, keepdim=True).square()
    closeness = distances.amin(1, keepdim=True) / distances
    likelihoods = closeness.pow_(root.shape[-1]) * (volumes.amin(1, keepdim=True) / volumes).float()
    return distances, likelihoods.clamp_(min=1e-30)


def _posterior(
    likelihoods: Tensor, shares: Tensor, band: float | None, sample_rate: float
) -> Tensor:
    if band is not None:
        likelihoods = likelihoods * over_octaves(shares, band, sample_rate).add_(_LEAST_PRIOR)
    return likelihoods / likelihoods.sum(1, keepdim=True)
