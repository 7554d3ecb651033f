"""Turns what a method returns into its unmixing error and the SNR of its pictures."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite
from .._core.linalg import best_matches
from .._core.tensors import identity, mix
from .._fca.metrics import unmixing_error
from ..errors import InputError
from ._methods import Denoised
from ._pairs import Pair

# A squared correlation stays this far from 0 and 1, which bounds the SNR at ±120 dB.
_MIN_SHARE = 1e-12
# Noise with less than this share of the mixtures' energy is rounding error.
_NO_NOISE = 1e-12


class Score(NamedTuple):
    error: float
    snr: float | None  # It is None if the pair does not tell its sources.
    outputs: Tensor  # They are in the order, and have the signs, of the true sources.


def score_mixing(pair: Pair, mixtures: Tensor, estimate: Tensor | Denoised) -> Score:
    """Scores a built-in method."""
    mixing = (estimate.mixing if isinstance(estimate, Denoised) else estimate).detach().cpu()
    error = float(unmixing_error(pair.mixing, mixing))
    if isinstance(estimate, Denoised):
        return _with_snr(error, estimate.sources.cpu(), pair.sources)
    return _with_snr(error, mix(torch.linalg.pinv(mixing.double()), mixtures), pair.sources)


def score_output(pair: Pair, mixtures: Tensor, returned: Any) -> Score:
    """Scores a user's method, which has returned an unmixing matrix or the sources."""
    count = len(mixtures)
    output = as_float_tensor(getattr(returned, "sources", returned), "its result").detach().cpu()
    if output.shape not in ((count, count), mixtures.shape) or output.is_complex():
        raise InputError(
            f"it returned {output.dtype} of shape {tuple(output.shape)}; return a real unmixing "
            f"{(count, count)} or sources {tuple(mixtures.shape)}"
        )
    check_finite(output, "its result", "return finite values")
    output = output.double()
    if output.ndim == 2:
        outputs, gains = mix(output, mixtures), output @ pair.mixing
    else:
        outputs, gains = output, _fitted_gains(output, mixtures, pair)
    inverse, info = torch.linalg.inv_ex(gains)
    if info or not inverse.isfinite().all():
        raise InputError("its outputs are constant or copies of each other")
    return _with_snr(float(unmixing_error(identity(gains), inverse)), outputs, pair.sources)


def _fitted_gains(outputs: Tensor, mixtures: Tensor, pair: Pair) -> Tensor:
    """The G in the least-squares fit Y ≈ G·X + B·N, with X the sources and N the recorded noise.

    For outputs W·Z this is exactly W·A, up to a factor. For perfectly denoised ones it is the
    identity, which a fit by Z alone would miss.
    """
    y, z = _centered_rows(outputs), _centered_rows(mixtures)
    x = torch.linalg.solve(pair.mixing, z) if pair.sources is None else _centered_rows(pair.sources)
    light = pair.mixing @ x
    light = light * (light * z).sum() / light.square().sum()
    regressors = torch.cat([light, z - light])
    inverse = torch.linalg.pinv(regressors @ regressors.T, rtol=_NO_NOISE, hermitian=True)
    return (y @ regressors.T @ inverse)[:, : len(z)] @ pair.mixing


def _with_snr(error: float, outputs: Tensor, sources: Tensor | None) -> Score:
    """The SNR is the mean of 10·log₁₀(r²/(1 − r²)), with r a source's correlation with its output.

    So it allows for order, sign, scale and mean.
    """
    if sources is None:
        return Score(error, None, outputs)
    true, found = (x / x.norm(dim=1, keepdim=True) for x in map(_centered_rows, (sources, outputs)))
    correlations = (true @ found.T).nan_to_num(0.0)
    order = best_matches(correlations.square())
    matched = correlations[:, order].diagonal()
    shares = matched.square().clamp(_MIN_SHARE, 1 - _MIN_SHARE)
    snr = 10 * (shares / (1 - shares)).log10().mean()
    signs = matched.sign().view(-1, *[1] * (outputs.ndim - 1))
    return Score(error, float(snr), signs * outputs[order])


def _centered_rows(images: Tensor) -> Tensor:
    rows = images.double().flatten(1)
    return rows - rows.mean(1, keepdim=True)
