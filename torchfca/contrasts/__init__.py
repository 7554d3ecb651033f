"""Contrasts: functions of a matrix that are lower for a source than for a mixture.

A new contrast is one class. Naming it makes it known to `factorize`, the layer and the configs:

>>> import torch
>>> class NuclearNorm(Contrast, name="nuclear"):
...     def __call__(self, x):
...         return torch.linalg.svdvals(x).mean(-1)
"""

from .._moved import allow_public_names
from ._base import Contrast
from ._base import named as named
from ._base import resolve as resolve
from ._classical import ClassicalKurtosis, Negentropy
from ._cumulants import Cumulant, Kurtosis
from ._spectral import Entropy, LogDet, Spectral
from ._tiles import Tiles

__all__ = [
    "ClassicalKurtosis",
    "Contrast",
    "Cumulant",
    "Entropy",
    "Kurtosis",
    "LogDet",
    "Negentropy",
    "Spectral",
    "Tiles",
]
allow_public_names(__name__, *(globals()[name] for name in __all__))
