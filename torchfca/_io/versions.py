"""Every stored format names itself and its version, so that later releases can migrate it."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError

_VERSIONS = {"report": 7, "config": 1, "checkpoint": 1, "evaluation": 3, "reproduction": 1}


def stamp(kind: str) -> dict[str, Any]:
    return {"format": f"torchfca-{kind}", "version": _VERSIONS[kind]}


def check_stamp(content: object, kind: str, path: Path | str) -> None:
    if not isinstance(content, Mapping) or content.get("format") != f"torchfca-{kind}":
        raise InputError(f"{path} is not a torchfca {kind}; name one that torchfca wrote")
    version = content.get("version")
    if not isinstance(version, int | float) or version < 1 or version % 1:
        raise InputError(
            f"{path} has the version {version!r:.20}; it must be a plain number, such as 1"
        )
    if version > _VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} version {version}, but this release reads version "
            f"{_VERSIONS[kind]}; upgrade torchfca"
        )


def check_same_settings(saved: Mapping[str, Any], wanted: Mapping[str, Any], path: Path) -> None:
    """Refuses to resume work under other settings than it began with."""
    for key, value in saved.items():
        if wanted.get(key) != value:
            raise InputError(
                f"{path} was begun with {key} = {value!r}, not {wanted.get(key)!r}; use the same "
                "settings, or another --out"
            )
