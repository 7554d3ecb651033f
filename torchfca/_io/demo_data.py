"""Sources that need no download: scikit-image's photographs, random matrices and waveforms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Generator, Tensor

from .._core.tensors import cosine_basis
from ..errors import InputError
from .images.files import read_grey

_PHOTOS = (
    "astronaut.png", "camera.png", "coffee.png", "chelsea.png", "rocket.jpg", "motorcycle_left.png",
    "ihc.png", "coins.png", "brick.png", "grass.png", "gravel.png", "hubble_deep_field.jpg",
)  # fmt: skip

#: The paper's usual mixing.
ROTATION = torch.tensor([[1.0, 1.0], [-1.0, 1.0]], dtype=torch.float64) / math.sqrt(2)


def photo_paths() -> list[Path]:
    package = find_spec("skimage")
    if package is None or package.origin is None:
        raise InputError(
            "the sample photographs come with scikit-image; install it, or the `demo` extra"
        )
    return [Path(package.origin).parent / "data" / name for name in _PHOTOS]


def photos(count: int) -> Tensor:
    paths = photo_paths()
    if count > len(paths):
        raise InputError(f"there are {len(paths)} sample photographs, not {count}; ask for fewer")
    return standardized([read_grey(path) for path in paths[:count]])


def standardized(sources: Sequence[Tensor], names: Sequence[str] = ()) -> Tensor:
    """Stacks the common top-left part, each with mean 0 and variance 1, in double precision."""
    common = [
        slice(min(sides)) for sides in zip(*(source.shape for source in sources), strict=True)
    ]
    stacked = torch.stack([source[tuple(common)].double() for source in sources])
    deviation, mean = torch.std_mean(
        stacked, tuple(range(1, stacked.ndim)), correction=0, keepdim=True
    )
    if (constant := deviation.flatten() <= 1e-12 * mean.abs().flatten()).any():
        name = names[int(constant.nonzero()[0])] if names else "a source"
        raise InputError(f"{name} is constant in the part that the sources have in common")
    return (stacked - mean) / deviation


def gaussian(*shape: int, generator: Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64, device="cpu")


def haar(rows: int, columns: int, generator: Generator) -> Tensor:
    """Orthonormal columns, uniformly at random."""
    q, r = torch.linalg.qr(gaussian(rows, columns, generator=generator))
    return q * r.diagonal().sign()


def random_mixing(channels: int, sources: int, generator: Generator) -> Tensor:
    """A generic mixing with a condition number of 2.5."""
    gains = torch.linspace(1, 0.4, sources, dtype=torch.float64, device="cpu")
    return haar(channels, sources, generator) * gains @ haar(sources, sources, generator)


def free_matrices(count: int, rows: int, columns: int, generator: Generator) -> Tensor:
    """Free sources with entries that look Gaussian; they differ only in their singular values."""
    rank = min(rows, columns)
    grid = (torch.arange(rank, dtype=torch.float64) + 0.5) / rank
    spectra = (grid**power + 0.02 for power in torch.linspace(2, 5, count))
    return standardized(
        [
            haar(rows, rank, generator) * values @ haar(columns, rank, generator).T
            for values in spectra
        ]
    )


def wigner_and_wishart(size: int, generator: Generator) -> Tensor:
    """The paper's self-adjoint pair, centred, with tr(X²)/N near 1."""
    square, wide = (
        gaussian(size, size, generator=generator),
        gaussian(size, 2 * size, generator=generator),
    )
    wishart = wide @ wide.T / (2 * size) - torch.eye(size)
    return torch.stack([(square + square.T) / math.sqrt(2 * size), math.sqrt(2) * wishart])


def smooth_spectrum(rows: int, columns: int) -> Tensor:
    """The paper's rectangular source: singular values (x − 1)⁴ between sine and cosine bases."""
    grid = (torch.arange(rows, dtype=torch.float64) + 0.5) / rows
    # The DST-II is the DCT-II with its rows reversed and every other column negated.
    sines = cosine_basis(rows, grid).flip(0) * (-1) ** torch.arange(rows)
    return sines * (grid - 1) ** 4 @ cosine_basis(columns, grid)[:, :rows].T


def waveform(shape: str, cycles: float, length: int) -> Tensor:
    phase = torch.arange(length, dtype=torch.float64) * cycles / length % 1
    waves = {
        "cosine": (2 * math.pi * phase).cos(),
        "square": (phase < 0.5) * 2.0 - 1,
        "sawtooth": 2 * phase - 1,
    }
    return waves[shape].double()


def voices(count: int, length: int, generator: Generator) -> Tensor:
    """Speech-like signals at 8 kHz: syllables of harmonics with a gliding pitch, plus noise."""
    syllable = 1600
    syllables = math.ceil(length / syllable)
    draws = torch.rand(3, count, syllables, 1, generator=generator, dtype=torch.float64)
    time = torch.linspace(0, 1, syllable, dtype=torch.float64)
    pitch = (90 + 160 * draws[0]) * (1 + 0.3 * (draws[1] - 0.5) * time)
    phase = 2 * math.pi * pitch.cumsum(-1) / 8000
    voiced = torch.stack([(k * phase).sin() / k for k in range(1, 9)]).sum(0)
    breath = gaussian(count, syllables, syllable, generator=generator)
    envelope = draws[2].square() * (math.pi * time).sin().square()
    return standardized(
        list((envelope * (voiced + 0.1 * breath) + 0.002 * breath).flatten(1)[:, :length])
    )


def room(sources: Tensor, microphones: int, generator: Generator, echo: int = 320) -> Tensor:
    """Source images (s, microphones, T), with random delays and `echo` samples of reverberation."""
    count, length = sources.shape
    responses = 0.1 * gaussian(count, microphones, echo, generator=generator)
    responses *= torch.exp(-torch.arange(echo) / (0.1875 * echo))
    responses.scatter_(2, torch.randint(8, (count, microphones, 1), generator=generator), 1.0)
    size = length + echo
    spectra = torch.fft.rfft(responses, size) * torch.fft.rfft(sources, size)[:, None]
    return torch.fft.irfft(spectra, size)[..., :length]


def conversation(sources: Tensor, turn: int, generator: Generator, echo: int = 320) -> Tensor:
    """Source images (s, s, T) of talkers who each have a close microphone.

    They speak in turns of `turn` samples, which overlap by a tenth. Each reaches the other
    microphones 15 dB down.
    """
    count, length = sources.shape
    since_start = (torch.arange(length) - turn * torch.arange(count)[:, None]) % (count * turn)
    speech = sources * (since_start < 1.1 * turn)
    is_own = torch.eye(count, dtype=torch.bool)[..., None]
    bleed = room(speech, count, generator, echo)
    gains = 10 ** (-15 / 20) * speech.norm(dim=1)[:, None] / bleed.norm(dim=2)
    return speech[:, None].where(is_own, gains[..., None] * bleed)


def printed_page(height: int, width: int, letter_size: int, generator: Generator) -> Tensor:
    """A page (H, W) of random words, with values from 0 to 1."""
    from PIL import Image, ImageDraw, ImageFont

    page, font = Image.new("L", (width, height), 255), ImageFont.load_default(letter_size)
    letters = "eeeaaoonnttiirrsshldcumfpgwb      "
    margin = width // 12 + int(torch.randint(letter_size, (), generator=generator))
    for top in range(margin, height - margin - letter_size, round(1.5 * letter_size)):
        count = int(1.9 * (width - 2 * margin) / letter_size)
        line = "".join(
            letters[n] for n in torch.randint(len(letters), (count,), generator=generator)
        )
        ImageDraw.Draw(page).text((margin, top), line, 20, font)
    return torch.frombuffer(bytearray(page.tobytes()), dtype=torch.uint8).view(height, width) / 255


def scanned(
    front: Tensor, back: Tensor, leak: float, degrees: float, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Both sides of a sheet with show-through, and without it. Each result has the shape (2, H, W).

    The back is shifted a little, and rotated by `degrees`.
    """
    from scipy import ndimage  # slow to import

    sides = ndimage.gaussian_filter(torch.stack([front, back]).numpy(), 0.7, axes=(1, 2))
    transmittance = 1 - leak * (1 - ndimage.gaussian_filter(sides[::-1, :, ::-1], 1.8, axes=(1, 2)))
    scans, clean = 0.94 * sides * transmittance, 0.94 * sides
    for both in (scans, clean):
        rotated = ndimage.rotate(both[1], degrees, reshape=False, order=1, mode="nearest")
        both[1] = ndimage.shift(rotated, (5, -8), order=0, mode="nearest")
    noise = 0.004 * torch.randn(scans.shape, generator=generator)
    return (torch.from_numpy(scans) + noise).clamp(0, 1), torch.from_numpy(clean)
