"""`--denoise`: where it applies, the noise level for the report, and the advice to use it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from .._denoising.batches import as_pictures, denoised_sources
from .._denoising.denoise import measure_noise
from .._imaging.block_spectra import SIDE
from .._io.mixtures import Mixtures
from .._io.report import Report
from ..errors import InputError

# Noise is visible from this share of a source's range on, which is 2.5 grey levels of 255.
_VISIBLE_NOISE = 0.01
# An output whose neighbouring pixels correlate less than this may be a source that is white itself.
_MIN_CORRELATION = 0.1
# With more channels, measuring the noise takes too long for mere advice.
_MAX_CHANNELS_FOR_ADVICE = 16
_REASONS = {
    "--align": "resampling smooths the noise, which then looks like texture",
    "--blur": "undoing a blur shapes the noise, which then looks like texture",
    "--two-sided": "a page is cleaned without unmixing, so its noise is not amplified",
    "--without": "that keeps the channels' own noise, which is not amplified",
}


def refuse_options(given: Mapping[str, object]) -> None:
    """Refuses the options that `--denoise` cannot be combined with. Each maps to its value."""
    for flag, value in given.items():
        if value:
            raise InputError(
                f"--denoise cannot be combined with {flag}, since {_REASONS[flag]}; leave one out"
            )


def refuse_files(mixtures: Mixtures) -> None:
    if (obstacle := _obstacle(mixtures)) is not None:
        raise InputError(f"--denoise {obstacle}; leave it out")


def _obstacle(mixtures: Mixtures) -> str | None:
    path = mixtures.paths[0]
    if mixtures.kind in ("sound", "tables"):
        return f"is for images and stacks, but {path} holds {mixtures.kind}"
    whole = mixtures.load()
    if whole.ndim < 3 or whole.is_complex():
        return f"is for images and stacks, but {path} holds signals or complex values"
    if min(whole.shape[-2:]) < SIDE:
        return f"needs images of at least {SIDE}×{SIDE} pixels"
    if not all(torch.stack(channel.aminmax()).isfinite().all() for channel in whole):
        return "needs every pixel, but some are missing"
    return None


def with_noise(
    report: Report, mixtures: Mixtures, removes_noise: bool, device: torch.device | None = None
) -> Report:
    """Measures the noise of images for the report, and removes it or says if that would help.

    With `removes_noise`, the options and the files must have passed the two refusals above.
    """
    if not (removes_noise or _can_advise(report, mixtures)):
        return report
    pictures = as_pictures(mixtures.corrected[None], mixtures.colours).to(device)
    mixing, unmixing = (matrix.to(device) for matrix in report.matrices())
    noise = measure_noise(pictures, mixing[None].double())
    levels = noise.levels(pictures)[0]
    if removes_noise:
        sources = denoised_sources(pictures, unmixing[None].double(), noise, shows_progress=True)
        mixtures.denoised = sources.view(-1, *mixtures.corrected.shape[1:]).cpu()
    else:
        _advise(mixtures, unmixing.cpu(), levels.cpu())
    return replace(report, noise=levels.tolist(), denoised=removes_noise)


def _can_advise(report: Report, mixtures: Mixtures) -> bool:
    has_few_channels = len(report.mixing) <= _MAX_CHANNELS_FOR_ADVICE
    is_resampled = report.motion is not None or report.blur is not None
    return has_few_channels and not is_resampled and _obstacle(mixtures) is None


def _advise(mixtures: Mixtures, unmixing: Tensor, levels: Tensor) -> None:
    preview = mixtures.linear_preview(unmixing).double()
    sources, differences = preview.flatten(1), preview.diff().flatten(1)
    amplified = (unmixing * levels).norm(dim=1)
    has_picture = 1 - differences.square().mean(1) / (2 * sources.var(1)) > _MIN_CORRELATION
    shares = (amplified / (sources.amax(1) - sources.amin(1))).where(has_picture, 0)
    if shares.max() > _VISIBLE_NOISE:
        mixtures.notes.append(
            f"the noise in source_{int(shares.argmax()) + 1} is about {255 * shares.max():.0f} of "
            "255 grey levels; --denoise would remove much of it"
        )
