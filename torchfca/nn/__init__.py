"""Layers and losses for use inside larger models. The embeddings are modules too."""

from .._moved import allow_public_names
from ._convolutive import ConvolutiveFCA
from ._denoise import Denoise
from ._fca import FCA
from ._frozen import FrozenFCA
from ._instance import InstanceFCA
from ._instance import Unmixed as Unmixed
from ._losses import ContrastLoss, FreeEntropyLoss, FreeKurtosisLoss
from ._random_mixing import RandomMixing
from ._recording import record_losses
from ._source_model import SourceModel
from ._unmixing_loss import UnmixingLoss
from ._whitening import Whitening

__all__ = [
    "FCA",
    "ContrastLoss",
    "ConvolutiveFCA",
    "Denoise",
    "FreeEntropyLoss",
    "FreeKurtosisLoss",
    "FrozenFCA",
    "InstanceFCA",
    "RandomMixing",
    "SourceModel",
    "UnmixingLoss",
    "Whitening",
    "record_losses",
]
allow_public_names(__name__, Unmixed, *(globals()[name] for name in __all__))
