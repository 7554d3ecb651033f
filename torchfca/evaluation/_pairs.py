"""Seeded random pairs of images, prepared and mixed by a protocol."""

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
from .._io.demo_data import standardized
from .._io.folders import content_hash, remedy_for
from .._io.images.files import read_colours
from .._io.images.pixels import to_grey
from ..errors import InputError
from ._images import ImageDirectory, file_of, has_fingerprint
from ._protocol import MixingKind, Protocol

OUT_OF_MEMORY = "out of memory while reading this pair"
_MAX_COLOURS = 4
# Converting these to RGB would clip them to 8 bits.
_GREY_MODES = ("I", "I;16", "F")


class _Fields(NamedTuple):
    number: int
    names: tuple[str, ...]
    mixing: Tensor
    mixtures: Tensor | None
    problem: str = ""


class Pair(_Fields):
    """An item of `ImagePairs`: the named tuple (number, names, mixing, mixtures, problem).

    Attributes:
        number: its index.
        names: of the s images.
        mixing: the true ``(s, s)``.
        mixtures: ``(s, H, W)`` or ``(s, 3, H, W)``, or None if the pair cannot be used.
        problem: why not.
        sources: the standardised images, shaped like the mixtures. It is not part of the tuple.

    >>> import torch
    >>> pairs = ImagePairs([torch.rand(1, 64, 64).cumsum(1) for _ in range(3)], 2)
    >>> pairs[1].number, pairs[1].mixing.shape
    (1, torch.Size([2, 2]))
    """

    sources: Tensor | None = None


class ImagePairs(Dataset[Pair]):
    """Pairs of distinct images, cut to their common top-left part, standardised and mixed.

    The defaults are the paper's protocol. With `noise` or `jpeg`, the mixtures are as a camera
    saves them: they fill the range from 0 to 255, get the noise, are rounded, and are compressed.

    Args:
        images: a folder, or a data set of images or of (image, label), such as torchvision's.
            An array may have its colours first or last. In a folder, copies of a file count once.
        count: the number of pairs.
        seed: a pair depends on it and on its own number alone.
        noise: in grey levels.
        jpeg: a quality, up to 100.
        mixing: "rotation" is by 45°, or for more sources the cosine transform. "blend" is a
            weighted mean, in which channel k has 0.6 to 0.8 of source k. "random" has a condition
            number of 2.5. The last two are drawn anew for each pair.
        n_sources: the number of images in a pair, and of its mixtures.
        color: mix in colour. A grey image then has three equal colours.
        size: first resize each image's central square to this side.

    >>> import torch
    >>> pairs = ImagePairs([torch.rand(1, 64, 64).cumsum(1) for _ in range(3)], 2)
    >>> len(pairs), pairs[0].mixtures.shape
    (2, torch.Size([2, 64, 64]))
    """

    protocol = Protocol()  # Data sets that were pickled before protocols existed get this one.

    def __init__(
        self,
        images: Any,
        count: int = 1000,
        *,
        seed: int = 0,
        noise: float = 0.0,
        jpeg: int | None = None,
        mixing: MixingKind = "rotation",
        n_sources: int = 2,
        color: bool = False,
        size: int | None = None,
    ) -> None:
        check_count(count, "the number of pairs")
        check_count(seed, "seed", least=0)
        self.recorder = Recorder(noise, jpeg)
        self.recorder.check()
        self.protocol = Protocol(mixing, n_sources, color, size)
        self.protocol.check()
        self.images = ImageDirectory(Path(images)) if isinstance(images, str | Path) else images
        self.count = count
        self.seed = seed
        if len(self.images) < n_sources:
            place = getattr(self.images, "root", "the data set")
            remedy = f"a pair needs {n_sources}"
            if isinstance(place, Path):
                remedy = remedy_for(place, remedy)
            raise InputError(f"{place} holds {len(self.images)} image(s); {remedy}")

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Pair:
        number = range(self.count)[index]
        chosen, generator = self._draw(number)
        names = tuple(map(self._name, chosen))
        # The mixing has a generator of its own, so that the images and the noise never change it.
        mixing = self.protocol.draw_mixing(np.random.default_rng([self.seed, number, 1]))
        try:
            images = [self.protocol.resized(self._image(image)) for image in chosen]
            sources = standardized(images, names)
            mixtures = self.recorder.record(mix(mixing, sources), generator)
        except InputError as error:
            return Pair(number, names, mixing, None, str(error))
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            return Pair(number, names, mixing, None, OUT_OF_MEMORY)
        pair = Pair(number, names, mixing, mixtures)
        pair.sources = sources
        return pair

    def settings(self) -> dict[str, Any]:
        names = "\n".join(map(self._name, range(len(self.images))))
        digest = hashlib.sha256(names.encode(errors="backslashreplace")).hexdigest()
        images = f"{len(self.images)} ({digest[:12]})"
        drawing = {"pairs": self.count, "seed": self.seed, "images": images}
        return drawing | self.recorder._asdict() | self.protocol._asdict()

    def content_digest(self, count: int | None = None) -> str:
        """A hash of the content of the images that the first `count` pairs use, or all of them."""
        digest = hashlib.sha256()
        used = sorted({index for pair in self._all_pairs()[:count] for index in pair})
        for index in progress(used, "checking the images"):
            # An unreadable image adds nothing, and its pairs are skipped later.
            with suppress(InputError, OSError):
                if isinstance(self.images, ImageDirectory):
                    digest.update(content_hash(self.images.paths[index]).encode())
                else:
                    digest.update(self._image(index).double().numpy(force=True).tobytes())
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
        chosen = generator.choice(len(self.images), self.protocol.n_sources, replace=False)
        return chosen.tolist(), generator

    def _name(self, index: int) -> str:
        if isinstance(self.images, ImageDirectory):
            return self.images.paths[index].relative_to(self.images.root).as_posix()
        return f"image {index}"

    def _image(self, index: int) -> Tensor:
        """(H, W), or (3, H, W) in a colour run."""
        in_colour = self.protocol.color
        try:
            if in_colour and isinstance(self.images, ImageDirectory):
                item: Any = read_colours(self.images.paths[index])
            else:
                item = self.images[index]
            image = item[0] if isinstance(item, tuple | list) else item
            if isinstance(image, Image):
                has_colours = in_colour and image.mode not in _GREY_MODES
                image = np.asarray(image.convert("RGB" if has_colours else "F"))
        except (OSError, ValueError, RuntimeError) as error:
            if is_out_of_memory(error):
                raise
            raise InputError(f"{self._name(index)} is unreadable: {error}") from error
        pixels = as_float_tensor(image, self._name(index))
        check_finite(pixels, self._name(index))
        planes = _as_planes(pixels, self._name(index))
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
