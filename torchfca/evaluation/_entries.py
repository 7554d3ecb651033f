"""The methods of one run, ours and the user's, under the names that the user gives them."""

from __future__ import annotations

import inspect
import pkgutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from .._core.modes import evaluating
from .._io.trained_model import TrainedModel
from ..errors import InputError
from ._methods import LAYERS, Method, find_method, on_one_pair
from ._protocol import Protocol

Given = str | Callable[[Tensor], Any]
Methods = Sequence[Given] | Mapping[str, Given]

# No built-in method needs larger images than this, so they are tried on at most this size.
_TRIAL_SIZE = 32


@dataclass(frozen=True)
class Entry:
    #: A built-in method returns mixings, and the user's unmixings or the sources.
    method: Method
    #: A built-in method's own name; for the user's, "module:function".
    definition: str

    @property
    def is_built_in(self) -> bool:
        return is_built_in(self.definition)


def is_built_in(definition: str) -> bool:
    return ":" not in definition


def entries_for(
    methods: Methods, trained: TrainedModel | None, device: torch.device
) -> dict[str, Entry]:
    named = list(methods.items()) if isinstance(methods, Mapping) else _with_names(methods)
    named += [(name, name) for name in (LAYERS if trained else ())]
    chosen: dict[str, Given] = {}
    for name, method in named:
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"a method's name must be one line of text, not {name!r:.60}")
        if chosen.setdefault(name, method) != method:
            raise InputError(f"two methods are called {name!r}; give each a name of its own")
    return {name: _entry(method, trained, device) for name, method in chosen.items()}


def _with_names(methods: Sequence[Given]) -> list[tuple[str, Given]]:
    """Names each method of a list. A text may give its own name, as "name=module:function"."""
    named: list[tuple[str, Given]] = []
    for method in [methods] if isinstance(methods, str) else methods:
        if isinstance(method, str):
            name, _, target = method.rpartition("=")
            named.append((name or target, target))
        else:
            named.append((getattr(method, "__name__", type(method).__name__), method))
    return named


def _entry(method: Given, trained: TrainedModel | None, device: torch.device) -> Entry:
    if isinstance(method, str) and is_built_in(method):
        return Entry(find_method(method, trained), method)
    function = _import_method(method, device) if isinstance(method, str) else method
    if not callable(function) or isinstance(function, type):
        raise InputError(
            f"{method!r:.60} is no method; give a function, an instance of nn.Module, or the name "
            "of a built-in method"
        )
    if isinstance(function, nn.Module):
        return Entry(Method(partial(_call_module, function), True), _definition(function))
    return Entry(Method(on_one_pair(function)), _definition(function))


def _import_method(target: str, device: torch.device) -> Any:
    try:
        found = pkgutil.resolve_name(target)
    # Importing runs the user's code, which can raise anything.
    except Exception as error:
        raise InputError(
            f"{target} cannot be imported ({type(error).__name__}: {error}); name it as "
            "module:function, where module.py is in the working folder or on the path"
        ) from error
    return found.to(device) if isinstance(found, nn.Module) else found


def _call_module(module: nn.Module, batch: Tensor) -> Any:
    """Gives a module the batch on its own device and in its own precision."""
    tensors = (x for x in chain(module.parameters(), module.buffers()) if x.is_floating_point())
    like = next(tensors, batch.new_empty(0, dtype=torch.float32))
    with evaluating(module), torch.no_grad():
        output = module(batch.to(like))
    output, count = getattr(output, "sources", output), batch.shape[1]
    if getattr(output, "shape", None) in (batch.shape, (len(batch), count, count)):
        return output
    if len(batch) > 1:
        raise InputError("it returned no batch, so each pair is given to it alone")
    return [output]


def _definition(function: Callable[[Tensor], Any]) -> str:
    while isinstance(function, partial):
        function = function.func
    origin: Any = function if inspect.isroutine(function) else type(function)
    return f"{origin.__module__}:{origin.__qualname__}"


def check_protocol(entries: Mapping[str, Entry], protocol: Protocol) -> None:
    """Tries each built-in method on noise of the protocol's shape, and passes on its refusal."""
    if protocol.size is None or protocol.size > _TRIAL_SIZE:
        return
    shape = (protocol.n_sources, *([3] if protocol.color else []), protocol.size, protocol.size)
    generator = torch.Generator().manual_seed(0)
    noise = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    for name, entry in entries.items():
        if not entry.is_built_in:
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                entry.method.function(noise[None])
        except InputError as error:
            cause = str(error).partition(";")[0]
            raise InputError(
                f"the method {name} cannot take images of size {protocol.size} ({cause}); raise "
                "the size, or leave that method out"
            ) from error
