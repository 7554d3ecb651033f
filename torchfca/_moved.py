"""Keeps users' pickles loadable when private modules move.

A pickle names the module of each class and function in it, so every name that a release wrote must
still be importable.
"""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Each former module, and the one that now holds what a pickle can name in it. Never remove a row.
_MOVED = {
    "torchfca._factorization": "torchfca",
    "torchfca._factorization.patches": "torchfca",
    "torchfca._optics": "torchfca._imaging.optics",
    "torchfca._optics.blur": "torchfca",
    "torchfca._optics.curves": "torchfca",
    "torchfca._optics.recorder": "torchfca._imaging.degradation",
    "torchfca._separate": "torchfca",
    "torchfca._sound": "torchfca",
    "torchfca._sound.result": "torchfca._audio.result",
    "torchfca._statistics": "torchfca",
    "torchfca._statistics.metrics": "torchfca",
    "torchfca._statistics.whitening": "torchfca._fca.whitening",
}


def allow_public_names(package: str, *members: object) -> None:
    """Lets `torch.load` read these classes under the names that release 0.4 pickled.

    With ``weights_only=True``, allowing a class covers only its present module.
    """
    from torch.serialization import add_safe_globals  # `--help` must not wait for torch.

    classes = [member for member in members if isinstance(member, type)]
    add_safe_globals([(each, f"{package}.{each.__name__}") for each in classes])


def register_moved_modules() -> None:
    # It goes first, since an upgrade can leave an empty folder under a former name.
    sys.meta_path.insert(0, _MovedModules())


class _MovedModules(MetaPathFinder, Loader):
    """Imports a former module as an empty one that looks its names up in their new place."""

    def find_spec(self, fullname: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self, is_package=True) if fullname in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        home = import_module(_MOVED[module.__name__])
        vars(module)["__getattr__"] = lambda name: getattr(home, name)
