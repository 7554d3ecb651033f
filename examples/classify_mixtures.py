"""Does the layer help a network? It names both of two digits that are spoken at once.

    python examples/classify_mixtures.py FOLDER

FOLDER holds recordings of the Free Spoken Digit Dataset, named DIGIT_SPEAKER_TAKE.wav. Two sensors
each hear a blend of two of them, with a new mixing for every sample, and a little noise. Every
third take is kept for the test. One network is trained behind each front end, and on clean digits.
"""

from __future__ import annotations

from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path

import soundfile
import torch
from torch import Tensor, nn

import torchfca

LENGTH, BATCH, TEST_SAMPLES = 4096, 32, 1000
NOISE = 0.01  # of a digit's amplitude

Digits = tuple[Tensor, Tensor]  # waveforms (n, LENGTH), and their labels


def load(folder: Path) -> tuple[Digits, Digits]:
    """For training, and for the test."""
    paths = sorted(folder.glob("[0-9]_*_*.wav"))
    if not paths:
        raise SystemExit(f"{folder} holds no files named DIGIT_SPEAKER_TAKE.wav")
    waves = [torch.from_numpy(soundfile.read(path, LENGTH, dtype="float32")[0]) for path in paths]
    waves = torch.stack([nn.functional.pad(x / x.std(), (0, LENGTH - len(x))) for x in waves])
    labels = torch.tensor([int(path.name[0]) for path in paths])
    is_test = torch.tensor([int(path.stem.split("_")[-1]) % 3 == 0 for path in paths])
    return (waves[~is_test], labels[~is_test]), (waves[is_test], labels[is_test])


def draw(digits: Digits, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Mixtures (count, 2, LENGTH), their sources, and the labels (count, 2)."""
    waves, labels = digits
    first = torch.randint(len(waves), (count,))
    second = (first + torch.randint(1, len(waves), (count,))) % len(waves)
    chosen = torch.stack([first, second], 1)
    sources = waves[chosen]
    leaks = (0.3 + 0.6 * torch.rand(count, 2, 2)) * (1 - torch.eye(2))
    noise = NOISE * torch.randn_like(sources)
    return (torch.eye(2) + leaks) @ sources + noise, sources + noise, labels[chosen]


def standardized(x: Tensor) -> Tensor:
    return nn.functional.instance_norm(x)


def whitened(x: Tensor) -> Tensor:
    """The uncorrelated channels that are nearest to the given ones."""
    left, _, right = torch.linalg.svd(standardized(x), full_matrices=False)
    return left @ right * LENGTH**0.5


class Classifier(nn.Module):
    """Names a digit in each channel, with the same weights, since sources come in no set order."""

    def __init__(self) -> None:
        super().__init__()
        self.spectra = torchfca.embeddings.STFT(256, 128, 256, window="hann")
        self.scores = nn.Sequential(
            nn.BatchNorm1d(129),
            nn.Conv1d(129, 64, 5, stride=2), nn.BatchNorm1d(64), nn.ReLU(),
            nn.Conv1d(64, 64, 5), nn.BatchNorm1d(64), nn.ReLU(),
            nn.AdaptiveMaxPool1d(1), nn.Flatten(), nn.Linear(64, 10),
        )  # fmt: skip

    def forward(self, x: Tensor) -> Tensor:
        magnitudes = self.spectra(x.flatten(0, 1)).abs()
        return self.scores((magnitudes + 0.05).log()).unflatten(0, (-1, 2))


def loss_in_any_order(scores: Tensor, labels: Tensor) -> Tensor:
    losses = [
        nn.functional.cross_entropy(scores.mT, order, reduction="none").sum(1)
        for order in (labels, labels.flip(1))
    ]
    return torch.minimum(*losses).mean()


def accuracy(
    front: Callable[[Tensor], Tensor] | None, training: Digits, test: Digits, seed: int, steps: int
) -> float:
    """The fraction of test samples with both digits right. With no `front`, of the clean digits."""

    def batch(digits: Digits, count: int) -> tuple[Tensor, Tensor]:
        mixtures, sources, labels = draw(digits, count)
        return standardized(sources) if front is None else front(mixtures), labels

    torch.manual_seed(seed)
    network = Classifier()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.005)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x, labels = batch(training, BATCH)
        optimizer.zero_grad()
        loss_in_any_order(network(x), labels).backward()
        optimizer.step()
        schedule.step()
    x, labels = batch(test, TEST_SAMPLES)
    named = network.eval()(x).argmax(2)
    return float((named.sort().values == labels.sort().values).all(1).float().mean())


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=1000)
    arguments = parser.parse_args()
    training, test = load(arguments.folder)
    fronts = {
        "no front end": standardized,
        "whitening": whitened,
        "InstanceFCA": torchfca.nn.InstanceFCA(2),
        "clean digits": None,
    }
    for name, front in fronts.items():
        scores = [
            accuracy(front, training, test, seed, arguments.steps)
            for seed in range(arguments.seeds)
        ]
        mean, low, high = sum(scores) / len(scores), min(scores), max(scores)
        print(f"{name:14} {mean:.1%} (from {low:.1%} to {high:.1%})")


if __name__ == "__main__":
    main()
