"""Initialises a layer that was added to a pretrained Hugging Face model.

`from_pretrained` builds a model on the meta device, and gives uninitialised memory to each tensor
that the checkpoint lacks. It initialises only the classes that it knows. It sets one attribute on
each tensor that it has loaded, and at the end on each module, which is where ours step in.
"""

from __future__ import annotations

from itertools import chain
from typing import Any

from torch import Tensor, nn

_DONE = "_is_hf_initialized"


class SelfInitializing(nn.Module):
    #: Whether the module was built on the meta device, and has not been reset or loaded since.
    _lacks_values = False

    def reset_parameters(self) -> None:
        self._note_meta_tensors()

    def _note_meta_tensors(self) -> None:
        self._lacks_values = any(each.is_meta for each in self._tensors())

    def _is_uninitialized(self) -> bool:
        return self._lacks_values

    def _initialize_missing(self) -> None:
        self.reset_parameters()

    def _complete(self) -> None:
        """Sets the tensors that a checkpoint of an earlier release lacks."""

    def _tensors(self) -> list[Tensor]:
        return list(chain(self.parameters(), self.buffers()))

    def _load_from_state_dict(self, state_dict: dict[str, Any], *rest: Any) -> None:
        # Version 4 of transformers loads even its uninitialised tensors, one at a time.
        self._lacks_values &= len(state_dict) <= 1
        super()._load_from_state_dict(state_dict, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name != _DONE or not value:
            return
        if not all(map(lacks_value, self._tensors())):
            if self._lacks_values:
                self._complete()
        elif self._is_uninitialized():
            self._initialize_missing()


def lacks_value(tensor: Tensor) -> bool:
    return not (tensor.is_meta or getattr(tensor, _DONE, False))
