"""The freeness diagnostic as a picture."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from .._fca.metrics import freeness, singular_vector_overlaps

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

    figure, (panels,) = plotting.grid(1, 2, 4, 4.2)
    plotting.show_overlaps(panels, singular_vector_overlaps(a, b))
    figure.suptitle(f"freeness {freeness(a, b):.2f}")
    return figure
