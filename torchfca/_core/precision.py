"""Shields the package's arithmetic from the caller's autocast and TF32 settings.

Whitening amplifies the weakest direction of the data, and with it the rounding of every product.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch

# From torch 2.9 on, each backend has its own setting, and reading the global one may raise.
_ON_CPU = getattr(torch.backends.mkldnn, "matmul", None)
_BACKENDS = () if _ON_CPU is None else (torch.backends.cuda.matmul, _ON_CPU)
# Convolutions have settings of their own, and cuDNN's allows TF32 by default.
_CONVOLUTIONS: tuple[Any, ...] = (
    (torch.backends.cudnn.conv, torch.backends.cudnn.rnn, torch.backends.mkldnn.conv)  # type: ignore[attr-defined]
    if _BACKENDS
    else ()
)


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    if device.type == "meta":
        return nullcontext()
    if torch.compiler.is_compiling():  # a graph cannot change a global setting
        return torch.autocast(device.type, enabled=False)
    if torch.is_autocast_enabled(device.type) or are_products_rounded():
        return _full_precision(device.type)
    return nullcontext()


@contextmanager
def solving(device: torch.device) -> Iterator[None]:
    """A context for solvers: full precision and no gradients, and outside any inference mode."""
    with torch.inference_mode(False), torch.no_grad(), full_precision(device):
        yield


def are_products_rounded() -> bool:
    """Whether the caller lets float32 products use TF32 or bfloat16."""
    if _BACKENDS:
        return any(backend.fp32_precision in ("tf32", "bf16") for backend in _BACKENDS)
    return torch.get_float32_matmul_precision() != "highest"


# torch.compiler.assume_constant_result sets this, but takes a second to import.
are_products_rounded._dynamo_marked_constant = True  # type: ignore[attr-defined]  # noqa: SLF001


@contextmanager
def _full_precision(device_type: str) -> Iterator[None]:
    products = _exact_products() if are_products_rounded() else nullcontext()
    with torch.autocast(device_type, enabled=False), products:
        yield


@contextmanager
def _exact_products() -> Iterator[None]:
    settings = {backend: backend.fp32_precision for backend in _BACKENDS}
    try:
        shared = torch.get_float32_matmul_precision()
    except RuntimeError:  # the caller used the backends' own settings
        shared = "highest"
    torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(shared)
        for backend, setting in settings.items():
            backend.fp32_precision = setting


def exact_convolutions() -> AbstractContextManager[object]:
    """Switches TF32 off for convolutions, except in a compiled graph, which cannot."""
    return nullcontext() if torch.compiler.is_compiling() else _exact_convolutions()


@contextmanager
def _exact_convolutions() -> Iterator[None]:
    settings = [(backend, backend.fp32_precision) for backend in _CONVOLUTIONS]
    try:
        shared = torch.backends.cudnn.allow_tf32
    except RuntimeError:  # The caller has used the backends' own settings.
        shared = True
    torch.backends.cudnn.allow_tf32 = False
    for backend in _CONVOLUTIONS:
        backend.fp32_precision = "ieee"
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = shared
        for backend, setting in settings:
            backend.fp32_precision = setting
