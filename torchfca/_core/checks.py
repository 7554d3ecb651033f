"""Input checks. Public functions call them once, and private code then trusts its input."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from typing import Any, TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError

_Choice = TypeVar("_Choice")
# A mixing counts as singular from this condition number on, once its rows and columns are scaled.
_MAX_CONDITION = 1e6


def as_float_tensor(data: Any, name: str) -> Tensor:
    """`data` as a real or complex floating-point tensor, sharing memory where it can."""
    if isinstance(data, (list, tuple)) and data and all(hasattr(part, "shape") for part in data):
        parts = [as_float_tensor(part, name) for part in data]
        if len(shapes := {tuple(part.shape) for part in parts}) > 1:
            raise InputError(f"{name} has parts of unequal sizes {sorted(shapes)}; crop them")
        return torch.stack(parts)
    tensor = data if isinstance(data, Tensor) else _from_array(data, name)
    if tensor.is_floating_point() or tensor.is_complex():
        return tensor
    return tensor.to(torch.float32 if tensor.element_size() <= 2 else torch.float64)


def _from_array(data: Any, name: str) -> Tensor:
    if np.ma.is_masked(data):
        raise InputError(f"{name} has masked entries; fill them in or cut them out")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise InputError(f"{name} has parts of unequal sizes; crop them") from error
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} must be a tensor or an array of numbers, not of {array.dtype}")
    array = np.require(array, array.dtype.newbyteorder("="), "C")
    with warnings.catch_warnings():
        # We never write to it.
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)


def as_masked_tensor(data: Any, name: str) -> tuple[Tensor, Tensor | None]:
    """Like `as_float_tensor`, but masked entries become NaN.

    It also returns their mask, or None.
    """
    parts = data if isinstance(data, (list, tuple)) else [data]
    if not any(isinstance(part, np.ndarray) and np.ma.is_masked(part) for part in parts):
        return as_float_tensor(data, name), None
    values = as_float_tensor(
        data.data if parts is not data else list(map(np.ma.getdata, data)), name
    )
    missing = torch.from_numpy(np.stack(list(map(np.ma.getmaskarray, parts)))).view(values.shape)
    return values.masked_fill(missing, torch.nan), missing


def check_finite(tensor: Tensor, name: str, remedy: str = "fill in or cut out such values") -> None:
    # A sum is finite only if every entry is, and costs a fraction of a mask.
    if tensor.sum().isfinite() or (finite := tensor.isfinite()).all():
        return
    index = tuple((~finite).nonzero()[0].tolist())
    what = "NaN" if tensor[index].isnan() else "infinity"
    raise InputError(f"{name} holds {what} at index {index}; {remedy}")


def warn(warning: Warning) -> None:
    """Issues a warning that points at the user's call into the package, however deep it arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("torchfca."):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)


def check_channels(shape: tuple[int, ...], axis: int) -> None:
    if shape[axis] < 2:
        raise InputError(
            f"z has {shape[axis]} channel(s) in its shape {tuple(shape)}; unmixing needs at least "
            "2, one for each source"
        )
    if 0 in shape:
        raise InputError(f"z is empty, with shape {tuple(shape)}; pass some data")


def check_signal_layout(shape: tuple[int, ...], name: str = "z") -> None:
    channels, samples = shape[-2:]
    if channels >= samples:
        raise InputError(
            f"{name} has {channels} channels of {samples} samples; channels come first, so "
            "pass the transpose of a (samples, channels) array"
        )


def check_count(value: object, name: str, least: int = 1, most: int | None = None) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or int(value) < least or (most is not None and int(value) > most):  # type: ignore[call-overload]
        bounds = f"at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r:.60}")


def check_matrices(x: Tensor, self_adjoint: bool) -> None:
    """Checks the shape only, so that it never waits for the device."""
    if x.ndim < 2 or 0 in x.shape[-2:]:
        raise InputError(f"expected matrices of shape (..., N, M), not {tuple(x.shape)}")
    if self_adjoint and x.shape[-2] != x.shape[-1]:
        raise InputError(
            f"self-adjoint matrices are square, not {x.shape[-2]}×{x.shape[-1]}; "
            "pass self_adjoint=False"
        )


def is_self_adjoint(x: Tensor) -> bool:
    if x.shape[-2] != x.shape[-1]:
        return False
    asymmetry = torch.linalg.matrix_norm(x - x.mH)
    return bool((asymmetry <= 1e-4 * torch.linalg.matrix_norm(x)).all())


def check_self_adjoint(x: Tensor) -> None:
    check_matrices(x, self_adjoint=True)
    if not is_self_adjoint(x):
        raise InputError(
            "the matrices are not self-adjoint; pass self_adjoint=False, or use (z + z.mH) / 2"
        )


def check_not_singular(mixing: Tensor, name: str) -> None:
    scaled = mixing.detach()
    for axis in (1, 0):
        scaled = torch.nn.functional.normalize(scaled, dim=axis, eps=torch.finfo(scaled.dtype).tiny)
    singular_values = torch.linalg.svdvals(scaled)
    if not singular_values[-1] * _MAX_CONDITION > singular_values[0]:
        raise InputError(
            f"{name} is singular, so its sources cannot be told apart; remove the column that is 0 "
            "or a combination of the others"
        )


def inherits(instance: object, parent: type[_Choice], *methods: str) -> TypeGuard[_Choice]:
    """Whether an object is a `parent` that replaces none of these methods, so a fast path holds."""
    return isinstance(instance, parent) and all(
        getattr(type(instance), name) is getattr(parent, name) for name in methods
    )


def check_choice(name: object, choices: Collection[str], kind: str) -> None:
    if not isinstance(name, str) or name not in choices:
        nearest = difflib.get_close_matches(str(name)[:99], list(choices), n=1, cutoff=0.5)
        hint = f"did you mean {nearest[0]!r}? The choices are" if nearest else "the choices are"
        raise InputError(f"unknown {kind} {name!r:.99}; {hint} {', '.join(choices)}")


def build(
    name: str, choices: Mapping[str, Callable[..., _Choice]], kind: str, options: Mapping[str, Any]
) -> _Choice:
    maker = look_up(name, choices, kind)
    for option in options:
        check_choice(option, inspect.signature(maker).parameters, f"option of the {name} {kind}")
    try:
        return maker(**options)
    except TypeError as error:
        raise InputError(
            f"the {name} {kind} cannot take {dict(options)!r:.99}: {error!s:.99}"
        ) from error


def look_up(name: str, choices: Mapping[str, _Choice], kind: str) -> _Choice:
    check_choice(name, choices, kind)
    return choices[name]


@contextmanager
def shown_and_recorded() -> Iterator[list[str]]:
    """Yields a list that gets the text of each warning that is shown."""
    texts: list[str] = []
    show = warnings.showwarning

    def record(message: Warning | str, *place: Any, **options: Any) -> None:
        texts.append(str(message))
        show(message, *place, **options)

    with warnings.catch_warnings():
        warnings.showwarning = record
        yield texts
