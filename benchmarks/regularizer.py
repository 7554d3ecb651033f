"""The free entropy of a batch's features as a regulariser, with either sign, beside VICReg's.

A small network learns, without labels, to give two noisy views of a handwritten digit the same
features. Nothing but the regulariser keeps those from collapsing. A linear classifier then reads
them.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from common import header, parse, row
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from torch import Tensor, nn

from torchfca.nn import FreeEntropyLoss

FEATURES, BATCH, TRAINING_SAMPLES = 32, 256, 1200


def vicreg(features: Tensor) -> Tensor:
    """The variance and covariance terms of Bardes, Ponce and LeCun (2022), in their ratio."""
    covariance = features.T.cov()
    variances = covariance.diagonal()
    off_diagonal = (covariance - variances.diag()).square().sum() / FEATURES
    return (1 - (variances + 1e-4).sqrt()).relu().mean() + off_diagonal / 25


REGULARIZERS: dict[str, Callable[[Tensor], Tensor]] = {
    "none": lambda features: features.new_zeros(()),
    "`FreeEntropyLoss`": FreeEntropyLoss(),
    "its negative": lambda features: -FreeEntropyLoss()(features),
    "VICReg's": vicreg,
}


def view(images: Tensor) -> Tensor:
    return images * (torch.rand_like(images) > 0.2) + 0.15 * torch.randn_like(images)


def trained_features(images: Tensor, regularizer: Callable[[Tensor], Tensor], steps: int) -> Tensor:
    network = nn.Sequential(
        nn.Linear(images.shape[1], 128),
        nn.ReLU(),
        nn.Linear(128, FEATURES),
        nn.BatchNorm1d(FEATURES, affine=False),
    )
    optimizer = torch.optim.Adam(network.parameters(), 0.003)
    for _ in range(steps):
        batch = images[torch.randint(TRAINING_SAMPLES, (BATCH,))]
        first, second = network(view(batch)), network(view(batch))
        loss = (first - second).square().mean() + regularizer(first) + regularizer(second)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return network.eval()(images).detach()


def effective_rank(features: Tensor) -> float:
    """The exponential of the entropy of the variances of the principal components."""
    variances = torch.linalg.svdvals(features - features.mean(0)).square()
    return float(torch.special.entr(variances / variances.sum()).sum().exp())


def main() -> None:
    arguments = parse(__doc__, steps=1500, trials=3)
    pixels, labels = load_digits(return_X_y=True)
    images = torch.from_numpy(pixels).float() / 16
    header("regulariser", f"effective rank of {FEATURES}", "accuracy, %")
    for name, regularizer in REGULARIZERS.items():
        results = []
        for trial in range(arguments.trials):
            torch.manual_seed(arguments.seed + trial)
            features = trained_features(images, regularizer, arguments.steps)
            inputs = scale(features.numpy())
            classifier = LogisticRegression(max_iter=1000)
            classifier.fit(inputs[:TRAINING_SAMPLES], labels[:TRAINING_SAMPLES])
            accuracy = classifier.score(inputs[TRAINING_SAMPLES:], labels[TRAINING_SAMPLES:])
            results.append([effective_rank(features), 100 * accuracy])
        row(name, *torch.tensor(results).mean(0).tolist())


if __name__ == "__main__":
    main()
