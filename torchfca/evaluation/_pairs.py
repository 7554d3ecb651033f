"""Seeded random pairs of images, prepared and mixed as in the paper."""

from __future__ import annotations

import hashlib
from collections.abc import Container
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import Dataset

from .._core.checks import as_float_tensor, check_count, check_finite
from .._core.memory import is_out_of_memory
from .._core.progress import progress
from .._core.tensors import mix
from .._imaging.degradation import Recorder
from .._io.demo_data import ROTATION, standardized
from .._io.folders import content_hash, remedy_for
from .._io.images.pixels import to_grey
from ..errors import InputError
from ._images import ImageDirectory, file_of, has_fingerprint

_MOST_COLOURS = 4


class Pair(NamedTuple):
    """An item of `ImagePairs`.

    Attributes:
        number: its index.
        names: of the two images.
        mixing: the true ``(2, 2)``.
        mixtures: ``(2, H, W)``, or None if the pair cannot be used.
        problem: why not.

    >>> import torch
    >>> pairs = ImagePairs([torch.rand(1, 64, 64).cumsum(1) for _ in range(3)], 2)
    >>> pairs[1].number, pairs[1].mixing.shape
    (1, torch.Size([2, 2]))
    """

    number: int
    names: tuple[str, str]
    #: (2, 2), a rotation by 45°.
    mixing: Tensor
    #: (2, H, W), or None if the pair cannot be used.
    mixtures: Tensor | None
    #: Why it cannot be used.
    problem: str = ""


class ImagePairs(Dataset[Pair]):
    """Pairs of distinct images: grey, cut to their common top-left part, standardised and mixed.

    With `noise` or `jpeg`, the mixtures are as a camera saves them: they fill the range from 0 to
    255, get the noise, are rounded, and are compressed.

    Args:
        images: a folder, or a data set of images or of (image, label), such as torchvision's.
            An array may have its colours first or last. In a folder, copies of a file count once.
        count: the number of pairs.
        seed: a pair depends on it and on its own number alone.
        noise: in grey levels.
        jpeg: a quality, up to 100.

    >>> import torch
    >>> pairs = ImagePairs([torch.rand(1, 64, 64).cumsum(1) for _ in range(3)], 2)
    >>> len(pairs), pairs[0].mixtures.shape
    (2, torch.Size([2, 64, 64]))
    """

    def __init__(
        self,
        images: Any,
        count: int = 1000,
        *,
        seed: int = 0,
        noise: float = 0.0,
        jpeg: int | None = None,
    ) -> None:
        check_count(count, "the number of pairs")
        check_count(seed, "seed", least=0)
        self.recorder = Recorder(noise, jpeg)
        self.recorder.check()
        self.images = ImageDirectory(Path(images)) if isinstance(images, str | Path) else images
        self.count, self.seed = count, seed
        if len(self.images) < 2:
            place = getattr(self.images, "root", "the data set")
            remedy = "a pair needs 2"
            if isinstance(place, Path):
                remedy = remedy_for(place, remedy)
            raise InputError(f"{place} holds {len(self.images)} image(s); {remedy}")

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Pair:
        number = range(self.count)[index]
        chosen, generator = self._draw(number)
        names = self._name(chosen[0]), self._name(chosen[1])
        try:
            sources = standardized([self._grey(image) for image in chosen], names)
            mixtures = self.recorder.record(mix(ROTATION, sources), generator)
        except InputError as error:
            return Pair(number, names, ROTATION, None, str(error))
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            return Pair(number, names, ROTATION, None, "out of memory while reading this pair")
        return Pair(number, names, ROTATION, mixtures)

    def settings(self) -> dict[str, Any]:
        names = "\n".join(map(self._name, range(len(self.images))))
        digest = hashlib.sha256(names.encode(errors="backslashreplace")).hexdigest()
        images = f"{len(self.images)} ({digest[:12]})"
        return {"pairs": self.count, "seed": self.seed, "images": images, **self.recorder._asdict()}

    def content_digest(self) -> str:
        """A hash of the content of all the images that the pairs use."""
        digest = hashlib.sha256()
        used = sorted({index for pair in self._all_pairs() for index in pair})
        for index in progress(used, "checking the images"):
            # An unreadable image adds nothing, and its pairs are skipped later.
            with suppress(InputError, OSError):
                if isinstance(self.images, ImageDirectory):
                    digest.update(content_hash(self.images.paths[index]).encode())
                else:
                    digest.update(self._grey(index).double().numpy(force=True).tobytes())
        return digest.hexdigest()[:12]

    def count_trained_on(self, fingerprints: Container[str]) -> int | None:
        """The number of pairs with an image that has one of these fingerprints.

        It is None if the data set does not tell which files its images come from.
        """
        count = 0
        for pair in self._all_pairs():
            paths = [file_of(self.images, index) for index in pair]
            if None in paths:
                return None
            count += any(has_fingerprint(path, fingerprints) for path in paths if path)
        return count

    def _all_pairs(self) -> list[list[int]]:
        return [self._draw(number)[0] for number in range(self.count)]

    def _draw(self, number: int) -> tuple[list[int], np.random.Generator]:
        generator = np.random.default_rng([self.seed, number])
        return generator.choice(len(self.images), 2, replace=False).tolist(), generator

    def _name(self, index: int) -> str:
        if isinstance(self.images, ImageDirectory):
            return self.images.paths[index].relative_to(self.images.root).as_posix()
        return f"image {index}"

    def _grey(self, index: int) -> Tensor:
        try:
            item = self.images[index]
            image = item[0] if isinstance(item, tuple | list) else item
            if isinstance(image, Image):
                image = np.asarray(image.convert("F"))
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{self._name(index)} is unreadable: {error}") from error
        pixels = as_float_tensor(image, self._name(index))
        check_finite(pixels, self._name(index))
        return _as_grey(pixels, self._name(index))


def _as_grey(pixels: Tensor, name: str) -> Tensor:
    """Converts (H, W), (C, H, W) or (H, W, C) to (H, W). Any alpha channel is dropped."""
    if pixels.ndim == 2:
        return pixels
    if pixels.ndim != 3 or min(pixels.shape[0], pixels.shape[2]) > _MOST_COLOURS:
        raise InputError(
            f"{name} has the shape {tuple(pixels.shape)}; give (H, W), (C, H, W) or (H, W, C), "
            f"with C up to {_MOST_COLOURS}"
        )
    planes = pixels if len(pixels) <= _MOST_COLOURS else pixels.movedim(2, 0)
    return to_grey(planes[: 3 if len(planes) > 2 else 1])[0]
