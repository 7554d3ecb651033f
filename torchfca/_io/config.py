"""YAML files and KEY=VALUE overrides, checked by pydantic and read into dataclasses."""

from __future__ import annotations

import math
import re
import reprlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import is_dataclass
from pathlib import Path
from typing import Annotated, Any, NoReturn, TypeVar, get_type_hints

import yaml
from pydantic import BeforeValidator, ConfigDict, TypeAdapter, ValidationError
from pydantic_core import ErrorDetails, to_json

from .._core.checks import check_choice
from ..errors import InputError
from .versions import check_stamp, stamp

_Config = TypeVar("_Config")
_MAX_NESTING, _MAX_VALUES = 20, 100_000
# Strict types keep `jpeg: true` from becoming the quality 1.
_RULES = ConfigDict(extra="forbid", strict=True)


def _as_number(value: Any) -> Any:
    """Converts text to a number where it can, since YAML reads 1e-3 as text."""
    with suppress(ValueError):
        return float(value) if isinstance(value, str) else value
    return value


Number = Annotated[float, BeforeValidator(_as_number)]
Keywords = dict[str, Annotated[Any, BeforeValidator(_as_number)]]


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
    # A dataclass takes its rules from an enclosing type, and is built from a dict only in JSON.
    adapter = TypeAdapter(list[kind], config=_RULES)  # type: ignore[valid-type]
    try:
        return adapter.validate_json(to_json([content], bytes_mode="hex"))[0]
    except ValidationError as error:
        # Where a number or a word may stand, the choices make the better message.
        _refuse(max(error.errors(), key=lambda each: each["type"] == "literal_error"), kind)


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


def _refuse(error: ErrorDetails, kind: Any) -> NoReturn:
    """Words pydantic's error with the key as it is typed in an override, and with its choices."""
    context, value = error.get("ctx", {}), error["input"]
    if isinstance(context.get("error"), InputError):
        raise context["error"] from None
    prefix = ""
    for name in error["loc"][1:]:
        if is_dataclass(kind):
            hints = get_type_hints(kind)
            check_choice(f"{prefix}{name}", [prefix + known for known in hints], "key")
            kind, prefix = hints[str(name)], f"{prefix}{name}."
    key = prefix.removesuffix(".")
    if error["type"] == "literal_error":
        check_choice(value, re.findall("'(.*?)'", context["expected"]), key)
    expected = error["type"].removesuffix("_type").replace("dataclass", "dict")
    raise InputError(f"{key} must be of type {expected}, not {reprlib.repr(value):.60}") from None
