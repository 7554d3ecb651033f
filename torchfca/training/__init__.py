"""Fitting the layer: the trainer and its callbacks."""

from .._moved import set_public_module
from ._callbacks import EarlyStopping, JsonLines, TensorBoard
from ._checkpoints import Checkpoint
from ._trainer import Trainer

__all__ = ["Checkpoint", "EarlyStopping", "JsonLines", "TensorBoard", "Trainer"]
set_public_module(__name__, __all__)
