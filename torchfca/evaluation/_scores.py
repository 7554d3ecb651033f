"""Turns what a method returns into its unmixing error, and the SNR and PSNR of its pictures."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite
from .._core.linalg import best_matches
from .._core.tensors import identity, mix
from .._fca.metrics import unmixing_error
from ..errors import InputError
from ._methods import Separated
from ._pairs import Pair

# A squared correlation stays this far from 0 and 1, which bounds the SNR at ±120 dB.
_MIN_SHARE = 1e-12
# Noise with less than this share of the mixtures' energy is rounding error.
_NO_NOISE = 1e-12


class Score(NamedTuple):
    error: float
    snr: float | None  # It is None if the pair does not tell its sources.
    psnr: float | None  # It is also None if the method returned a matrix.
    outputs: Tensor  # They are in the order, and have the signs, of the true sources.


def score_mixing(pair: Pair, mixtures: Tensor, estimate: Tensor | Separated) -> Score:
    """Scores a built-in method."""
    mixing = (estimate.mixing if isinstance(estimate, Separated) else estimate).detach().cpu()
    error = float(unmixing_error(pair.mixing, mixing))
    if isinstance(estimate, Separated):
        return _with_snr(error, estimate.sources, pair.sources, has_psnr=True)
    outputs = mix(torch.linalg.pinv(mixing.double()).to(mixtures.device), mixtures)
    return _with_snr(error, outputs, pair.sources, has_psnr=False)


def score_output(pair: Pair, mixtures: Tensor, returned: Any) -> Score:
    """Scores a user's method, which has returned an unmixing matrix or the sources."""
    count = len(mixtures)
    output = as_float_tensor(getattr(returned, "sources", returned), "its result").detach()
    if output.shape not in ((count, count), mixtures.shape) or output.is_complex():
        raise InputError(
            f"it returned {output.dtype} of shape {tuple(output.shape)}; return a real unmixing "
            f"{(count, count)} or sources {tuple(mixtures.shape)}"
        )
    check_finite(output, "its result", "return finite values")
    output = output.to(mixtures)
    if output.ndim == 2:
        outputs, gains = mix(output, mixtures), output.cpu() @ pair.mixing
    else:
        outputs, gains = output, _fitted_gains(output, mixtures, pair)
    inverse, info = torch.linalg.inv_ex(gains)
    if info or not inverse.isfinite().all():
        raise InputError("its outputs are constant or copies of each other")
    error = float(unmixing_error(identity(gains), inverse))
    return _with_snr(error, outputs, pair.sources, has_psnr=output.ndim > 2)


def _fitted_gains(outputs: Tensor, mixtures: Tensor, pair: Pair) -> Tensor:
    """The G in the least-squares fit Y ≈ G·X + B·N, with X the sources and N the recorded noise.

    For outputs W·Z this is exactly W·A, up to a factor. For perfectly denoised ones it is the
    identity, which a fit by Z alone would miss.
    """
    y, z = _centered_rows(outputs), _centered_rows(mixtures)
    mixing = pair.mixing.to(z)
    light = z if pair.sources is None else mixing @ _centered_rows(pair.sources.to(z))
    light = light * (light * z).sum() / light.square().sum()
    regressors = torch.cat([light, z - light])
    inverse = torch.linalg.pinv((regressors @ regressors.T).cpu(), rtol=_NO_NOISE, hermitian=True)
    return ((y @ regressors.T).cpu() @ inverse)[:, : len(z)] @ pair.mixing


def _with_snr(error: float, outputs: Tensor, sources: Tensor | None, has_psnr: bool) -> Score:
    """The SNR is the mean of 10·log₁₀(r²/(1 − r²)), with r a source's correlation with its output.

    So it allows for order, sign, scale and mean. The PSNR allows for nothing: it is the mean of
    10·log₁₀(range² / mean squared error), between source k and output k.
    """
    if sources is None:
        return Score(error, None, None, outputs)
    true, found = sources.to(outputs.device).flatten(1), outputs.double().flatten(1)
    correlations = torch.cat([true, found]).corrcoef()[: len(true), len(true) :].cpu().nan_to_num()
    order = best_matches(correlations.square())
    matched = correlations[:, order].diagonal()
    shares = matched.square().clamp(_MIN_SHARE, 1 - _MIN_SHARE)
    snr, psnr = 10 * (shares / (1 - shares)).log10().mean(), None
    if has_psnr:
        relative = (found - true).square().mean(1) / (true.amax(1) - true.amin(1)).square()
        psnr = float(-10 * relative.clamp(_MIN_SHARE, 1 / _MIN_SHARE).log10().mean())
    signs = matched.sign().view(-1, *[1] * (outputs.ndim - 1))
    return Score(error, float(snr), psnr, outputs[order].mul_(signs.to(outputs)))


def _centered_rows(images: Tensor) -> Tensor:
    rows = images.double().flatten(1)
    return rows - rows.mean(1, keepdim=True)
