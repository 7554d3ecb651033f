"""`separate_sound` on convolutive mixtures, beside AuxIVA, ILRMA and FastMNMF2.

It needs pyroomacoustics. All sound is at 16 kHz. The rooms are simulated, unless one of the last
two options is given.

--voices      a folder of at least four dry recordings. Without it, the voices are synthetic.
--responses   a .npy file of measured impulse responses (positions, microphones in a row, taps).
--recordings  a folder in which each subfolder holds sources that the same microphones recorded one
              at a time. Their sums are the mixtures.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import combinations

import numpy as np
import pyroomacoustics
import soundfile
import torch
from common import header, parse, race, row
from scipy.linalg import solve_toeplitz
from scipy.optimize import linear_sum_assignment
from scipy.signal import correlate, fftconvolve

import torchfca
from torchfca._core.stft import spectrogram, waveform
from torchfca._io import demo_data as samples

RATE, LENGTH, TAPS = 16_000, 160_000, 512
# voices, microphones, and the reverberation time in seconds
SCENES = ((2, 2, 0.2), (2, 2, 0.5), (3, 3, 0.3), (2, 4, 0.3), (3, 2, 0.3))
NOISE = 0.004  # of a voice's deviation at the first microphone
# Well-separated talkers are at least this fraction of the measured positions apart.
MIN_DISTANCE = 1 / 9


def dry_voices(arguments: Namespace, count: int) -> np.ndarray:
    if arguments.voices is None:
        return samples.voices(count, LENGTH, arguments.generator).numpy()
    paths = sorted(arguments.voices.iterdir())
    chosen = torch.randperm(len(paths), generator=arguments.generator)[:count]
    return np.stack([np.resize(soundfile.read(paths[k])[0], LENGTH) for k in chosen])


def simulated(arguments: Namespace, count: int, microphones: int, echo: float) -> np.ndarray:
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


def measured(arguments: Namespace, count: int, microphones: int) -> np.ndarray:
    """(voices, microphones, T): random positions, and microphones 1 to 4 places apart."""
    responses, generator = np.load(arguments.responses), arguments.generator
    gap = int(torch.randint(1, 5, (), generator=generator))
    first = int(
        torch.randint(responses.shape[1] - gap * (microphones - 1), (), generator=generator)
    )
    positions = torch.randperm(len(responses), generator=generator)[:count].numpy()
    chosen = responses[positions][:, first::gap][:, :microphones]
    heard = fftconvolve(chosen, dry_voices(arguments, count)[:, None], axes=2)[..., :LENGTH]
    return heard / heard[:, :1].std(2, keepdims=True)


def at_two_microphones(arguments: Namespace, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Dry voices (count, T), and their images (count, 2, T) from well-separated positions."""
    responses = np.load(arguments.responses)[:, :2]
    responses = responses[:: max(round(MIN_DISTANCE * len(responses)), 1)]
    places = torch.randperm(len(responses), generator=arguments.generator)[:count].numpy()
    voices = dry_voices(arguments, count)
    images = fftconvolve(responses[places], voices[:, None], axes=2)[..., :LENGTH]
    return voices, images / images[:, :1].std(2, keepdims=True)


def scenes(arguments: Namespace) -> Iterator[tuple[str, list[np.ndarray], float]]:
    """A row's name, its scenes as (voices, microphones, T), and the sensor noise to add."""
    trials = range(arguments.trials)
    if arguments.recordings:
        folders = sorted({path.parent for path in arguments.recordings.rglob("*.flac")})
        groups = [
            [soundfile.read(path)[0].T for path in sorted(each.iterdir())] for each in folders
        ]
        for count in (2, 3):
            sums = [np.stack(chosen) for group in groups for chosen in combinations(group, count)]
            if sums:
                yield f"{count} voices, {len(sums)} scene(s)", sums, 0.0
    elif arguments.responses:
        for count, microphones, _ in SCENES[1:]:
            drawn = [measured(arguments, count, microphones) for _ in trials]
            yield f"{count} voices, {microphones} microphones", drawn, NOISE
    else:
        for count, microphones, rt60 in SCENES:
            drawn = [simulated(arguments, count, microphones, rt60) for _ in trials]
            yield f"{count} voices, {microphones} microphones, RT60 {rt60} s", drawn, NOISE


def sdr(truths: np.ndarray, estimates: np.ndarray) -> float:
    """BSS Eval's: whatever a short filter of the truth explains counts as signal."""

    def decibels(truth: np.ndarray, estimate: np.ndarray) -> float:
        own, cross = (correlate(x, truth)[len(truth) - 1 :][:TAPS] for x in (truth, estimate))
        signal = cross @ solve_toeplitz(own, cross)
        return 10 * np.log10(signal / (estimate @ estimate - signal))

    table = np.array([[decibels(truth, estimate) for estimate in estimates] for truth in truths])
    return table[linear_sum_assignment(table, maximize=True)].mean()


def peer(name: str, recording: np.ndarray, count: int) -> np.ndarray:
    np.random.seed(0)
    frames = spectrogram(torch.from_numpy(recording), 4096).permute(2, 0, 1).contiguous().numpy()
    options = {"n_src": count} if name == "fastmnmf2" else {}
    outputs = getattr(pyroomacoustics.bss, name)(frames, n_iter=50, **options)
    return waveform(torch.from_numpy(outputs).permute(1, 2, 0), recording.shape[1]).numpy()


def estimate(name: str, recording: np.ndarray, count: int, device: torch.device) -> np.ndarray:
    if name != "separate_sound":
        return peer(name, recording, count)
    sound = torch.from_numpy(recording).to(device)
    return torchfca.separate_sound(sound, RATE, count).sources.numpy(force=True)


def main() -> None:
    arguments = parse(__doc__, voices=None, responses=None, recordings=None, trials=3)
    names = ("separate_sound", "auxiva", "ilrma", "fastmnmf2")
    header("scene", *names, "counted right")
    for title, images, noise_level in scenes(arguments):
        scores: dict[str, list[tuple[float, float]]] = {name: [] for name in names}
        counted_right = 0
        for heard in images:
            count, microphones, length = heard.shape
            noise = samples.gaussian(microphones, length, generator=arguments.generator).numpy()
            recording = heard.sum(0) + noise_level * noise
            before = sdr(heard[:, 0], recording[[0] * count])
            # AuxIVA and ILRMA need as many microphones as voices.
            able = names if count == microphones else (names[0], names[-1])
            works = (partial(estimate, name, recording, count, arguments.device) for name in able)
            for name, run in zip(able, race(*works), strict=True):
                scores[name].append((sdr(heard[:, 0], run.value) - before, run.seconds))
            counted_right += len(torchfca.separate_sound(recording, RATE, "auto").sources) == count
        cells = (
            "{:.1f} dB, {:.1f} s".format(*np.mean(own, 0)) if own else "" for own in scores.values()
        )
        row(title, *cells, f"{counted_right} of {len(images)}")


if __name__ == "__main__":
    main()
