"""Keeps users' pickles loadable when private modules move.

A pickle names the module of each class and function in it. Public objects therefore report their
public module, and the private names that earlier releases wrote can still be imported.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar, get_type_hints

_Public = TypeVar("_Public", bound=Callable[..., Any])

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


def top_level(public: _Public) -> _Public:
    """Decorates a class or a function that `torchfca` exports, so that pickles name it there."""
    _set_module(public, "torchfca")
    return public


def set_public_module(package: str, names: Iterable[str]) -> None:
    """Makes pickles name these members of a public package by that package."""
    for name in names:
        _set_module(getattr(sys.modules[package], name), package)


def _set_module(public: Callable[..., Any], module: str) -> None:
    if isinstance(public, type):
        # `typing.get_type_hints` looks up a class's annotations in its module, so they are
        # evaluated while that is still the module that defines it.
        hints = get_type_hints(public)
        public.__annotations__ = {name: hints[name] for name in inspect.get_annotations(public)}
    public.__module__ = module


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
