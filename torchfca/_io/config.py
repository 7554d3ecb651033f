"""YAML files and KEY=VALUE overrides, read into typed dataclasses."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Iterable
from dataclasses import is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import yaml

from .._core.checks import check_choice
from ..errors import InputError
from .versions import check_stamp, stamp

_Config = TypeVar("_Config")
_MAX_NESTING, _MAX_VALUES = 20, 100_000


def load_config(kind: type[_Config], path: Path | None, overrides: Iterable[str] = ()) -> _Config:
    if path is not None and not path.is_file():
        raise InputError(f"{path}: no such file; name a YAML config")
    content = {} if path is None else _parse(path.read_bytes(), str(path)) or {}
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold `key: value` lines")
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise InputError(f"the override {override!r} must have the form KEY=VALUE")
        *sections, name = key.split(".")
        section = content
        for step in sections:
            section = section.setdefault(step, {})
            if not isinstance(section, dict):
                raise InputError(f"{step} has no keys of its own, so {key} cannot be set")
        section[name] = _parse(text, reprlib.repr(override))
    check_stamp(stamp("config") | {"version": content.pop("version", 1)}, "config", str(path))
    return _convert(content, kind, "")


def _parse(text: str | bytes, origin: str) -> Any:
    try:
        _check_size(yaml.parse(text, yaml.SafeLoader), origin)
        return yaml.safe_load(text)
    except InputError:
        raise
    # PyYAML raises a ValueError for a date that does not exist.
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(
            f"{origin} is not valid YAML: {' '.join(str(error).split())[:200]}"
        ) from error


def _check_size(events: Iterable[yaml.Event], origin: str) -> None:
    """Counts what aliases would expand to, before anything is built."""
    sizes: dict[str | None, float] = {}
    starts: list[tuple[str | None, float]] = []
    total = 0.0
    for event in events:
        if isinstance(event, yaml.AliasEvent):
            total += sizes.get(event.anchor, 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            starts.append((event.anchor, total))
            sizes[event.anchor] = math.inf  # An alias inside its own anchor would expand for ever.
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = starts.pop()
            total += 1
            sizes[anchor] = total - before
        else:
            total += 1
        if len(starts) > _MAX_NESTING:
            raise InputError(
                f"{origin} nests over {_MAX_NESTING} deep; a config needs only three levels"
            )
        if total > _MAX_VALUES:
            raise InputError(
                f"{origin} expands to over {_MAX_VALUES:,} values; write it without aliases"
            )


def _convert(value: Any, kind: Any, key: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        kinds = [each for each in arguments if each is not NoneType]
        form = Literal if isinstance(value, str) else type(value)
        inner = next((each for each in kinds if get_origin(each) is form), kinds[0])
        return None if value is None and NoneType in arguments else _convert(value, inner, key)
    if origin is Literal:
        check_choice(value, arguments, key)
        return value
    if is_dataclass(kind) and isinstance(kind, type):
        hints, prefix = get_type_hints(kind), f"{key}." if key else ""
        for name in _check_type(value, dict, key):
            check_choice(f"{prefix}{name}", [prefix + known for known in hints], "key")
        return kind(
            **{name: _convert(item, hints[name], prefix + name) for name, item in value.items()}
        )
    if origin is list:
        return [_convert(item, arguments[0], key) for item in _check_type(value, list, key)]
    if origin is dict:
        return {name: _as_number(item) for name, item in _check_type(value, dict, key).items()}
    if kind is float and type(number := _as_number(value)) in (int, float):
        return float(number)
    return _check_type(value, kind, key)


def _as_number(value: Any) -> Any:
    """Converts text to a number where it can, since YAML reads 1e-3 as text."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _check_type(value: Any, kind: type, key: str) -> Any:
    if type(value) is not kind:
        raise InputError(f"{key} must be of type {kind.__name__}, not {reprlib.repr(value):.60}")
    return value
