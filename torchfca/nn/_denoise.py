"""The `Denoise` layer."""

from __future__ import annotations

import math
from numbers import Real

from torch import Tensor, nn

from .._core.precision import full_precision
from .._denoising.batches import as_pictures, denoised_sources, least_noisy_inverse, noise_of
from ..errors import InputError
from ._batches import styled_like


class Denoise(nn.Module):
    r"""Unmixes a batch of images, and removes the noise that unmixing amplifies.

    It is `torchfca.denoise` for a batch, but does not look for the error of JPEG, so that it never
    waits for the device. At each frequency of each block, the outputs :math:`y = A^{-1} x` become

    .. math:: D\,(D + \Psi)^{-1} y ,

    where D holds the sources' variances, and Ψ is the covariance of their noise. It has no
    parameters, and is differentiable in x and in the mixing.

    Args:
        noise: the standard deviation of the channels' noise, in their units. By default it is
            estimated for each sample and channel, with its dependence on brightness.

    Shape:
        - Input: x ``(B, p, H, W)`` or ``(B, p, C, H, W)``, and a mixing ``(B, p, s)`` or
          ``(p, s)``. With no mixing, each channel is its own source.
        - Output: like x, with s in place of p.

    >>> import torch
    >>> Denoise()(torch.rand(4, 3, 32, 32), torch.rand(4, 3, 2)).shape
    torch.Size([4, 2, 32, 32])
    """

    def __init__(self, noise: float | None = None) -> None:
        super().__init__()
        if noise is not None and not (isinstance(noise, Real) and 0 <= noise < math.inf):
            raise InputError(f"noise must be None or a number of at least 0, not {noise!r:.60}")
        self.noise = noise

    def forward(self, x: Tensor, mixing: Tensor | None = None) -> Tensor:
        _check(x, mixing)
        if x.shape[0] == 0:
            return x[:, : None if mixing is None else mixing.shape[-1]].clone()
        images = as_pictures(x)
        mixing = None if mixing is None else mixing.double().expand(x.shape[0], -1, -1)
        with full_precision(x.device):
            noise = noise_of(images, mixing, self.noise)
            sources = denoised_sources(images, least_noisy_inverse(mixing, noise, images), noise)
        return styled_like(sources.view(*sources.shape[:2], *x.shape[2:]), x)

    def extra_repr(self) -> str:
        return f"noise={self.noise}"


def _check(x: Tensor, mixing: Tensor | None) -> None:
    if x.ndim not in (4, 5) or not x.is_floating_point():
        raise InputError(
            f"denoising needs images of floats, (B, p, H, W) or (B, p, C, H, W), not {x.dtype} of "
            f"shape {tuple(x.shape)}; convert them, and add a batch axis to a single sample"
        )
    if mixing is None:
        return
    fits = mixing.ndim >= 2 and mixing.shape[:-1] in (x.shape[:2], x.shape[1:2])
    if not (fits and 0 < mixing.shape[-1] <= x.shape[1]) or mixing.is_complex():
        raise InputError(
            f"mixing has the shape {tuple(mixing.shape)}, but x {tuple(x.shape)}; give a real "
            "(B, p, s) or (p, s), with at most as many sources as channels"
        )
    if mixing.device != x.device:
        raise InputError(f"mixing is on {mixing.device}, but x on {x.device}; move it there")
