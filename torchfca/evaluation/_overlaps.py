"""The freeness diagnostic as a picture."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._fca.metrics import freeness, singular_vector_overlaps
from ..errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_freeness(a: Any, b: Any) -> Figure:
    """The squared overlaps of two matrices' singular vectors, under their `freeness`.

    Args:
        a, b: matrices ``(N, M)`` of one shape.

    Returns:
        A matplotlib figure.

    >>> import torch
    >>> type(plot_freeness(torch.randn(20, 30), torch.randn(20, 30))).__name__
    'Figure'
    """
    from .._io import plotting  # matplotlib is slow to import

    overlaps = singular_vector_overlaps(a, b)
    if overlaps[0].ndim > 2:
        raise InputError("plot_freeness draws two matrices (N, M); choose one pair of the batch")
    figure, (panels,) = plotting.grid(1, 2, 4, 4.2)
    plotting.show_overlaps(panels, overlaps)
    figure.suptitle(f"freeness {freeness(a, b):.2f}")
    return figure
