"""Shields the package's arithmetic from the caller's autocast and TF32 settings.

Whitening amplifies the weakest direction of the data, and with it the rounding of every product.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

# From torch 2.9 on, each backend has its own setting, and reading the global one may raise.
_ON_CPU = getattr(torch.backends.mkldnn, "matmul", None)
_BACKENDS = () if _ON_CPU is None else (torch.backends.cuda.matmul, _ON_CPU)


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
