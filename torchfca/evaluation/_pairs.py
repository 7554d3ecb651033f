"""Seeded random pairs of images, prepared and mixed by a protocol."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from .._core.checks import check_count
from .._core.memory import is_out_of_memory
from .._core.tensors import mix
from .._imaging.degradation import Recorder
from .._io.demo_data import standardized
from .._io.folders import remedy_for
from ..errors import InputError
from ._images import ImageDirectory
from ._pair_images import PairSettings, draw_images, image_name, read_image
from ._protocol import MixingKind, Protocol

OUT_OF_MEMORY = "out of memory while reading this pair"


class _Fields(NamedTuple):
    number: int
    names: tuple[str, ...]
    mixing: Tensor
    mixtures: Tensor | None
    problem: str = ""
    sources: Tensor | None = None


class Pair(_Fields):
    """An item of `ImagePairs`, as a named tuple.

    Attributes:
        number: its index.
        names: of the s images.
        mixing: the true ``(s, s)``.
        mixtures: ``(s, H, W)`` or ``(s, 3, H, W)``, or None if the pair cannot be used.
        problem: why not.
        sources: the standardised images, shaped like the mixtures.

    >>> import torch
    >>> pairs = ImagePairs([torch.rand(1, 64, 64).cumsum(1) for _ in range(3)], 2)
    >>> pairs[1].number, pairs[1].mixing.shape
    (1, torch.Size([2, 2]))
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases pickled `sources` beside a tuple, which can no longer take it in."""
        vars(self).update(state)
        self.__class__ = _StoredPair


class _StoredPair(Pair):
    sources = None  # This hides the field, so the pickled attribute shows.


class ImagePairs(PairSettings, Dataset[Pair]):
    """Pairs of distinct images, cut to their common top-left part, standardised and mixed.

    The defaults are the paper's protocol. With `noise` or `jpeg`, the mixtures are as a camera
    saves them: they fill the range from 0 to 255, get the noise, are rounded, and are compressed.

    Args:
        images: a folder, or a data set of images or of (image, label), such as torchvision's.
            An array may have its colours first or last. In a folder, copies of a file count once.
        count: the number of pairs, whose images are drawn with replacement. With "all", each
            image is used once; if some are left over, others come again to complete the last pair.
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

    def __init__(
        self,
        images: Any,
        count: int | Literal["all"] = 1000,
        *,
        seed: int = 0,
        noise: float = 0.0,
        jpeg: int | None = None,
        mixing: MixingKind = "rotation",
        n_sources: int = 2,
        color: bool = False,
        size: int | None = None,
    ) -> None:
        if count != "all":
            check_count(count, 'the number of pairs, unless it is "all",')
        check_count(seed, "seed", least=0)
        self.recorder = Recorder(noise, jpeg)
        self.recorder.check()
        self.protocol = Protocol(mixing, n_sources, color, size)
        self.protocol.check()
        self.images = ImageDirectory(Path(images)) if isinstance(images, str | Path) else images
        self.uses_each_once = count == "all"
        self.count = math.ceil(len(self.images) / n_sources) if count == "all" else count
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
        chosen, generator = draw_images(self, number)
        names = tuple(image_name(self, index) for index in chosen)
        # The mixing has a generator of its own, so that the images and the noise never change it.
        mixing = self.protocol.draw_mixing(np.random.default_rng([self.seed, number, 1]))
        try:
            images = [self.protocol.resized(read_image(self, image)) for image in chosen]
            sources = standardized(images, names)
            mixtures = self.recorder.record(mix(mixing, sources), generator)
        except InputError as error:
            return Pair(number, names, mixing, None, str(error))
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            return Pair(number, names, mixing, None, OUT_OF_MEMORY)
        return Pair(number, names, mixing, mixtures, sources=sources)
