"""Evaluation of separation methods on image data sets, by the paper's protocol."""

from ._overlaps import plot_freeness
from ._pairs import ImagePairs, Pair
from ._run import evaluate

__all__ = ["ImagePairs", "Pair", "evaluate", "plot_freeness"]
