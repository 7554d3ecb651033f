"""Blurred leakage between image channels.

It filters by SciPy's cosine transform, which mirrors an image at its edges and so is exactly
invertible. That runs on the CPU, and has no gradient.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core.tensors import at_least_single, identity
from .._moved import allow_public_names
from .resampling import filled

#: The standard deviations, in pixels, of the Gaussians whose sum is a blur kernel.
WIDTHS = (0.0, 0.7, 1.2, 2.0, 3.5)
# The filters are isotropic, and are tabulated at this many radial frequencies.
_RADII = 2048
_MAX_FREQUENCY = 2**0.5 * np.pi


@dataclass(frozen=True, eq=False)
class Blur:
    """The blur that ``separate(z, blur=True)`` found in the leakage between channels.

    Channel k holds its own source, and source j filtered by Σₘ leaks[k, j, m]·Gaussian(widths[m]).
    So at the frequency ω the mixing is::

        A(ω) = I + Σₘ leaks[..., m]·exp(−(widths[m]·|ω|)² / 2)
    """

    leaks: Tensor  # (p, p, len(widths)), 0 on the diagonal
    widths: tuple[float, ...] = WIDTHS
    #: The standard error of a leak at frequency 0, as a fraction of its source.
    error: float = 0.0

    def mixing(self, frequencies: Tensor | None = None) -> Tensor:
        """A(ω) as (n, p, p), at these |ω| in radians per pixel, or at all the tabulated ones.

        :meta private:
        """
        leaks = self.leaks.double().cpu()
        frequencies = tabulated_frequencies() if frequencies is None else frequencies
        responses = gaussians(frequencies, self.widths)
        return identity(leaks[..., 0]) + torch.einsum("kjm,mn->nkj", leaks, responses)

    def sharpened(self, images: Tensor) -> Tensor:
        """Filters images (p, ..., H, W) by A(0)·A(ω)⁻¹, which removes the blur from the leakage.

        :meta private:
        """
        mixing = self.mixing()
        return filtered(mixing[0] @ mixing.inverse(), images)

    def restored(self, images: Tensor) -> Tensor:
        """The inverse of `sharpened`.

        :meta private:
        """
        mixing = self.mixing()
        return filtered(mixing @ mixing[0].inverse(), images)


def gaussians(frequencies: Tensor, widths: tuple[float, ...]) -> Tensor:
    """(widths, frequencies): the response of each Gaussian."""
    return (-((frequencies.new_tensor(widths)[:, None] * frequencies) ** 2) / 2).exp()


def filtered(matrices: Tensor, images: Tensor) -> Tensor:
    """Mixes (p, ..., H, W) by a matrix (s, p) for each tabulated frequency. NaN does not spread."""
    planes = at_least_single(images).numpy(force=True).reshape(len(images), -1, *images.shape[-2:])
    result = np.empty((matrices.shape[1], *planes.shape[1:]), planes.dtype)
    for index in range(planes.shape[1]):  # Taking one colour at a time bounds the memory.
        spectra = Spectra(np.stack([filled(plane) for plane in planes[:, index]]))
        result[:, index] = spectra.mixed(matrices).images()
    result[:, ~np.isfinite(planes).all(0)] = np.nan
    return torch.from_numpy(result).view(-1, *images.shape[1:]).to(images.device, images.dtype)


class Spectra:
    """The cosine transforms of images (p, ..., H, W)."""

    def __init__(self, images: np.ndarray) -> None:
        from scipy.fft import dctn  # slow to import

        self.values = dctn(images, axes=(-2, -1), norm="ortho", workers=torch.get_num_threads())
        down, across = (np.arange(n, dtype=np.float32) * np.pi / n for n in images.shape[-2:])
        radii = np.hypot(down[:, None], across) * ((_RADII - 1) / _MAX_FREQUENCY)
        self._rows = radii.round().astype(np.int16)

    def mixed(self, matrices: Tensor) -> Spectra:
        """Mixes the images by a matrix for each radial frequency, given as (radii, s, p)."""
        tables = matrices.permute(1, 2, 0).numpy().astype(self.values.dtype)
        mixed = np.zeros((len(tables), *self.values.shape[1:]), self.values.dtype)
        for output, row in zip(mixed, tables, strict=True):
            for table, channel in zip(row, self.values, strict=True):
                output += table.take(self._rows) * channel
        return self._with(mixed)

    def blurred(self, width: float) -> Spectra:
        response = gaussians(tabulated_frequencies(), (width,))[0].numpy().astype(self.values.dtype)
        return self._with(response.take(self._rows) * self.values)

    def images(self) -> np.ndarray:
        from scipy.fft import idctn

        images: np.ndarray = idctn(
            self.values, axes=(-2, -1), norm="ortho", workers=torch.get_num_threads()
        )
        return images

    def _with(self, values: np.ndarray) -> Spectra:
        other = copy.copy(self)
        other.values = values
        return other


def tabulated_frequencies() -> Tensor:
    return torch.linspace(0, _MAX_FREQUENCY, _RADII, dtype=torch.float64, device="cpu")


allow_public_names("torchfca", Blur)
