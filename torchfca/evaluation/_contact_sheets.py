"""A sheet of each method's worst pairs, with the originals, the mixtures and the outputs."""

from __future__ import annotations

import heapq
import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont, ImageOps

from .._io.atomic import atomic_file
from ._images import SHEETS
from ._journal import Journal, Record
from ._measure import Measured
from ._pairs import Pair

_ROWS = 4
_SIDE, _GAP, _LINE = 160, 4, 20  # pixels
_GROUPS = ("originals", "mixtures", "outputs")
_MAX_FILE_NAME = 60


class WorstPairs:
    """Keeps thumbnails of the worst pairs so far on disk, so that no method has to run again."""

    def __init__(self, out: Path, methods: Sequence[str]) -> None:
        self.out = out
        self.methods = list(methods)
        self.thumbnails = out / SHEETS / "thumbnails"
        self._kept: dict[str, list[tuple[float, int]]] = {name: [] for name in methods}

    def offer(self, pairs: Sequence[Pair], measured: Sequence[Measured]) -> None:
        """Saves a pair's thumbnails for each method whose worst pairs it now joins."""
        usable = [
            each for each in zip(pairs, measured, strict=True) if not each[1].record["skipped"]
        ]
        for name, kept in self._kept.items():
            ranked = {_badness(found.record, name): (pair, found) for pair, found in usable}
            worst = heapq.nlargest(_ROWS, [*kept, *ranked])
            for pair, found in (ranked[badness] for badness in worst if badness in ranked):
                self.thumbnails.mkdir(parents=True, exist_ok=True)
                with atomic_file(self._path(name, pair.number)) as file:
                    np.save(file, _thumbnails(pair, found, name))
            for _, number in set(kept) - set(worst):
                self._path(name, -number).unlink()
            kept[:] = worst

    def draw(self, journal: Journal, rerun: Callable[[str, int], tuple[Pair, Measured]]) -> None:
        """Writes the sheets. `rerun` serves earlier releases' pairs, which have no thumbnails."""
        worst: dict[str, list[Record]] = {name: [] for name in self.methods}
        for record in journal:
            if not record["skipped"]:
                worst = {
                    name: heapq.nlargest(_ROWS, [*records, record], partial(_badness, name=name))
                    for name, records in worst.items()
                }
        (self.out / SHEETS).mkdir(exist_ok=True)
        shown = set()
        for number, (name, records) in enumerate(worst.items(), 1):
            paths = [self._path(name, record["pair"]) for record in records]
            rows = [
                np.load(path) if path.exists() else _thumbnails(*rerun(name, record["pair"]), name)
                for record, path in zip(records, paths, strict=True)
            ]
            stem = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:_MAX_FILE_NAME]
            with atomic_file(self.out / SHEETS / f"{number}-{stem}.png") as file:
                _sheet(name, records, rows).save(file, "PNG")
            shown |= set(paths)
        for path in set(self.thumbnails.glob("[0-9]*-[0-9]*.npy")) - shown:
            path.unlink()

    def _path(self, name: str, number: int) -> Path:
        return self.thumbnails / f"{self.methods.index(name) + 1}-{number}.npy"


def _badness(record: Record, name: str) -> tuple[float, int]:
    """Of equal errors, the earlier pair counts as the worse."""
    return record[f"{name}_error"], -record["pair"]


def _thumbnails(pair: Pair, measured: Measured, name: str) -> np.ndarray:
    """(groups, p, side, side, 3). Each picture is stretched, and a missing one is white."""
    thumbnails = np.full((len(_GROUPS), len(pair.names), _SIDE, _SIDE, 3), 255, np.uint8)
    outputs = measured.outputs.get(name)
    for group, images in zip(thumbnails, (pair.sources, pair.mixtures, outputs), strict=True):
        for index, image in enumerate(() if images is None else images):
            low, high = image.aminmax()
            pixels = (255 * (image - low) / (high - low)).nan_to_num(0.0).to("cpu", torch.uint8)
            picture = Image.fromarray(
                (pixels.movedim(0, -1) if image.ndim == 3 else pixels).numpy()
            )
            side = (_SIDE, _SIDE)
            longest = max(picture.size)
            fitted = picture.resize([max(_SIDE * n // longest, 1) for n in picture.size])
            group[index] = ImageOps.pad(fitted.convert("RGB"), side, color="white")
    return thumbnails


def _sheet(name: str, records: Sequence[Record], rows: Sequence[np.ndarray]) -> Image.Image:
    group_width = rows[0].shape[1] * (_SIDE + _GAP) + 3 * _GAP
    row_height = _LINE + _SIDE + 2 * _GAP
    size = (len(_GROUPS) * group_width, 2 * _LINE + len(rows) * row_height)
    sheet = Image.new("RGB", size, "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(_LINE - 7)

    def write(left: int, top: int, text: str) -> None:
        draw.text((_GAP + left, top + _GAP), text.encode(errors="replace").decode(), "black", font)

    write(0, 0, f"{name}: the largest errors")
    for place, title in enumerate(_GROUPS):
        write(place * group_width, _LINE, title)
    for row, (record, thumbnails) in enumerate(zip(records, rows, strict=True)):
        top = 2 * _LINE + row * row_height
        write(0, top, _caption(record, name))
        for place, index in np.ndindex(thumbnails.shape[:2]):
            left = _GAP + place * group_width + index * (_SIDE + _GAP)
            sheet.paste(Image.fromarray(thumbnails[place, index]), (left, top + _LINE + _GAP))
    return sheet


def _caption(record: Record, name: str) -> str:
    outcome = record.get("crashes", {}).get(name) or f"error {record[f'{name}_error']:.2g}"
    snr = record.get(f"{name}_snr")
    outcome += "" if snr is None else f", {snr:.1f} dB"
    images = ", ".join(Path(record[key]).name for key in ("first", "second"))
    return f"pair {record['pair']} ({images}{', ...' if 'others' in record else ''}): {outcome}"
