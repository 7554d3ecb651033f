"""Fitting the layer: the trainer and its callbacks."""

from ._callbacks import EarlyStopping, JsonLines, TensorBoard
from ._checkpoints import Checkpoint
from ._trainer import Trainer

__all__ = ["Checkpoint", "EarlyStopping", "JsonLines", "TensorBoard", "Trainer"]
