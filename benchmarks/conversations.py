"""`separate_sound` with no count given, and on close microphones, in a measured room.

It needs pyroomacoustics. All sound is at 16 kHz.

--voices      a folder of at least five dry recordings, each of another reader.
--responses   a .npy file of measured impulse responses (positions, microphones, taps).
"""

from __future__ import annotations

import warnings
from argparse import Namespace

import numpy as np
import soundfile
import torch
from common import header, parse, row
from rooms import NOISE, RATE, at_two_microphones, sdr
from scipy.signal import fftconvolve, resample

import torchfca
from torchfca._io import demo_data as samples

GOOD_GAIN, POOR_GAIN = 8, 3  # dB
CONVERSATION, TURN = 60 * RATE, 4 * RATE
BLEED = 10 ** (-15 / 20)
# Sound takes this many samples longer to reach another talker's microphone.
TRAVEL_TIME = 64


def with_noise(arguments: Namespace, sound: np.ndarray) -> np.ndarray:
    noise = samples.gaussian(*sound.shape, generator=arguments.generator).numpy()
    return sound + NOISE * noise


def counting(arguments: Namespace, count: int) -> list[str]:
    """The table's cells for scenes with this many voices and two microphones."""
    wrong: list[bool] = []  # Each list tells, for each such result, whether it had a warning.
    good: list[bool] = []
    poor: list[bool] = []
    for _ in range(arguments.trials):
        images = at_two_microphones(arguments, count)[1]
        recording = with_noise(arguments, images.sum(0))
        with warnings.catch_warnings(record=True, action="always") as caught:
            sources = torchfca.separate_sound(recording, RATE, "auto").sources.numpy()
        if len(sources) != count:
            wrong.append(bool(caught))
        elif count > 1:
            gain = sdr(images[:, 0], sources) - sdr(images[:, 0], recording[[0] * count])
            good += [bool(caught)] * int(gain > GOOD_GAIN)
            poor += [bool(caught)] * int(gain < POOR_GAIN)
    warned = (f"{sum(kind)} of {len(kind)}" if kind else "" for kind in (wrong, good, poor))
    return [f"{arguments.trials - len(wrong)} of {arguments.trials}", *warned]


def conversation(arguments: Namespace, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each talker's own sound, and the recording with the others' bleed through the room."""
    paths = sorted(arguments.voices.iterdir())
    chosen = torch.randperm(len(paths), generator=arguments.generator)[:count]
    voices = np.stack([np.resize(soundfile.read(paths[k])[0], CONVERSATION) for k in chosen])
    since_start = (np.arange(CONVERSATION) - TURN * np.arange(count)[:, None]) % (count * TURN)
    own = voices / voices.std(1, keepdims=True) * (since_start < 1.1 * TURN)
    pool = np.concatenate(np.load(arguments.responses))
    picks = torch.randint(len(pool), (count, count), generator=arguments.generator).numpy()
    responses = np.pad(pool[picks], ((0, 0), (0, 0), (TRAVEL_TIME, 0)))
    responses *= (
        BLEED * (1 - np.eye(count))[..., None] / np.linalg.norm(responses, axis=2)[..., None]
    )
    bleed = fftconvolve(responses, own[:, None], axes=2)[..., :CONVERSATION].sum(0)
    return own, with_noise(arguments, own + bleed)


def close_microphones(arguments: Namespace, count: int, ppm: float) -> list[str]:
    own, recording = conversation(arguments, count)
    before = np.mean(list(map(sdr, own[:, None], recording[:, None])))
    recording[1] = resample(recording[1], round(CONVERSATION * (1 + ppm / 1e6)))[:CONVERSATION]
    result = torchfca.separate_sound(recording, RATE, reference="own")
    after = np.mean(list(map(sdr, own[:, None], result.sources.numpy()[:, None])))
    return [f"{before:.1f}", f"{after:.1f}", f"{1e6 * result.drifts[1]:.2f}"]


def main() -> None:
    arguments = parse(__doc__, voices=None, responses=None, trials=20)
    if not (arguments.voices and arguments.responses):
        raise SystemExit("give --voices and --responses")
    header("voices", "counted right", "wrong counts warned", "good warned", "poor warned")
    for count in (1, 2, 3):
        row(count, *counting(arguments, count))
    header("talkers", "drift, ppm", "SDR before, dB", "SDR after, dB", "estimated drift, ppm")
    for count, ppm in ((2, 0), (2, 100), (5, 0)):
        row(count, ppm, *close_microphones(arguments, count, ppm))


if __name__ == "__main__":
    main()
