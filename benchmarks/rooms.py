"""`separate_sound` in simulated rooms, beside AuxIVA, ILRMA and FastMNMF2.

Needs pyroomacoustics. --voices is a folder of at least four dry 16 kHz recordings; without it, the
voices are synthetic.
"""

from __future__ import annotations

import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial

import numpy as np
import pyroomacoustics
import soundfile
import torch
from common import header, parse, row
from scipy.linalg import solve_toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.signal import correlate, fftconvolve

import torchfca
from torchfca._core.stft import spectrogram, waveform
from torchfca._io import demo_data as samples

RATE, LENGTH, TAPS = 16_000, 160_000, 512
# voices, microphones, and the reverberation time in seconds
SCENES = ((2, 2, 0.2), (2, 2, 0.5), (3, 3, 0.3), (2, 4, 0.3), (3, 2, 0.3))


def dry_voices(arguments: Namespace, count: int) -> np.ndarray:
    if arguments.voices is None:
        return samples.voices(count, LENGTH, arguments.generator).numpy()
    paths = sorted(arguments.voices.iterdir())
    chosen = torch.randperm(len(paths), generator=arguments.generator)[:count]
    return np.stack([np.resize(soundfile.read(paths[k])[0], LENGTH) for k in chosen])


def record(arguments: Namespace, count: int, microphones: int, echo: float) -> np.ndarray:
    """(voices, microphones, T): speakers 1.3 m from a row of microphones that are 8 cm apart."""
    size = [6, 5, 3]
    absorption, order = pyroomacoustics.inverse_sabine(echo, size)
    room = pyroomacoustics.ShoeBox(
        size, RATE, materials=pyroomacoustics.Material(absorption), max_order=order
    )
    places = torch.arange(count) + 0.2 + 0.6 * torch.rand(count, generator=arguments.generator)
    for angle in places.numpy() * np.pi / count:
        room.add_source([3 + 1.3 * np.cos(angle), 2 + 1.3 * np.sin(angle), 1.4])
    room.add_microphone_array(np.array([[3 + 0.08 * k, 2, 1.3] for k in range(microphones)]).T)
    room.compute_rir()
    heard = np.array(
        [
            [fftconvolve(responses[k], voice)[:LENGTH] for responses in room.rir]
            for k, voice in enumerate(dry_voices(arguments, count))
        ]
    )
    return heard / heard[:, :1].std(2, keepdims=True)


def sdr(truths: np.ndarray, estimates: np.ndarray) -> float:
    """BSS Eval's: whatever a short filter of the truth explains counts as signal."""

    def decibels(truth: np.ndarray, estimate: np.ndarray) -> float:
        own, cross = (correlate(x, truth)[LENGTH - 1 :][:TAPS] for x in (truth, estimate))
        signal = cross @ solve_toeplitz(own, cross)
        return 10 * np.log10(signal / (estimate @ estimate - signal))

    table = np.array([[decibels(truth, estimate) for estimate in estimates] for truth in truths])
    return table[linear_sum_assignment(table, maximize=True)].mean()


def peer(name: str, recording: np.ndarray, count: int) -> np.ndarray:
    np.random.seed(0)
    frames = spectrogram(torch.from_numpy(recording), 4096).permute(2, 0, 1).contiguous().numpy()
    options = {"n_src": count} if name == "fastmnmf2" else {}
    outputs = getattr(pyroomacoustics.bss, name)(frames, n_iter=50, **options)
    return waveform(torch.from_numpy(outputs).permute(1, 2, 0), LENGTH).numpy()


def main() -> None:
    arguments = parse(__doc__, voices=None, trials=3)

    def ours(recording: np.ndarray, count: int) -> np.ndarray:
        sound = torch.from_numpy(recording).to(arguments.device)
        return torchfca.separate_sound(sound, RATE, count).sources.numpy(force=True)

    names = ("auxiva", "ilrma", "fastmnmf2")
    methods: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {"separate_sound": ours}
    methods |= {name: partial(peer, name) for name in names}
    header("voices, microphones, RT60", *methods)
    for count, microphones, echo in SCENES:
        scores: dict[str, list[tuple[float, float]]] = {name: [] for name in methods}
        for _ in range(arguments.trials):
            heard = record(arguments, count, microphones, echo)
            noise = samples.gaussian(microphones, LENGTH, generator=arguments.generator).numpy()
            recording = heard.sum(0) + 0.004 * noise
            before = sdr(heard[:, 0], recording[[0] * count])
            for name, method in methods.items():
                if count == microphones or name not in names[:2]:
                    start = time.perf_counter()
                    estimates = method(recording, count)
                    seconds = time.perf_counter() - start
                    scores[name].append((sdr(heard[:, 0], estimates) - before, seconds))
        cells = (
            "{:.1f} dB, {:.1f} s".format(*np.mean(own, 0)) if own else "" for own in scores.values()
        )
        row(f"{count}, {microphones}, {echo} s", *cells)


if __name__ == "__main__":
    main()
