"""The joint Wiener filter on a sliding cosine transform of all the sources.

At one frequency of one block, the s outputs have the coefficients y = x + e. The sources x are
unrelated, with the variances D, and the noise e has the covariance Ψ between the outputs. So

    x̂ = D·(D + Ψ)⁻¹·y.

The first pass takes D from the coefficients whose neighbours in frequency lie above the noise, and
the second from the result of the first. The overlapping blocks are averaged, and those that keep
few coefficients count most (Dabov et al., 2007).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, conv2d, pixel_shuffle, pixel_unshuffle

from .._core.precision import exact_convolutions, full_precision
from .._core.tensors import cosine_basis
from .._imaging.block_spectra import SIDE


class _Pass(NamedTuple):
    side: int  # of a block
    stride: int
    #: The weight of a coefficient's own energy, beside the mean over the 3×3 frequencies around it.
    own_share: float
    #: A block's pixels are weighted by a sine window to this power.
    window_power: int


_FIRST, _SECOND = _Pass(8, 4, 0.1, 0), _Pass(6, 2, 0.45, 1)
# The first pass keeps half of a coefficient whose energy is this multiple of the noise's.
_THRESHOLD = 4.4
# The first result still holds noise, so this share of its energy counts as signal.
_SIGNAL_SHARE = 0.55
# Each pass loses this many pixels on every side, where fewer blocks overlap.
_LOST = 4
#: `filtered` needs this many pixels around those that it returns, and sides divisible by `STRIDE`.
MARGIN, STRIDE = 2 * _LOST, _FIRST.stride


def filtered(outputs: Tensor, unmixing: Tensor, white: Tensor, excess: Tensor | None) -> Tensor:
    """Denoises outputs (n, s, h, w), and drops their `MARGIN`.

    Args:
        outputs: `unmixing` (n, s, p) times the channels, in about unit range.
        unmixing: its rows have length 1, or are 0.
        white: (n, p, h, w), the variances of the channels' white noise.
        excess: (n, p, 15), what correlated noise adds at each sum of two frequencies of 8×8 blocks.
    """
    inner = (..., slice(_LOST, -_LOST), slice(_LOST, -_LOST))
    with full_precision(outputs.device), exact_convolutions():
        noise = _covariances(_FIRST, unmixing, white, excess)
        pilot = _one_pass(_FIRST, outputs, noise, None)
        noise = _covariances(_SECOND, unmixing, white[inner], excess)
        return _one_pass(_SECOND, outputs[inner], noise, pilot)


def _one_pass(settings: _Pass, outputs: Tensor, noise: Tensor, pilot: Tensor | None) -> Tensor:
    side, stride = settings.side, settings.stride
    cosines = cosine_basis(side, outputs)
    basis = torch.kron(cosines, cosines)[1:].view(-1, 1, side, side)  # A block keeps its mean.

    # Strided convolutions of one channel are slow, so each phase of the stride becomes a channel.
    def spectra(images: Tensor) -> Tensor:
        """(n, s, h, w) -> (n, s, frequencies, down, across)."""
        phases = pixel_unshuffle(images.flatten(0, 1)[:, None], stride)
        return conv2d(phases, pixel_unshuffle(basis, stride)).unflatten(0, (-1, count))

    def overlapped(blocks: Tensor, shapes: Tensor) -> Tensor:
        """The sum of the blocks' shapes with these weights, wherever all of them overlap."""
        phases = conv2d(
            blocks.flatten(0, 1), pixel_unshuffle(shapes, stride).flip(2, 3).transpose(0, 1)
        )
        return pixel_shuffle(phases, stride)[:, 0].unflatten(0, (-1, count))

    count, variances = outputs.shape[1], noise.diagonal(0, 1, 2).movedim(-1, 1)
    observed = spectra(outputs)
    energy = (observed if pilot is None else spectra(pilot)).square()
    smoothing = _smoothing(settings, outputs) * (1 if pilot is None else _SIGNAL_SHARE)
    signal = (smoothing.expand(*energy.shape[:2], -1, -1) @ energy.flatten(3)).view_as(energy)
    if pilot is None:
        signal = energy * (signal / (_THRESHOLD * variances) - 0.5).clamp(0, 1)

    removed = observed.addcmul(signal, _solve(noise, signal, observed), value=-1)
    trust = (1 + (signal / (signal + variances)).sum(2, keepdim=True)).reciprocal()
    places = torch.arange(side, dtype=outputs.dtype, device=outputs.device) + 0.5
    window = (math.pi / side * places).sin() ** settings.window_power
    window = window[None, None, :, None] * window
    mean = overlapped(removed * trust, basis * window) / overlapped(trust, window)
    return outputs[..., _LOST:-_LOST, _LOST:-_LOST] - mean


def _solve(noise: Tensor, signal: Tensor, observed: Tensor) -> Tensor:
    """(D + Ψ)⁻¹·y along the second axis, by Gaussian elimination at all places at once."""
    pivot = signal[:, :1] + noise[:, 0, :1]
    if signal.shape[1] == 1:
        return observed / pivot
    column = noise[:, 1:, 0] / pivot
    complement = noise[:, 1:, 1:].addcmul(column[:, :, None], noise[:, :1, 1:], value=-1)
    right = observed[:, 1:].addcmul(column, observed[:, :1], value=-1)
    rest = _solve(complement, signal[:, 1:], right)
    first = observed[:, :1] / pivot
    for factor, found in zip(column.split(1, 1), rest.split(1, 1), strict=True):
        first = first.addcmul(factor, found, value=-1)
    return torch.cat([first, rest], 1)


def _covariances(settings: _Pass, unmixing: Tensor, white: Tensor, excess: Tensor | None) -> Tensor:
    """Ψ = W·diag(v)·Wᵀ, as (n, s, s, 1 or frequencies, down, across), and positive definite."""
    variances = avg_pool2d(white, settings.side, settings.stride)[:, :, None]
    if excess is not None:
        sums = _frequencies(settings.side, white.device).sum(1) * SIDE / settings.side
        variances = variances + excess[..., sums.round().long(), None, None]
    epsilon, count = torch.finfo(white.dtype).eps, unmixing.shape[1]
    eye = torch.eye(count, dtype=white.dtype, device=white.device)[..., None]
    products = unmixing[:, :, None] * unmixing[:, None] * (1 + 16 * count * epsilon * eye)
    noise = (products.flatten(1, 2) @ variances.flatten(2)).unflatten(1, (count, count))
    return (noise + epsilon**2 * eye).unflatten(-1, variances.shape[2:])


def _smoothing(settings: _Pass, like: Tensor) -> Tensor:
    """The matrix that averages each frequency with those around it."""
    frequencies = _frequencies(settings.side, like.device)
    distances = (frequencies[:, None] - frequencies).abs().amax(-1)
    around, own = (distances <= 1).to(like.dtype), (distances == 0).to(like.dtype)
    return (around / around.sum(1, keepdim=True)).lerp(own, settings.own_share)


def _frequencies(side: int, device: torch.device) -> Tensor:
    """(side² − 1, 2): the vertical and horizontal frequency of each coefficient after the mean."""
    index = torch.arange(1, side**2, device=device)
    return torch.stack([index // side, index % side], 1)
