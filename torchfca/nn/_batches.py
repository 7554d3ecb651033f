"""Checks and statistics for batches of shape (B, p), (B, p, T), (B, p, N, M) or (B, p, D, N, M)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.checks import check_matrices
from .._core.devices import sum_over_ranks
from .._core.precision import are_products_rounded, full_precision
from .._core.tensors import at_least_single, gram, in_double, product, real_view
from .._fca.whitening import matrix_mean, subtract_mean
from ..embeddings import Embedding
from ..errors import InputError


def check_batch(x: Tensor, channels: int, self_adjoint: bool = False) -> None:
    if not 2 <= x.ndim <= 5 or x.shape[1] != channels or 0 in x.shape[2:]:
        raise InputError(
            f"expected a batch of shape (B, {channels}), followed by nothing, (T), (N, M) or "
            f"(D, N, M), not {tuple(x.shape)}; put the channels second, and add a batch axis to a "
            "single sample"
        )
    if not (x.is_floating_point() or x.is_complex()):
        raise InputError(f"expected floating-point input, not {x.dtype}; convert it with .float()")
    if self_adjoint:
        if x.ndim < 4:
            raise InputError(
                f"a batch of shape {tuple(x.shape)} holds no matrices; pass self_adjoint=False"
            )
        check_matrices(x, self_adjoint)


def in_working_precision(x: Tensor) -> Tensor:
    """Casts x to at least float32.

    A compiled graph cannot switch TF32 off, so there it may cast to float64.
    """
    is_exposed = torch.compiler.is_compiling() and are_products_rounded()
    return in_double(x) if is_exposed else at_least_single(x)


def entries_of(x: Tensor) -> Tensor:
    """(B, p, ...) -> (B, p, entries)."""
    return x.flatten(2) if x.ndim > 2 else x.unsqueeze(2)


def sample_means(x: Tensor, self_adjoint: bool) -> Tensor:
    """The real part of each sample's channel means, as (B, p). The mixing is real."""
    if self_adjoint:
        return entries_of(matrix_mean(x, True)).mean(2).real
    return matrix_mean(entries_of(x).unsqueeze(2), False).real


def subtract_channel_means(x: Tensor, means: Tensor, self_adjoint: bool) -> Tensor:
    means = means.to(x.dtype)
    if self_adjoint:
        return subtract_mean(x, means.view(-1, *[1] * (x.ndim - 4)), True)
    # Adding the negated means is faster, since the backward pass of a subtraction negates every
    # entry.
    return x + (-means).view(-1, *[1] * (x.ndim - 2))


def batch_mean(total: Tensor, count: Tensor | int, pooled: bool) -> Tensor:
    """Divides a sum by its count. If `pooled`, both are first summed over all processes."""
    total = total.double()
    if pooled:
        both = sum_over_ranks(torch.cat([total.flatten(), total.new_zeros(1) + count]))
        total, count = both[:-1].view_as(total), both[-1].detach()
    return total / (count.clamp(min=1) if isinstance(count, Tensor) else max(count, 1))


def masked(x: Tensor, valid: Tensor | None) -> Tensor:
    """x with 0 where it is not valid, even if it held NaN there."""
    return x if valid is None else x.where(valid, 0)


def entry_count(x: Tensor, valid: Tensor | None) -> Tensor | int:
    """The number of valid entries in each channel of a batch."""
    return x.shape[0] * math.prod(x.shape[2:]) if valid is None else valid.sum()


def channel_sums(x: Tensor, self_adjoint: bool) -> Tensor:
    """(B, p, ...) -> (p,), in double precision: each channel's mean times its entries."""
    return sample_means(x, self_adjoint).double().sum(0) * entries_of(x).shape[2]


def center_batch(
    x: Tensor, valid: Tensor | None, self_adjoint: bool, pooled: bool
) -> tuple[Tensor, Tensor]:
    """The centred batch, and its means (p,). x must be 0 where it is not valid, and stays so."""
    mean = batch_mean(channel_sums(x, self_adjoint), entry_count(x, valid), pooled)
    return masked(subtract_channel_means(x, mean, self_adjoint), valid), mean


def mean_products(x: Tensor, pooled: bool, valid: Tensor | None = None) -> Tensor:
    """(B, p, ...) -> (p, p), in double precision: the mean products of the valid entries."""
    entries = entries_of(masked(x, valid))
    # A matrix for each sample would take more memory than the batch.
    if 2 * entries.shape[2] < x.shape[1]:
        entries = entries.transpose(0, 1).flatten(1)[None]
    return batch_mean(gram(real_view(entries), summed=True), entry_count(x, valid), pooled)


def embedded(x: Tensor, embedding: Embedding | None) -> Tensor:
    """(B, p, ...) -> (B, p, [planes], N, M); with no embedding, the batch as it is."""
    return embedded_stacks(x, embedding)[0]


def embedded_stacks(x: Tensor, embedding: Embedding | None) -> tuple[Tensor, bool]:
    """`embedded`, and whether the planes are a stack of matrices that the embedding has made."""
    if embedding is None:
        return x, False
    if embedding.input_dims == 3 and x.ndim == 4:  # A grey image has one plane.
        x = x[:, :, None]
    sample_dims = 3 if embedding.input_dims == x.ndim - 2 == 3 else min(x.ndim - 2, 2)
    if not sample_dims or embedding.input_dims not in (None, sample_dims):
        raise InputError(
            f"the embedding {embedding} does not take a batch of shape {tuple(x.shape)}; use "
            "'patches' or 'stft' for (B, p, T), 'patches' for images, and none for (B, p)"
        )
    if x.shape[0] == 0:  # An FFT refuses an empty batch.
        one_sample = torch.cat([x, x.new_zeros(1, *x.shape[1:])])
        matrices, is_stack = embedded_stacks(one_sample, embedding)
        # The backward pass of a real view fails on an empty tensor, so this one is made real.
        return matrices.real[:0], is_stack
    # With two axes, every embedding reads its input as signals.
    matrices = embedding(x.flatten(0, 1) if sample_dims == 1 else x)
    if 0 in matrices.shape:
        raise InputError(
            f"the embedding {embedding} leaves nothing of a batch of shape {tuple(x.shape)}; drop "
            "the axes of length 1"
        )
    if sample_dims == 1:
        matrices = matrices.unflatten(0, x.shape[:2])
    is_stack = matrices.ndim > x.ndim - sample_dims + 2
    return (matrices.flatten(2, -3) if is_stack else matrices), is_stack


def mix_batch(matrix: Tensor, x: Tensor) -> Tensor:
    """Applies a matrix (s, p), or one for each sample (B, s, p), to a batch (B, p, ...)."""
    matrix = matrix.to(x.dtype)
    if x.ndim == 2:
        return x @ matrix.T
    return product(matrix.expand(x.shape[0], -1, -1), x.flatten(2)).unflatten(2, x.shape[2:])


def unmix(x: Tensor, unmixing: Tensor, mean: Tensor, self_adjoint: bool) -> Tensor:
    check_batch(x, unmixing.shape[1], self_adjoint)
    with full_precision(x.device):
        centered = subtract_channel_means(in_working_precision(x), mean, self_adjoint)
        return styled_like(mix_batch(unmixing, centered), x)


def remix(y: Tensor, mixing: Tensor, mean: Tensor, self_adjoint: bool) -> Tensor:
    check_batch(y, mixing.shape[1], self_adjoint)
    with full_precision(y.device):
        mixed = mix_batch(mixing, in_working_precision(y))
        return styled_like(subtract_channel_means(mixed, -mean, self_adjoint), y)


def styled_like(y: Tensor, x: Tensor) -> Tensor:
    """`y` in the precision and memory format of `x`."""
    y = y.to(x.dtype)
    # The strides are tested directly, since vmap does not support memory formats.
    if x.ndim >= 4 and x.stride(1) == 1 and x.stride(-1) == x.shape[1] > 1:
        return y.movedim(1, -1).contiguous().movedim(-1, 1)
    return y
