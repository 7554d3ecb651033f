"""Masks for padded batches: their checks, and which embedded entries they leave valid."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..embeddings import Embedding, Patches
from ..errors import InputError
from ._batches import embedded_stacks


def checked_mask(mask: Tensor, x: Tensor) -> Tensor:
    """Checks a mask (B, T), (B, H, W) or (B, D, H, W), and shapes it like one channel of x."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        given = mask.dtype if isinstance(mask, Tensor) else type(mask).__name__
        raise InputError(f"mask must be a tensor of bools, not {given}; compare it, as in mask > 0")
    whole, of_a_plane = mask_shapes(x)
    if mask.shape not in (whole, of_a_plane):
        raise InputError(
            f"mask has shape {tuple(mask.shape)}, but this batch needs {of_a_plane}; give one "
            "value for each sample or pixel, with no axis of channels"
        )
    if mask.device != x.device:
        raise InputError(f"mask is on {mask.device}, but x on {x.device}; move it there")
    return (mask if mask.shape == whole else mask[:, None].expand(whole))[:, None]


def mask_shapes(x: Tensor) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of a mask with a value for each entry, and of one that all planes share."""
    return (x.shape[0], *x.shape[2:]), (x.shape[0], *x.shape[2:][-2:])


def first_valid(valid: Tensor, axis: int = -1) -> Tensor:
    """Each sample's first valid index along an axis, as (B, 1, ...); 0 if it has none."""
    has_sample = valid.movedim(axis, 1).unsqueeze(-1).flatten(2).any(2)
    return has_sample.byte().argmax(1).view(-1, *[1] * (valid.ndim - 1))


def rolled(x: Tensor, starts: Tensor, axis: int = -1) -> Tensor:
    """Rolls each sample along an axis, so that the entry at its start (B, 1, ...) comes first."""
    length = x.shape[axis]
    order = (torch.arange(length, device=x.device) + starts) % length
    return x.gather(axis, order.movedim(-1, axis).expand_as(x))


def padding_at_the_end(x: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Rolls each sample and its mask, so that the valid part starts at 0 in time or in space."""
    for axis in range(max(x.ndim - 2, 2), x.ndim):
        starts = first_valid(valid, axis)
        x, valid = rolled(x, starts, axis), rolled(valid, starts, axis)
    return x, valid


def fill_small_holes(
    x: Tensor, valid: Tensor | None, embedding: Embedding | None
) -> tuple[Tensor, Tensor | None]:
    """For patches, fills each hole of up to two samples across with its valid neighbours' mean.

    A few scattered holes would leave no whole patch matrix. All channels are filled with the same
    weights, which keeps the mixing. x must be 0 where it is not valid.
    """
    if valid is None or x.ndim == 2 or not isinstance(embedding, Patches):
        return x, valid
    axes = min(x.ndim - 2, 2)
    ones = valid.to(x.real.dtype)
    # The morphological closing of the mask leaves padding and larger holes as they are.
    dilated = _neighbourhood_sums(pad(ones, (2, 2) * axes), axes) > 0
    closed = _neighbourhood_sums(dilated.to(ones.dtype), axes) == 3**axes
    totals, counts = (_neighbourhood_sums(pad(each, (1, 1) * axes), axes) for each in (x, ones))
    return (totals / counts.clamp(min=1)).where(closed & ~valid, x), closed


def _neighbourhood_sums(x: Tensor, axes: int) -> Tensor:
    """The sums over three neighbours along each of the last axes, which become shorter by 2."""
    for axis in range(-axes, 0):
        first, second, third = (x.narrow(axis, start, x.shape[axis] - 2) for start in range(3))
        x = first + second + third
    return x


def valid_entries(valid: Tensor, embedding: Embedding | None) -> Tensor:
    """The entries (B, 1, ...) of the embedded batch that depend on valid samples alone.

    They are found by sending NaN through the embedding. A matrix in a stack counts only as a whole.
    A sample that would keep nothing, such as a very short one, keeps every entry that a valid
    sample reaches.
    """
    if embedding is None:
        return valid
    clean, touched = _clean_and_touched_entries(valid, embedding)
    keeps_some = (clean & touched).flatten(1).any(1).view(-1, *[1] * (clean.ndim - 1))
    return clean.where(keeps_some, touched)


def _clean_and_touched_entries(valid: Tensor, embedding: Embedding) -> tuple[Tensor, Tensor]:
    """The embedded entries that no masked sample reaches, and those that a valid one reaches."""
    marked = torch.cat([~valid, valid], 1)
    markers = torch.zeros_like(marked, dtype=torch.float32).masked_fill(marked, torch.nan)
    embedded, is_stack = embedded_stacks(markers, embedding)
    reached = embedded.isnan()
    if is_stack:
        reached = reached.flatten(-2).any(-1)[..., None, None].expand_as(reached)
    return ~reached[:, :1], reached[:, 1:]


def share_of_whole_patches(valid: Tensor, patches: Patches) -> Tensor:
    """The share of the patch matrices that no hole reaches, once the small ones are filled."""
    closed = fill_small_holes(valid.float(), valid, patches)[1]
    assert closed is not None
    return _clean_and_touched_entries(closed, patches)[0].float().mean()


def valid_part(matrices: Tensor, valid: Tensor) -> Tensor:
    """Crops (s, [D], N, M) to the planes, rows and columns with an entry that is `valid` (1, ...).

    The shape of the result depends on the mask, so this waits for the device.
    """
    for axis in range(1, matrices.ndim):
        has_entry = valid.movedim(axis, 0).flatten(1).any(1)
        matrices = matrices.index_select(axis, has_entry.nonzero()[:, 0])
    return matrices
