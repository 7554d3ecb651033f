"""Small tensor helpers that every part shares."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .precision import full_precision

_FEW_ROWS = 3
_Named = TypeVar("_Named", bound=NamedTuple)


def at_least_single(x: Tensor) -> Tensor:
    return x if x.dtype == torch.float32 else x.to(torch.promote_types(x.dtype, torch.float32))


def in_single(x: Tensor) -> Tensor:
    return x.to(torch.complex64 if x.is_complex() else torch.float32)


def in_double(x: Tensor) -> Tensor:
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def real_view(x: Tensor) -> Tensor:
    """(..., n) -> (..., n or 2n), so that a dot product gives the real part of the complex one."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x


def squared(x: Tensor) -> Tensor:
    return (x.real * x.real).addcmul(x.imag, x.imag) if x.is_complex() else x.square()


def row_norms(x: Tensor) -> Tensor:
    """The norms of the rows: (..., n) -> (..., 1). The real view is faster for complex input."""
    return real_view(x).norm(dim=-1, keepdim=True)


def inner_products(a: Tensor, b: Tensor) -> Tensor:
    """The real inner products of all rows: (..., r, n), (..., s, n) -> (..., r, s)."""
    return real_view(a) @ real_view(b).mT


def outer_rows(first: Tensor, second: Tensor) -> Tensor:
    """(..., s, p) twice -> (..., s, p²): the outer product of each pair of rows."""
    return (first[..., None] * second[..., None, :]).flatten(-2)


def product(a: Tensor, b: Tensor) -> Tensor:
    """A·B. For the few rows of a mixing, sums of multiples are faster on CUDA, and can be fused."""
    rows, inner, columns = *a.shape[-2:], b.shape[-1]
    is_thin = a.device.type == "cuda" and rows <= _FEW_ROWS
    if is_thin and inner <= _FEW_ROWS:
        terms = [a.narrow(-1, k, 1) * b.narrow(-2, k, 1) for k in range(inner)]
        return sum(terms[1:], terms[0])
    if is_thin and columns <= _FEW_ROWS:
        return (a.unsqueeze(-2) * b.mT.unsqueeze(-3)).sum(-1)
    return a.bmm(b) if a.ndim == b.ndim == 3 and a.shape[0] == b.shape[0] else a @ b


class _Gram(torch.autograd.Function):
    """XXᴴ, with one product in the backward pass where autograd would take two."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, summed: bool) -> Tensor:
        grams = product(x, x.mH)
        return grams.sum(0) if summed else grams

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, bool], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (x,), (gradient,) = ctx.saved_tensors, gradients
        return product((gradient + gradient.mH).expand(*x.shape[:-1], -1), x), None


class _GramWithTangent(_Gram):
    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, bool], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.save_for_forward(inputs[0])
        ctx.summed = inputs[1]

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        half = tangents[0] @ ctx.saved_tensors[0].mH
        half = half.sum(0) if ctx.summed else half
        return half + half.mH


def gram(x: Tensor, summed: bool = False) -> Tensor:
    """XXᴴ, or its sum over the first axis."""
    # torch.compile refuses a function that has a forward-mode rule.
    return (_Gram if torch.compiler.is_compiling() else _GramWithTangent).apply(x, summed)


def mix(matrix: Tensor, channels: Tensor) -> Tensor:
    """Combines channels: (*batch, s, p), (*batch, p, ...) -> (*batch, s, ...)."""
    axis = matrix.ndim - 2
    with full_precision(channels.device):
        mixed = product(matrix.to(channels.dtype), channels.flatten(axis + 1))
    return mixed.unflatten(-1, channels.shape[axis + 1 :])


def replaced(fields: _Named, **changes: Any) -> _Named:
    """`fields._replace(**changes)` for a named tuple, in a form that torch 2.6 can compile."""
    names = type(fields)._fields
    return type(fields)(*[changes.get(name, fields[place]) for place, name in enumerate(names)])


def last_axes(x: Tensor, slices: Iterable[slice]) -> Tensor:
    index: tuple[Any, ...] = (..., *slices)
    return x[index]


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def off_diagonal(matrix: Tensor) -> Tensor:
    return matrix - diagonal(matrix).diag_embed()


def source_signs(mixing: Tensor) -> Tensor:
    """The sign of the largest weight in each column of a mixing: (..., p, s) -> (..., 1, s)."""
    return mixing.gather(-2, mixing.abs().argmax(-2, keepdim=True)).sign()


def cosine_basis(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II matrix, with one frequency in each row."""
    index = torch.arange(size, dtype=torch.float64, device=like.device)
    basis = torch.cos(math.pi / size * index[:, None] * (index + 0.5))
    return (basis / basis.norm(dim=1, keepdim=True)).to(like.dtype)


def seeded_permutation(count: int, seed: int) -> Tensor:
    """A random permutation. It is drawn on the CPU, so a seed gives one order on every device."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(seed), device="cpu")


def is_transformed() -> bool:
    """Whether this runs inside `vmap`, `jvp` or another `torch.func` transform."""
    if torch.compiler.is_compiling():
        return False
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001, as torch has no public one


def is_in_reentrant_checkpoint() -> bool:
    """Such a checkpoint is a `torch.autograd.Function`, which disables both modes of autograd.

    `no_grad` disables only the reverse mode.
    """
    has_forward_mode = torch._C._is_fwd_grad_enabled()  # noqa: SLF001
    return not (torch.is_grad_enabled() or has_forward_mode or torch.is_inference_mode_enabled())


def finite_range(x: Tensor) -> tuple[Tensor, Tensor]:
    low, high = x.aminmax()
    if not (high - low).isfinite() and (finite := x[x.isfinite()]).numel():
        low, high = finite.aminmax()
    return low, high
