"""A loss for outputs whose true sources are known."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from .._core.checks import check_choice, check_count
from .._core.linalg import greedy_pairing
from .._core.precision import full_precision
from .._core.stft import OVERLAP, spectrogram
from .._core.tensors import diagonal, identity, in_double, squared
from .._tiles.white_samples import centered_samples
from ..errors import InputError
from ._batches import check_batch, in_working_precision
from ._losses import REDUCTIONS
from ._masks import checked_mask

# This ridge keeps the regression finite on sources that are constant or identical.
_RIDGE = 1e-9
_TINY = 1e-30


class UnmixingLoss(nn.Module):
    r"""How far the outputs are from known sources, as the logarithm of the unmixing error.

    Each output is regressed on the sources, as y ≈ G·s with s of variance 1. The fraction of
    source j in output i is ``Fᵢⱼ = |Gᵢⱼ|² / Σₖ |Gᵢₖ|²``. Each output i is paired with a source
    π(i), from the largest fraction down, and then

    .. math:: \text{loss} = \log\Bigl(\text{floor} + \sqrt{\sum_i (1 - F_{i,\pi(i)})}\Bigr) .

    The root is `unmixing_error`. It ignores order, sign, scale and mean, and the outputs' noise.
    G is complex if the outputs or the sources are.

    Args:
        floor: an error well below this counts as none.
        reduction: "mean", "sum" or "none", over the batch.
        n_fft: for the outputs of `ConvolutiveFCA`, whose leaks are delayed and filtered. G is then
            fitted at each frequency of an STFT with this window, and ``|Gᵢⱼ|²`` becomes the energy
            of source j in output i, summed over the frequencies. A window of about a quarter of a
            second suits a room.

    Shape:
        - Outputs and sources: ``(B, p, T)``, ``(B, p, H, W)`` or ``(B, p, D, H, W)``.
        - Loss: a scalar, or ``(B,)`` with ``reduction="none"``.

    >>> sources = torch.randn(8, 2, 1000)
    >>> UnmixingLoss(floor=0.01)(-3 * sources.flip(1), sources).exp().round(decimals=3)
    tensor(0.0100)
    """

    n_fft: int | None = None  # Pickles of earlier releases do not hold it.

    def __init__(
        self, *, floor: float = 0.003, reduction: str = "mean", n_fft: int | None = None
    ) -> None:
        super().__init__()
        check_choice(reduction, REDUCTIONS, "reduction")
        if not floor > 0:
            raise InputError(f"floor must be positive, not {floor}")
        if n_fft is not None:
            check_count(n_fft, "n_fft", least=OVERLAP)
        self.floor = floor
        self.reduction = reduction
        self.n_fft = n_fft

    def forward(self, y: Tensor, sources: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The loss, over the entries where a `mask` ``(B, T)`` or ``(B, H, W)`` is True."""
        losses = (self.errors(y, sources, mask=mask) + self.floor).log()
        return REDUCTIONS[self.reduction](losses)

    def errors(self, y: Tensor, sources: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """(B,): each sample's error, in at least single precision."""
        if y.shape != sources.shape or y.ndim < 3:
            raise InputError(
                f"the outputs have shape {tuple(y.shape)} and the sources {tuple(sources.shape)}; "
                "give both as (B, p, T) or (B, p, H, W), with a source for each output"
            )
        for batch in (y, sources):
            check_batch(batch, y.shape[1])
        if self.n_fft is not None:
            _check_sound(y, sources, self.n_fft)
        valid = None if mask is None else checked_mask(mask, y).flatten(2)
        with full_precision(y.device):
            outputs = in_working_precision(y).flatten(2)
            if sources.is_complex():
                outputs = outputs.to(outputs.dtype.to_complex())
            truth = sources.to(outputs.dtype).flatten(2)
            pair = [centered_samples(x, valid)[0] for x in (outputs, truth)]
            if self.n_fft is None:
                energy = _explained_energy(*pair) + _TINY
            else:
                spectra = (spectrogram(x, self.n_fft) for x in pair)
                energy = _explained_energy(*spectra).sum(1) + _TINY
            fractions = energy / energy.sum(-1, keepdim=True)
            leaked = (fractions * ~greedy_pairing(fractions.detach())).sum((1, 2))
            return (leaked + _TINY).sqrt().to(outputs.real.dtype)

    def extra_repr(self) -> str:
        window = "" if self.n_fft is None else f", n_fft={self.n_fft}"
        return f"floor={self.floor}, reduction={self.reduction!r}{window}"


def _check_sound(y: Tensor, sources: Tensor, n_fft: int) -> None:
    if y.ndim != 3 or y.is_complex() or sources.is_complex():
        raise InputError("n_fft is for real sound of shape (B, s, T); leave it out for other data")
    # With no more independent frames than sources, a regression explains any output.
    if y.shape[2] <= y.shape[1] * n_fft:
        raise InputError(
            f"{y.shape[2]} samples are too few for {y.shape[1]} sources with n_fft={n_fft}; "
            "lower n_fft, or give longer clips"
        )


def _explained_energy(outputs: Tensor, sources: Tensor) -> Tensor:
    """Centred (..., p, n) twice -> |G|² (..., p, p), by least squares on sources of length 1."""
    covariance = in_double(sources @ sources.mH)
    scales = (diagonal(covariance).real.unsqueeze(-2) + _TINY).rsqrt()
    correlation = covariance * scales * scales.mT + _RIDGE * identity(covariance)
    crossed = in_double(outputs @ sources.mH) * scales
    return squared(torch.linalg.solve_ex(correlation, crossed.mH).result.mT)
