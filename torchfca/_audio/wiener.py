"""The multichannel Wiener filter, for underdetermined and noisy mixtures.

With a power vₖ at each point, a covariance Rₖ at each frequency, and stationary noise N, source k's
part of the point x is

    vₖ Rₖ (Σⱼ vⱼ Rⱼ + N)⁻¹ x.

The powers come from an earlier estimate, so the filter is run in passes.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.stft import spectrogram, waveform, window_at
from .._core.tensors import identity, mix, squared
from .cacgmm import cacgmm_masks
from .frequency_bands import at_window
from .noise import noise_in_frames
from .whitening import WhitenedBins, conditioned, working_channels

# The weight of each neighbour when a point's power is smoothed. One point alone is too noisy.
_NEIGHBOUR_WEIGHT = 0.15
# Each source's power is raised by this fraction of the total, to keep the system well conditioned.
_MIN_POWER = 1e-6


def wiener_images(
    sound: Tensor, covariances: Tensor, noise: Tensor | None, sample_rate: float
) -> Tensor:
    """The source images (s, p, T) of a mixture (p, T): each source as all the microphones hear it.

    The `covariances` (frequencies, s, p, p) belong to a window that covers much of the
    reverberation. The sources overlap less in a window half as long, so the estimates from both are
    averaged.
    """
    # The estimates are rough, so single precision is enough until they are made to sum to the
    # mixture.
    single = sound.float()
    window = window_at(covariances)
    half = window // 2
    spectra = spectrogram(single, half)
    masks = cacgmm_masks(spectra, at_window(covariances, half), noise, sample_rate)
    rough = _images_of(masks[:, :, None] * spectra[:, None], sound.shape[1])
    short = _refine_images(single, rough, covariances, noise, half)
    long = _refine_images(single, short, covariances, noise, window)
    images = (short + long).to(sound.dtype) / 2
    # Without noise, the images should sum to the mixture, so the rounding error is divided among
    # them.
    return images if noise is not None else images + (sound - images.sum(0)) / len(images)


def _refine_images(
    sound: Tensor, images: Tensor, covariances: Tensor, noise: Tensor | None, window: int
) -> Tensor:
    """One pass of the filter, with the powers estimated from the current `images` (s, p, T)."""
    covariances = at_window(covariances, window)
    bins = WhitenedBins.by_covariance(
        spectrogram(sound, window), working_channels(covariances), covariances.sum(1)
    )
    whitening = bins.whitening[:, None].expand(-1, len(images), -1, -1)
    white_images = mix(whitening, _spectra_of(images, window))
    powers = local_mean(squared(white_images).sum(2))
    powers += _MIN_POWER * powers.sum(1, keepdim=True) + torch.finfo(powers.dtype).tiny ** 0.5
    directions = conditioned(bins.whitened(covariances)).to(bins.white.dtype)

    # Σⱼ vⱼ Rⱼ + N, of shape (frequencies, d, d, frames)
    total = mix(directions.flatten(2).mT, powers.to(directions.dtype))
    total = total.unflatten(1, directions.shape[2:])
    if noise is not None:
        white_noise = bins.whitened(noise_in_frames(noise, window)[:, None])
        total += white_noise[:, 0, :, :, None].to(total.dtype)
    solved = solve_at_each_point(total, bins.white)

    to_channels = bins.coloring[:, None].to(directions.dtype) @ directions
    directed = mix(to_channels.flatten(1, 2), solved).unflatten(1, images.shape[:2])
    return _images_of(powers[:, :, None] * directed, sound.shape[1])


def denoise(outputs: Tensor, estimate: Tensor, noise: Tensor, window: int) -> Tensor:
    """One Wiener pass over the outputs (s, T) of a linear filter, each a source plus noise.

    Here Rₖ has a single 1, at (k, k). The `noise` is that of the outputs.
    """
    spectra = spectrogram(outputs, window)
    noise = noise_in_frames(noise, window).to(spectra.dtype)
    powers = local_mean(squared(spectrogram(estimate, window)))
    # The outputs share their noise, so its covariance is nearly singular and needs a ridge.
    ridge = torch.finfo(powers.dtype).eps ** 0.5 * noise.abs().amax((1, 2), keepdim=True)
    powers = powers + ridge + torch.finfo(powers.dtype).tiny ** 0.5
    total = identity(noise)[:, :, None] * powers[:, :, None] + noise[..., None]
    return waveform(powers * solve_at_each_point(total, spectra), outputs.shape[1])


def solve_at_each_point(matrices: Tensor, vectors: Tensor) -> Tensor:
    """C⁻¹x for positive definite (frequencies, d, d, frames) and (frequencies, d, frames).

    This is Gauss–Jordan elimination. On so many small systems, LAPACK is several times slower.
    """
    system = torch.cat([matrices, vectors[:, :, None]], 2)
    for step in range(vectors.shape[1]):
        # The columns before this one have been eliminated and dropped.
        column, rest = system[:, :, :1], system[:, :, 1:]
        row = rest[:, step] * column[:, step].real.reciprocal()
        system = rest - column * row[:, None]
        system[:, step] = row
    return system[:, :, 0]


def local_mean(power: Tensor) -> Tensor:
    """Smooths a power (frequencies, s, frames) over the 3×3 points around each."""
    padded = pad(power, (1, 1, 0, 0, 1, 1))
    along_pitch = padded[1:-1].add(padded[:-2] + padded[2:], alpha=_NEIGHBOUR_WEIGHT)
    before, middle, after = along_pitch[..., :-2], along_pitch[..., 1:-1], along_pitch[..., 2:]
    return middle.add(before + after, alpha=_NEIGHBOUR_WEIGHT).div_(
        (1 + 2 * _NEIGHBOUR_WEIGHT) ** 2
    )


def _images_of(spectra: Tensor, length: int) -> Tensor:
    """The inverse STFT of source images: (frequencies, s, p, frames) -> (s, p, T)."""
    return waveform(spectra.flatten(1, 2), length).unflatten(0, spectra.shape[1:3])


def _spectra_of(images: Tensor, window: int) -> Tensor:
    return spectrogram(images.flatten(0, 1), window).unflatten(1, images.shape[:2])
