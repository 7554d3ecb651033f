"""Evaluation of separation methods on image data sets, by the paper's protocol."""

from .._moved import set_public_module
from ._overlaps import plot_freeness
from ._pairs import ImagePairs, Pair
from ._run import evaluate

__all__ = ["ImagePairs", "Pair", "evaluate", "plot_freeness"]
set_public_module(__name__, __all__)
