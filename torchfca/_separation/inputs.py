"""Checks the input of `separate`, and chooses the part of it that is fitted."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import checks
from .._core.precision import full_precision
from .._core.sampling import representative_pieces, thinning_stride
from .._core.tensors import at_least_single, seeded_permutation
from .._imaging.resampling import aligned
from ..errors import InputError, ModelMismatchWarning

MIN_SAMPLES = 10
# With fewer channels than this, the order of the axes is not checked.
_MANY_CHANNELS = 5
# Slices count as unrelated below the first correlation, and as mixtures above the second.
_UNLIKE, _ALIKE = 0.1, 0.2
# Another axis is suspected to hold the channels if its slices correlate this many times as
# strongly.
_EPOCHS_FACTOR, _BANDS_FACTOR = 2.0, 1.5
# The slices, rows and columns that are compared.
_SLICES, _ROWS, _COLUMNS = 16, 64, 512
# Fitting curves or blur takes a time that grows as the cube of the channels.
_MAX_FOR_OPTICS = 16
_SAMPLES_FOR_ORDER = 64
# Consecutive differences of independent samples have the correlation −0.5.
_JUMPING = -0.35


def read(z: Any, mask: Any, allows_gaps: bool = False) -> tuple[Tensor, Tensor | None]:
    """The checked mixtures, and a mask in the shape of one channel that excludes any gaps."""
    mixtures, missing = checks.as_masked_tensor(z, "z")
    if allows_gaps:
        missing = mixtures.isnan()
    _check_shape(mixtures.shape)
    counts = None if mask is None else _as_mask(mask, mixtures)
    if missing is not None:
        counts = ~missing.any(0) if counts is None else counts & ~missing.any(0)
    samples = mixtures[0].numel() if counts is None else int(counts.sum())
    least, cause = MIN_SAMPLES, "z has"
    if counts is not None:
        least += len(mixtures)
        cause = "the mask, which is True where a sample counts, leaves"
    if samples < least:
        raise InputError(
            f"{cause} only {samples} samples a channel; unmixing needs at least {least}"
        )
    if counts is None:
        checks.check_finite(mixtures, "z", "fill in such values, or leave them out with a mask")
    else:
        checks.check_finite(mixtures.where(counts, 0), "z", "make the mask False there")
    return mixtures.detach(), counts


def read_batch(z: Any, mask: Any) -> tuple[Tensor, Tensor | None]:
    """The mixtures (B, p, ...) and their masks. `read` checks the values of each problem."""
    mixtures, missing = checks.as_masked_tensor(z, "z")
    if not 3 <= mixtures.ndim <= 5 or not len(mixtures):
        raise InputError(
            "a batch must have shape (B, p, T), (B, p, H, W) or (B, p, C, H, W), not "
            f"{tuple(mixtures.shape)}; stack the problems on the first axis"
        )
    _check_shape(mixtures.shape[1:])
    masks = None if missing is None else ~missing.any(1)
    if mask is not None:
        values = mask.filled(False) if isinstance(mask, np.ma.MaskedArray) else mask
        values = checks.as_float_tensor(values, "mask")
        is_shared = values.shape == mixtures.shape[2:][-2:] or len(values) != len(mixtures)
        each = [values] * len(mixtures) if is_shared else values
        given = torch.stack([_as_mask(one, mixtures[0]) for one in each])
        masks = given if masks is None else masks & given
    return mixtures.detach(), masks


def _check_shape(shape: torch.Size) -> None:
    if not 2 <= len(shape) <= 4:
        raise InputError(
            f"z must have shape (p, T), (p, H, W) or (p, C, H, W), not {tuple(shape)}; stack the p "
            "mixtures on the first axis, or pass batched=True for several problems"
        )
    checks.check_channels(shape, 0)
    if len(shape) == 2:
        checks.check_signal_layout(shape)
    elif shape[-1] <= 4 < min(shape[-3:-1]):
        raise InputError(
            f"z has shape {tuple(shape)}, which looks like channels or colours last; move that "
            "axis before the height and the width"
        )


def _as_mask(mask: Any, mixtures: Tensor) -> Tensor:
    if isinstance(mask, np.ma.MaskedArray):
        mask = mask.filled(False)
    values = checks.as_float_tensor(mask, "mask").to(mixtures.device)
    if not ((values == 0) | (values == 1)).all():
        raise InputError("mask must hold only True and False; compare it first, as in mask > 0")
    if values.shape == mixtures.shape:  # a sample counts only if it does in every channel
        return values.bool().all(0)
    if values.shape not in (mixtures.shape[1:], mixtures.shape[1:][-2:]):
        raise InputError(
            f"mask has shape {tuple(values.shape)}, but a channel has {tuple(mixtures.shape[1:])}; "
            "give one value for each sample or pixel"
        )
    return values.bool().expand(mixtures.shape[1:])


def can_have_optics(mixtures: Tensor) -> bool:
    return not mixtures.is_complex() and len(mixtures) <= _MAX_FOR_OPTICS


def check_optics(
    mixtures: Tensor, n_components: int | float | None, curves: bool, blur: bool
) -> None:
    if (curves or blur) and not can_have_optics(mixtures):
        raise InputError(
            f"curves and blur take up to {_MAX_FOR_OPTICS} real channels, not {len(mixtures)} of "
            f"{mixtures.dtype}; leave them out"
        )
    if blur and (mixtures.ndim < 3 or 1 in mixtures.shape[-2:]):
        raise InputError("blur is for images; for sound with echoes, use separate_sound")
    if blur and n_components not in (None, len(mixtures)):
        raise InputError("blur gives each channel a source of its own; leave out the components")


def check_layout(mixtures: Tensor, mask: Tensor | None) -> None:
    """Warns if the slices along another axis look more like mixtures than those along the first."""
    if mixtures.ndim != 3 or len(mixtures) < _MANY_CHANNELS or min(mixtures.shape[1:]) < 2:
        return
    with full_precision(mixtures.device):
        cube = at_least_single(mixtures.real if mask is None else mixtures.real.where(mask, 0))
        first, second, third = (_similarity(cube, axis) for axis in range(3))
    count, height, width = mixtures.shape
    is_suspect = count > min(height, width) and first < _UNLIKE
    if height < width and (is_suspect or second > max(_ALIKE, _EPOCHS_FACTOR * first)):
        guess = "(epochs, channels, times); join the epochs with z.swapaxes(0, 1).reshape"
        guess += f"({height}, -1), or see torchfca.mne"
    elif width < height and (is_suspect or third > max(_ALIKE, _BANDS_FACTOR * first)):
        guess = "a cube with its bands last; move that axis to the front"
    else:
        return
    message = f"z is read as {count} images of {height}×{width}, but it looks like {guess}"
    checks.warn(ModelMismatchWarning(message))


def _similarity(cube: Tensor, axis: int) -> float:
    """The typical correlation between the detail of some slices, spread along an axis."""
    slices = cube.movedim(axis, 0)
    slices = slices[:: max(len(slices) // _SLICES, 1)]
    # Differences run along the longer side, since the shorter one may be the true channels.
    slices = slices.mT if axis == 0 and slices.shape[2] < slices.shape[1] else slices
    detail = slices[:, :: thinning_stride(slices.shape[1], _ROWS), :_COLUMNS].diff().flatten(1)
    rows, columns = torch.triu_indices(len(detail), len(detail), 1, device=cube.device)
    return float(detail.corrcoef()[rows, columns].nan_to_num().square().mean().sqrt())


def overlap(motion: Tensor, mask: Tensor | None, size: torch.Size) -> Tensor:
    """The mask of the pixels that are valid in every image after registration."""
    counts = motion.new_ones(size) if mask is None else mask.to(motion.dtype)
    holes = counts.masked_fill(counts == 0, torch.nan).expand(len(motion), *counts.shape)
    shared = aligned(holes, motion, outside=torch.nan).isfinite().all(0)
    if shared.sum() < MIN_SAMPLES + len(motion):
        raise InputError("the images hardly overlap once aligned; check that they show one scene")
    return shared


def unsorted(mixtures: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Shuffles the samples of signals if they were sorted by a channel.

    Sorting makes that channel look like a smooth source, which misleads any method that reads the
    order.
    """
    if mixtures.ndim != 2 or mixtures.is_complex():
        return mixtures, mask
    if not _are_sorted(mixtures if mask is None else mixtures[:, mask]):
        return mixtures, mask
    order = seeded_permutation(mixtures.shape[1], 0).to(mixtures.device)
    return mixtures[:, order], None if mask is None else mask[order]


def _are_sorted(channels: Tensor) -> bool:
    """Whether a channel is monotonic, while the others jump as independent samples do."""
    # A thinned copy rules out nearly all data quickly.
    thinned = channels[:, :: thinning_stride(channels.shape[1], _SAMPLES_FOR_ORDER)]
    if not _is_monotonic(thinned.diff()).any():
        return False
    steps = channels.diff()
    is_monotonic = _is_monotonic(steps)
    others = steps[~is_monotonic].double()
    correlations = (others[:, 1:] * others[:, :-1]).sum(1) / others.square().sum(1)
    return bool(is_monotonic.any() and correlations.nanmean() < _JUMPING)


def _is_monotonic(steps: Tensor) -> Tensor:
    return ((steps >= 0).all(1) | (steps <= 0).all(1)) & steps.any(1)


def pieces_to_fit(mixtures: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The pieces (p, pieces, colours, H, W) to fit, and their mask or None."""
    if mask is None or mask.all():
        return representative_pieces(mixtures), None
    mask = mask.expand(mixtures.shape[1:])
    # The valid segments of a signal are concatenated.
    if mixtures.ndim == 2 or 1 in mixtures.shape[-2:]:
        return representative_pieces(mixtures[:, mask]), None
    rows, columns = (mask.reshape(-1, *mask.shape[-2:]).any(0).any(k).nonzero() for k in (1, 0))
    box: Any = (..., slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1))
    mixtures, mask = mixtures[box], mask[box]
    if mask.all():
        return representative_pieces(mixtures), None
    means = mixtures[:, mask].mean(1).view(-1, *[1] * mask.ndim)
    mask_channel = mask[None].to(mixtures.dtype) * (1 + 1j if mixtures.is_complex() else 1)
    pieces = representative_pieces(torch.cat([mixtures.where(mask, means), mask_channel]))
    return pieces[:-1], pieces[-1].bool()
