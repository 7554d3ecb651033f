"""Which images each pair holds, how they are read, and how a run recognises them again."""

from __future__ import annotations

import hashlib
from collections.abc import Container
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from PIL.Image import Image
from torch import Tensor

from .._core.checks import as_float_tensor, check_finite
from .._core.memory import is_out_of_memory
from .._core.progress import progress
from .._imaging.degradation import Recorder
from .._io.folders import content_hash
from .._io.images.files import read_colours
from .._io.images.pixels import to_grey
from ..errors import InputError
from ._images import ImageDirectory, file_of, has_fingerprint
from ._protocol import Protocol

_MAX_COLOURS = 4
# Converting these to RGB would clip them to 8 bits.
_GREY_MODES = ("I", "I;16", "F")


class PairSettings:
    """The attributes of `ImagePairs`."""

    images: Any
    count: int
    seed: int
    recorder: Recorder
    protocol = Protocol()  # Data sets that were pickled before protocols existed get this one.
    uses_each_once = False


def settings_of(pairs: PairSettings) -> dict[str, Any]:
    names = "\n".join(image_name(pairs, index) for index in range(len(pairs.images)))
    digest = hashlib.sha256(names.encode(errors="backslashreplace")).hexdigest()
    images = f"{len(pairs.images)} ({digest[:12]})"
    drawing = {"pairs": pairs.count, "seed": pairs.seed, "images": images}
    drawing["each_image_once"] = pairs.uses_each_once
    return drawing | pairs.recorder._asdict() | pairs.protocol._asdict()


def content_digest(pairs: PairSettings, count: int | None = None) -> str:
    """A hash of the content of the images that the first `count` pairs use, or all of them."""
    digest = hashlib.sha256()
    used = sorted({index for pair in _all_pairs(pairs)[:count] for index in pair})
    for index in progress(used, "checking the images"):
        # An unreadable image adds nothing, and its pairs are skipped later.
        with suppress(InputError, OSError):
            if isinstance(pairs.images, ImageDirectory):
                digest.update(content_hash(pairs.images.paths[index]).encode())
            else:
                digest.update(read_image(pairs, index).double().numpy(force=True).tobytes())
    return digest.hexdigest()[:12]


def count_trained_on(pairs: PairSettings, fingerprints: Container[str]) -> int | None:
    """The number of pairs with an image that has one of these fingerprints.

    It is None if the data set does not tell which files its images come from.
    """
    count = 0
    for pair in _all_pairs(pairs):
        paths = [file_of(pairs.images, index) for index in pair]
        if None in paths:
            return None
        count += any(has_fingerprint(path, fingerprints) for path in paths if path)
    return count


def _all_pairs(pairs: PairSettings) -> list[list[int]]:
    return [draw_images(pairs, number)[0] for number in range(pairs.count)]


def draw_images(pairs: PairSettings, number: int) -> tuple[list[int], np.random.Generator]:
    generator = np.random.default_rng([pairs.seed, number])
    total, count = len(pairs.images), pairs.protocol.n_sources
    if pairs.uses_each_once:
        chosen = _shuffled(total, pairs.seed)[
            np.arange(number * count, (number + 1) * count) % total
        ]
    else:
        chosen = generator.choice(total, count, replace=False)
    return chosen.tolist(), generator


@lru_cache(maxsize=1)
def _shuffled(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(count)


def image_name(pairs: PairSettings, index: int) -> str:
    if isinstance(pairs.images, ImageDirectory):
        return pairs.images.paths[index].relative_to(pairs.images.root).as_posix()
    return f"image {index}"


def read_image(pairs: PairSettings, index: int) -> Tensor:
    """(H, W), or (3, H, W) in a colour run."""
    in_colour = pairs.protocol.color
    try:
        if in_colour and isinstance(pairs.images, ImageDirectory):
            item: Any = read_colours(pairs.images.paths[index])
        else:
            item = pairs.images[index]
        image = item[0] if isinstance(item, tuple | list) else item
        if isinstance(image, Image):
            has_colours = in_colour and image.mode not in _GREY_MODES
            image = np.asarray(image.convert("RGB" if has_colours else "F"))
    except (OSError, ValueError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise
        raise InputError(f"{image_name(pairs, index)} is unreadable: {error}") from error
    pixels = as_float_tensor(image, image_name(pairs, index))
    check_finite(pixels, image_name(pairs, index))
    planes = _as_planes(pixels, image_name(pairs, index))
    return planes.expand(3, -1, -1) if in_colour else to_grey(planes)[0]


def _as_planes(pixels: Tensor, name: str) -> Tensor:
    """Converts (H, W), (C, H, W) or (H, W, C) to (1 or 3, H, W). Any alpha channel is dropped."""
    if pixels.ndim == 2:
        return pixels[None]
    if pixels.ndim != 3 or min(pixels.shape[0], pixels.shape[2]) > _MAX_COLOURS:
        raise InputError(
            f"{name} has the shape {tuple(pixels.shape)}; give (H, W), (C, H, W) or (H, W, C), "
            f"with C up to {_MAX_COLOURS}"
        )
    planes = pixels if len(pixels) <= _MAX_COLOURS else pixels.movedim(2, 0)
    return planes[: 3 if len(planes) > 2 else 1]
