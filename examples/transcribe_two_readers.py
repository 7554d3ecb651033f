"""Puts `ConvolutiveFCA` in front of a pretrained speech recogniser, for two readers at once.

    pip install ".[whisper]"
    python examples/transcribe_two_readers.py SPEECH RESPONSES.npy

SPEECH is a folder of dry recordings at 16 kHz, each of another reader. RESPONSES.npy holds a room's
impulse responses at that rate, as (positions, microphones, taps). The model is downloaded from the
Hugging Face Hub when it is first used.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import soundfile
import torch
from scipy.signal import fftconvolve
from transformers import pipeline

import torchfca

RATE = 16_000

parser = ArgumentParser(description=__doc__)
parser.add_argument("speech", type=Path)
parser.add_argument("responses", type=Path)
parser.add_argument("--model", default="openai/whisper-tiny", help="its name, or a folder")
arguments = parser.parse_args()

# Two readers speak at once, from two places in the room.
readers = [soundfile.read(path)[0] for path in sorted(arguments.speech.iterdir())[:2]]
length = min(map(len, readers))
voices = np.stack([reader[:length] / reader[:length].std() for reader in readers])
responses = np.load(arguments.responses)
places = [len(responses) // 4, 3 * len(responses) // 4]
recording = fftconvolve(responses[places], voices[:, None], axes=2)[..., :length].sum(0)
recording = torch.from_numpy(recording / abs(recording).max()).float()

front_end = torchfca.nn.ConvolutiveFCA(len(recording), RATE, n_sources=2)
sources = front_end(recording[None])[0]

recogniser = pipeline("automatic-speech-recognition", arguments.model)
sounds = {"microphone 1": recording[0], "source 1": sources[0], "source 2": sources[1]}
for name, sound in sounds.items():
    transcript = recogniser({"raw": sound.numpy(), "sampling_rate": RATE})["text"]
    print(f"{name}: {transcript.strip()}")
