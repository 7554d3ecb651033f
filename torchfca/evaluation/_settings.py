"""settings.json: what an evaluation began with, so that only the same run resumes or grows."""

from __future__ import annotations

import json
from collections.abc import Mapping
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

from .. import __version__
from .._io.atomic import write_text
from .._io.images.files import ImageFiles
from .._io.mixtures import reading
from .._io.versions import check_same_settings, check_stamp, stamp
from ..errors import InputError
from ._entries import Entry, is_built_in
from ._images import JOURNAL, RATIOS, SETTINGS, SHEETS, ImageDirectory
from ._pair_images import content_digest, settings_of
from ._pairs import ImagePairs
from ._protocol import Protocol

_OUTPUTS = ("pairs.csv", "summary.json", RATIOS, JOURNAL)
_OUTPUTS_SINCE_VERSION_2 = ("table.md", "table.tex", SHEETS)
_OUTPUTS_SINCE_VERSION_3 = ("classes.csv",)
# The values of the settings that older runs did not store.
_ONCE_IMPLIED = {
    "noise": 0.0,
    "jpeg": None,
    "layer": None,
    "each_image_once": False,
    **Protocol()._asdict(),
}
_CONTENT = "image_content"
_LIBRARIES = ("torch", "numpy", "scipy", "pillow", "scikit-learn", "python-picard")


class Run(NamedTuple):
    settings: dict[str, Any]
    #: The `Entry.definition` of each method.
    definitions: dict[str, str]
    #: For each library, every version that has computed rows.
    versions: dict[str, list[str]]

    def save(self, out: Path) -> None:
        write_text(out / SETTINGS, json.dumps(stamp("evaluation") | self._asdict()))

    def built_in_methods(self, out: Path) -> dict[str, str]:
        """The run's methods. A user's are never imported by a name in a stored file."""
        if own := [name for name, each in self.definitions.items() if not is_built_in(each)]:
            raise InputError(
                f"{out} was begun with your own method {own[0]!r}; give the same methods again"
            )
        return self.definitions

    def with_present_versions(self) -> Run:
        present = {"torchfca": __version__}
        for library in _LIBRARIES:
            with suppress(metadata.PackageNotFoundError):
                present[library] = metadata.version(library)
        merged = {
            name: list(dict.fromkeys([*self.versions.get(name, ()), version]))
            for name, version in present.items()
        }
        return self._replace(versions=self.versions | merged)


def begun_run(out: Path) -> Run | None:
    """The run in this folder, or None if it holds none. No foreign file may be in the way."""
    path = out / SETTINGS
    if not path.exists():
        _refuse_existing(out, (*_OUTPUTS, *_OUTPUTS_SINCE_VERSION_2, *_OUTPUTS_SINCE_VERSION_3))
        return None
    with reading(path, "settings"):
        saved = json.loads(path.read_bytes())
        check_stamp(saved, "evaluation", path)
        settings = _ONCE_IMPLIED | saved["settings"]
        if saved["version"] < 3:
            _refuse_existing(out, _OUTPUTS_SINCE_VERSION_3)
        if saved["version"] > 1:
            return Run(settings, saved["definitions"], saved["versions"])
        _refuse_existing(out, _OUTPUTS_SINCE_VERSION_2)
        definitions = {name: name for name in settings["methods"]}
        return Run(settings, definitions, {"torchfca": ["0.4.0 or earlier"]})


def _refuse_existing(out: Path, names: tuple[str, ...]) -> None:
    for name in names:
        if (out / name).exists():
            raise InputError(
                f"{out / name} exists, but not from this run; move it, or choose another --out"
            )


def continued_run(
    begun: Run | None,
    pairs: ImagePairs,
    entries: Mapping[str, Entry],
    layer_digest: str | None,
    out: Path,
) -> Run:
    """The run with these settings. It may differ from the begun one only by more pairs."""
    # Release 0.3 listed folders differently, and stored only the images' names. Up to 0.6, fewer
    # kinds of file counted as images.
    is_of_0_3 = begun is not None and _CONTENT not in begun.settings
    has_other_files = begun is not None and begun.settings["images"] != settings_of(pairs)["images"]
    if (is_of_0_3 or has_other_files) and isinstance(pairs.images, ImageDirectory):
        pairs.images.list_files(ImageFiles.suffixes, as_in_0_3=is_of_0_3)
    settings = settings_of(pairs) | ({} if is_of_0_3 else {_CONTENT: content_digest(pairs)})
    settings |= {"methods": list(entries), "layer": layer_digest}
    definitions = {name: entry.definition for name, entry in entries.items()}
    if begun is None:
        return Run(settings, definitions, {})

    as_begun = dict(settings)
    if (count := begun.settings["pairs"]) < len(pairs):
        as_begun |= {"pairs": count, _CONTENT: None if is_of_0_3 else content_digest(pairs, count)}
    # The content is compared last, since most other changes alter it too.
    saved = dict(sorted(begun.settings.items(), key=lambda item: item[0] == _CONTENT))
    check_same_settings(saved, as_begun, out)
    for name, earlier in begun.definitions.items():
        present = definitions[name]
        if earlier != present and (is_built_in(earlier) or is_built_in(present)):
            raise InputError(
                f"{out} was begun with {name} = {earlier}, not {present}; use the same methods, or "
                "another --out"
            )
    return Run(settings, definitions, begun.versions)
