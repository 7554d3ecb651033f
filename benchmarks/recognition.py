"""The word error rate of Whisper tiny on two simultaneous readers, behind several front ends.

It needs the `whisper` extra and pyroomacoustics. The reference text is the model's own transcript
of each dry recording. All sound is at 16 kHz.

--voices      a folder of dry recordings, each of another reader.
--responses   a .npy file of measured impulse responses (positions, microphones, taps).
"""

from __future__ import annotations

from itertools import permutations

import jiwer
import numpy as np
import torch
from common import header, parse, row
from rooms import LENGTH, NOISE, RATE, at_two_microphones, peer
from transformers import pipeline

import torchfca
from torchfca._io import demo_data as samples

MODEL = "openai/whisper-tiny"
# Whisper can repeat a phrase without end. Ten seconds of speech need about 40 tokens.
MAX_TOKENS = 80

recogniser = pipeline("automatic-speech-recognition", MODEL)


def transcripts(sounds: np.ndarray) -> list[str]:
    options = {"language": "en", "max_new_tokens": MAX_TOKENS, "num_beams": 1}
    texts = []
    for sound in sounds:
        clip = {"raw": np.float32(sound / abs(sound).max()), "sampling_rate": RATE}
        text = recogniser(clip, generate_kwargs=options)["text"]
        texts.append(jiwer.RemovePunctuation()(text.lower()))
    return texts


def main() -> None:
    arguments = parse(__doc__, voices=None, responses=None, trials=10)
    if not (arguments.voices and arguments.responses):
        raise SystemExit("give --voices and --responses")
    layer = torchfca.nn.ConvolutiveFCA(2, RATE)
    references: list[str] = []
    heard: dict[str, list[str]] = {}
    for _ in range(arguments.trials):
        voices, images = at_two_microphones(arguments, 2)
        noise = NOISE * samples.gaussian(2, LENGTH, generator=arguments.generator).numpy()
        recording = images.sum(0) + noise
        separated = layer(torch.from_numpy(recording).float()[None].to(arguments.device))
        outputs = {
            "no front end": transcripts(recording[:1]) * 2,
            "ILRMA": transcripts(peer("ilrma", recording, 2)),
            "`ConvolutiveFCA`": transcripts(separated[0].numpy(force=True)),
            "each reader alone": transcripts(images[:, 0] + noise[0]),
        }
        truth = transcripts(voices)
        references += truth
        for name, texts in outputs.items():
            orders = [list(order) for order in permutations(texts)]
            errors = [jiwer.wer(truth, order) for order in orders]
            heard.setdefault(name, []).extend(orders[int(np.argmin(errors))])
    header("words", *heard)
    words = sum(len(text.split()) for text in references)
    row(words, *(f"{jiwer.wer(references, texts):.1%}" for texts in heard.values()))


if __name__ == "__main__":
    main()
