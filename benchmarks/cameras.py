"""`separate` on blends of two photographs, as cameras and scanners save them."""

from __future__ import annotations

import io
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from common import header, parse, row
from PIL import Image
from scipy import ndimage

import torchfca
from torchfca._io import demo_data
from torchfca.errors import FCAWarning
from torchfca.evaluation._images import ImageDirectory

MIN_SIDE, MAX_SIDE, MARGIN = 120, 400, 60
GOOD, WRONG = 0.02, 0.05  # unmixing errors


class Scenes:
    """Draws pairs of images with values from 0 to 255, their blends, and a camera's damage."""

    def __init__(self, arguments: Namespace) -> None:
        photos = arguments.photos
        self.paths = ImageDirectory(photos).paths if photos else demo_data.photo_paths()
        self.random = np.random.default_rng(arguments.seed)

    def pair(self, mode: str = "L") -> np.ndarray:
        """The crop starts off the files' own JPEG grid, which both images would share."""
        while True:
            paths = self.random.choice(self.paths, 2, replace=False)
            images = [np.asarray(Image.open(path).convert(mode), float)[3:, 5:] for path in paths]
            height, width = np.min([x.shape[:2] for x in images], 0).clip(max=MAX_SIDE)
            pair = np.stack([x[:height, :width] for x in images])
            if min(height, width) >= MIN_SIDE and pair.reshape(2, -1).std(1).min() > 10:
                return pair

    def mixing(self) -> np.ndarray:
        first, second = self.random.uniform(0.2, 0.4, 2)
        return np.array([[1 - first, first], [second, 1 - second]])

    def saved(self, light: np.ndarray, noise: float = 0.5, jpeg: int | None = None) -> np.ndarray:
        pixels = (light + noise * self.random.normal(size=light.shape)).round().clip(0, 255)
        if jpeg is None:
            return pixels
        files = [io.BytesIO() for _ in pixels]
        for image, file in zip(pixels.astype(np.uint8), files, strict=True):
            Image.fromarray(image).save(file, "JPEG", quality=jpeg)
        return np.stack([np.asarray(Image.open(file), float) for file in files])

    def toned(self, light: np.ndarray, s_curve: bool) -> np.ndarray:
        x = (light / 255) ** self.random.uniform(0.4, 0.7, (2, 1, 1))
        strength = self.random.uniform(0.3, 1, (2, 1, 1)) if s_curve else 0
        return 255 * (x + strength * (3 * x**2 - 2 * x**3 - x))


def separated(z: np.ndarray, arguments: Namespace, **options: Any) -> tuple[torchfca.Result, str]:
    """The result, and the text of its warnings."""
    channels = torch.from_numpy(z if z.ndim == 3 else z.transpose(0, 3, 1, 2))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FCAWarning)
        result = torchfca.separate(channels.to(arguments.device), **options)
    return result, " ".join(str(each.message) for each in caught)


def errors_by_format(arguments: Namespace) -> None:
    header("saved as", "median error", "good, with a warning", "wrong, with none")
    formats: dict[str, dict[str, Any]] = {
        "8-bit": {"noise": 0},
        "noise of 2 grey levels": {"noise": 2},
        "JPEG 90": {"jpeg": 90},
        "colour JPEG 90": {"jpeg": 90},
        "8-bit, white margins": {"noise": 0},
    }
    for name, damage in formats.items():
        scenes, outcomes = Scenes(arguments), []
        for _ in range(arguments.trials):
            pair, mixing = scenes.pair("RGB" if "colour" in name else "L"), scenes.mixing()
            if "margins" in name:
                pair = np.pad(pair, [(0, 0), *[(MARGIN, MARGIN)] * 2], constant_values=255)
            z = scenes.saved(np.tensordot(mixing, pair, 1), **damage)
            result, text = separated(z, arguments)
            error = torchfca.unmixing_error(mixing * pair.reshape(2, -1).std(1), result.mixing)
            outcomes.append((float(error), bool(text)))
        errors, warned = map(np.array, zip(*outcomes, strict=True))
        false_alarms, misses = ((errors < GOOD) & warned).sum(), ((errors > WRONG) & ~warned).sum()
        row(name, float(np.median(errors)), false_alarms, misses)


def snr(pair: np.ndarray, sources: torch.Tensor) -> float:
    """The sources' mean signal-to-noise ratio in dB, whatever their order, scale and mean."""
    explained = np.corrcoef(pair.reshape(2, -1), sources.flatten(1).cpu())[:2, 2:] ** 2
    decibels = 10 * np.log10(explained / (1 - explained))
    return max(decibels.trace(), decibels[::-1].trace()) / 2


def corrections(arguments: Namespace) -> None:
    scenes = Scenes(arguments)

    def curved(s_curve: bool, jpeg: int | None = None) -> Callable[[np.ndarray], np.ndarray]:
        def damage(pair: np.ndarray) -> np.ndarray:
            light = np.tensordot(scenes.mixing(), pair, 1)
            return scenes.saved(scenes.toned(light, s_curve), jpeg=jpeg)

        return damage

    def blurred_leak(pair: np.ndarray) -> np.ndarray:
        own = scenes.mixing().diagonal()[:, None, None]
        leak = ndimage.gaussian_filter(pair[::-1], scenes.random.uniform(1, 2.5), axes=(1, 2))
        return scenes.saved(own * pair + (1 - own) * leak)

    header("damage", "option", "SNR without, dB", "SNR with, dB", "warning names the option")
    for name, option, damage in (
        ("a gamma", "curves", curved(s_curve=False)),
        ("a gamma and an S-curve", "curves", curved(s_curve=True)),
        ("the same, and JPEG 90", "curves", curved(s_curve=True, jpeg=90)),
        ("a leak blurred by 1 to 2.5 pixels", "blur", blurred_leak),
    ):
        scores, named = [], 0
        for _ in range(max(arguments.trials // 3, 1)):
            pair = scenes.pair()
            z = damage(pair)
            plain, text = separated(z, arguments)
            corrected = separated(z, arguments, **{option: True})[0]
            scores.append([snr(pair, each.sources) for each in (plain, corrected)])
            named += option in text
        row(name, option, *map(float, np.median(scores, 0)), f"{named} of {len(scores)}")


def main() -> None:
    arguments = parse(__doc__, trials=60)
    errors_by_format(arguments)
    corrections(arguments)


if __name__ == "__main__":
    main()
