"""`torchfca demo`: mixes and unmixes two photographs and two synthetic voices."""

from __future__ import annotations

from argparse import Namespace
from itertools import count
from pathlib import Path

import soundfile
import torch

from .._audio.separate_sound import separate_sound
from .._core.stft import spectrogram
from .._core.tensors import mix
from .._fca.metrics import unmixing_error
from .._io import demo_data as samples
from .._io import plotting
from .._io.atomic import Output, signed_files
from .._separation.separate import separate

_FILES = ("demo.png", "room.png", "room.wav", "room_source_1.wav", "room_source_2.wav")
_RATE = 8000


def run(arguments: Namespace) -> None:
    out = arguments.out or _unused_folder(arguments.force)
    with Output(out, arguments.force, _FILES, signed_files(out, _FILES)).staged() as folder:
        photos, room = _photos(folder), _room(folder)
    print(f"{photos}; see {out / 'demo.png'}")
    print(f"{room}; see {out / 'room.png'}, and hear the .wav files")


def _photos(folder: Path) -> str:
    photos = samples.photos(2)
    mixing = photos.new_tensor([[0.6, 0.4], [0.35, 0.65]])
    mixtures = (mix(mixing, photos) * 60).round()  # This is about as coarse as an 8-bit file.
    result = separate(mixtures)
    error = unmixing_error(mixing, result.mixing)
    summary = f"unmixing error {error:.2g} (estimated {result.error_estimate:.2g})"
    panels = plotting.numbered("mixture", mixtures) | plotting.numbered("recovered", result.sources)
    plotting.save(plotting.gallery([panels], summary), folder / "demo.png")
    return summary


def _room(folder: Path) -> str:
    generator = torch.Generator().manual_seed(0)
    heard = samples.room(samples.voices(2, 10 * _RATE, generator), 2, generator, echo=1200)
    heard *= 0.7 / heard.sum(0).abs().max()
    recording, truths = heard.sum(0), heard[:, 0]
    sources = separate_sound(recording, _RATE).sources
    before, after = (torch.cdist(truths, x).amin(1) for x in (recording[:1], sources))
    gain = 20 * (before / after).log10().mean()
    summary = f"two synthetic voices in a simulated room, each {gain:.0f} dB clearer"
    _save(recording, folder / "room.wav")
    for number, source in enumerate(sources, 1):
        _save(source[None], folder / f"room_source_{number}.wav")
    columns = [
        plotting.numbered(name, spectrogram(sound[:, : 4 * _RATE], 256).transpose(0, 1))
        for name, sound in (("microphone", recording), ("recovered", sources))
    ]
    plotting.save(plotting.gallery(columns, summary), folder / "room.png")
    return summary


def _save(sound: torch.Tensor, path: Path) -> None:
    with soundfile.SoundFile(path, "w", _RATE, len(sound)) as file:
        file.software = "torchfca"
        file.write(sound.T.numpy())


def _unused_folder(force: bool) -> Path:
    folders = (Path("demo" if number == 1 else f"demo-{number}") for number in count(1))
    return next(folder for folder in folders if force or not folder.exists())
