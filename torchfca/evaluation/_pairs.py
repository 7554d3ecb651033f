"""Seeded random pairs of images, prepared and mixed as in the paper."""

from __future__ import annotations

import hashlib
from collections.abc import Container
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL.Image import Image
from torch import Tensor
from torch.utils.data import Dataset

from .._core.checks import as_float_tensor, check_count, check_finite
from .._core.memory import is_out_of_memory
from .._core.tensors import mix
from .._imaging.degradation import Recorder
from .._io.demo_data import ROTATION, standardized
from .._io.images.pixels import to_grey
from ..errors import InputError
from ._images import ImageDirectory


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
            raise InputError(f"{place} holds {len(self.images)} image(s); a pair needs 2")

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

    def count_trained_on(self, fingerprints: Container[str]) -> int | None:
        """The number of pairs with an image that has one of these fingerprints.

        None if not files.
        """
        if not isinstance(self.images, ImageDirectory):
            return None
        seen, paths = self.images.with_fingerprints(fingerprints), self.images.paths
        pairs = (self._draw(number)[0] for number in range(self.count))
        return sum(any(paths[index] in seen for index in pair) for pair in pairs)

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
        return pixels if pixels.ndim == 2 else to_grey(pixels[: 3 if len(pixels) > 2 else 1])[0]
