"""Estimates the variance of each channel's white noise, as a linear function of its brightness.

Where an output is quiet, its highest frequencies hold only noise, and so does their covariance with
every other output. With Ψ = W·diag(v)·Wᵀ, each such measurement is a linear equation in the
channels' variances v. A source's own texture raises a variance but no covariance. So a variance is
lowered, and counts less, as far as its spectrum is not white or its distribution not Gaussian; and
there is no noise if the covariances that it must cause are missing.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.linalg import cholesky_whitening
from .._core.tensors import diagonal, identity, mix
from .._imaging.block_spectra import frequencies

# The blocks are split into this many groups by brightness, each of at least this many blocks.
_GROUPS, _MIN_GROUP = 4, 40
_QUIET_SHARE = 0.2
# The noise is measured from this frequency on, and the texture in the band below it.
_HIGH, _MIDDLE = 10, 6
_HIGH_COUNT, _MIDDLE_COUNT = 15, 28  # the coefficients in those bands
# About this share of the texture's energy in the middle band reaches the high one.
_TEXTURE_LEAK = 0.5
# Noise is taken to hold (high energy / middle energy) to this power of the high band's energy.
_WHITENESS_POWER = 2
# A covariance may also hold this share of the busier source, which JPEG or the mixing has leaked.
_LEAKAGE = 0.2
# A ratio of the moments of n Gaussian values has about this standard deviation times 1/√n.
_CHANCE = 1.7
# The prior has this weight, as a number of equations that each have an error of 100%.
_PRIOR = 0.5
# The covariances that noise must cause have to lie this many standard deviations above chance. In a
# small image, this fraction of what pure noise would reach is enough.
_SIGNIFICANT, _IN_A_SMALL_IMAGE = 7.0, 0.3
# They are not looked for if pure noise would give the outputs a lower correlation than this.
_SHARED = 0.4
# A sensor's black level may lie this fraction of the range above the darkest value.
_BLACK_LEVEL = 0.05
# Squared amplitudes below this, in units of the channel's range, count as 0.
_TINY = 1e-20
_ROUNDS_OF_SOLVER = 3


def sensor_variances(spectra: Tensor, light: Tensor, is_usable: Tensor, rows: Tensor) -> Tensor:
    """Each channel's noise variance (B, C, p, 2), at its darkest and at its brightest.

    Args:
        spectra: (B, C, p, n, 64), of blocks in units of each channel's range.
        light: (B, p, n), the blocks' brightness from 0 to 1.
        is_usable: (B, n), False for a block that is clipped or blank.
        rows: (B, r, p), the unmixing. It may also have rows that hold no source.
    """
    rows = torch.nn.functional.normalize(rows.double(), dim=2, eps=_TINY)
    count, channels = rows.shape[1:]
    outputs = mix(rows[:, None].to(spectra.dtype).expand(-1, spectra.shape[1], -1, -1), spectra)
    frequency = frequencies(spectra.device)
    order = frequency.argsort(stable=True)
    high = outputs[..., order[-_HIGH_COUNT:]].double().transpose(2, 3)  # (B, C, n, r, 15)
    bands = torch.stack([frequency > 0, frequency >= _MIDDLE, frequency >= _HIGH], 1).byte()
    activity, middle = (outputs.square() @ -bands.to(spectra.dtype).diff()).double().unbind(-1)
    covariances = (high[..., None, :] * high[..., None, :, :]).mean(-1).transpose(2, 3)
    energies = covariances.diagonal(0, 2, 4)[:, :, None].expand_as(covariances)
    fourth = high.square().square().mean(-1).mT
    of_blocks = light.double().mT[:, None, None].expand(*middle.shape, -1)
    measures = torch.cat([covariances, energies, of_blocks, torch.stack([middle, fourth], -1)], -1)
    means, blocks = quiet_means(
        measures, activity, (rows.square() @ light.double())[:, None], is_usable
    )

    # Each of these is (B, C, r, groups, ...), for the blocks in which output r is quiet.
    covariances, energies, light, middle, fourth = means.split([count, count, channels, 1, 1], -1)
    is_variance = torch.eye(count, dtype=torch.bool, device=rows.device)[:, None]
    own, middle = (energies * is_variance).sum(-1, keepdim=True), middle / _MIDDLE_COUNT
    samples = (_HIGH_COUNT * blocks).clamp(min=1)
    # Both ratios vary by about this much by chance, which must not lower the level of true noise.
    tolerance = 1 + _CHANCE * samples.rsqrt()
    whiteness = (tolerance * own / (middle + _TINY)).clamp(_TINY, 1)
    gaussianity = (tolerance * 3 * own.square() / (fourth + _TINY**2)).clamp(max=1)
    measured = (whiteness**_WHITENESS_POWER * gaussianity * covariances).where(
        is_variance, covariances
    )
    bias = (_TEXTURE_LEAK * (middle - own).relu()).where(is_variance, _LEAKAGE * (energies - own))
    errors = (1 + is_variance) * energies * own / samples + bias.square() + _TINY**2
    products = (rows[:, :, None] * rows[:, None])[:, None, :, None]
    light = light[..., None, :]
    design = torch.cat([products * (1 - light), products * light], -1)

    variances = _solve(
        design.flatten(2, 4), measured.flatten(2), (blocks.sign() / errors).flatten(2)
    )
    expected = (design * variances[:, :, None, None, None]).sum(-1)
    weights = _HIGH_COUNT * blocks * ~is_variance / (energies * own + _TINY**2)
    trusted = variances * _evidence(covariances, expected, weights, rows, blocks)[..., None]
    return trusted.unflatten(-1, (2, -1)).mT.to(spectra.dtype)


def quiet_means(
    measures: Tensor, activity: Tensor, light: Tensor, is_usable: Tensor
) -> tuple[Tensor, Tensor]:
    """The means of (B, C, r, n, m) over the quietest blocks at each level of brightness.

    Also returns how many usable blocks (B, C, r, groups, 1) each mean has.
    """
    total = activity.shape[-1]
    groups = min(total // _MIN_GROUP + 1, _GROUPS)
    size = total // groups
    by_light = (
        light.detach().argsort(stable=True)[..., : groups * size].expand(*activity.shape[:3], -1)
    )
    activity = activity.detach().masked_fill(~is_usable[:, None, None], torch.inf)
    in_groups = activity.gather(-1, by_light).unflatten(-1, (groups, size))
    least, places = in_groups.topk(max(int(_QUIET_SHARE * size), 1), largest=False)
    chosen = by_light.unflatten(-1, (groups, size)).gather(-1, places).flatten(-2)
    values = measures.take_along_dim(chosen[..., None], 3).unflatten(3, (groups, -1))
    counts = least.isfinite()[..., None]
    blocks = counts.sum(-2, dtype=measures.dtype)
    return (values * counts).sum(-2) / blocks.clamp(min=1), blocks


def _solve(design: Tensor, measured: Tensor, weights: Tensor) -> Tensor:
    """Weighted least squares with bounds near 0, and a weak prior that the variances are equal."""
    weighted = design.mT * weights[..., None, :]
    normal, right = weighted @ design, weighted @ measured[..., None]
    eye, largest = identity(normal), measured.amax(-1)[..., None, None].relu() + _TINY
    normal = normal + _PRIOR * (eye - (1 - 1e-9) / len(eye)) / largest.square()
    is_free = torch.ones_like(right, dtype=torch.bool)
    for _ in range(_ROUNDS_OF_SOLVER):
        reduced = normal.where(is_free & is_free.mT, eye * normal)
        whitening = cholesky_whitening(reduced, 1e-12 * diagonal(normal)[..., None])[0]
        dark, bright = (whitening.mT @ (whitening @ (right * is_free))).chunk(2, -2)
        least = -_BLACK_LEVEL * bright.relu()
        is_free = is_free & torch.cat([dark >= least, bright >= 0], -2)
    return torch.cat([dark.maximum(least), bright.relu()], -2)[..., 0]


def _evidence(
    found: Tensor, expected: Tensor, precisions: Tensor, rows: Tensor, blocks: Tensor
) -> Tensor:
    """(B, C): from 0 to 1, as the `found` covariances follow the `expected` ones beyond chance."""
    length = ((precisions * expected.square()).sum((2, 3, 4)) + _TINY).sqrt()
    score = (precisions * found * expected).sum((2, 3, 4)) / length
    correlations = rows @ rows.mT
    shared = (correlations * (1 - identity(correlations))).abs().amax((1, 2))[:, None].detach()
    of_pure_noise = shared * (_HIGH_COUNT * blocks.sum((2, 3, 4))).sqrt()
    needed = (_IN_A_SMALL_IMAGE * of_pure_noise).clamp(_TINY, _SIGNIFICANT)
    return (4 * score / needed - 3).clamp(0, 1).masked_fill(shared < _SHARED, 1)
