"""Do the layers help a small network? Needs scikit-image.

Sensors each see a blend of a texture (brick, grass or gravel) and something that hides it. The
network names the texture. It trains on patches from the top halves of the images, and is tested on
the bottom halves. The scenes are:

speckle  two noises whose strength varies over the patch; three sensors; a mixing for each sample
photo    a photograph ten times stronger; two sensors; a mixing for each sample
shared   the same photograph, and one mixing for all samples
"""

from __future__ import annotations

from argparse import ArgumentParser
from functools import partial

import torch
from skimage import color, data
from torch import Tensor, nn

import torchfca

SIDE, BATCH = 24, 32
SHARED_MIXING = torch.tensor([[1.0, 1.0], [2.0, 0.9]])


def standardized(*images: object) -> Tensor:
    stack = torch.stack([torch.as_tensor(image).float() for image in images])
    return (stack - stack.mean((1, 2), keepdim=True)) / stack.std((1, 2), keepdim=True)


TEXTURES = standardized(data.brick(), data.grass(), data.gravel())
PHOTOS = standardized(
    data.camera(), color.rgb2gray(data.astronaut()), color.rgb2gray(data.immunohistochemistry())
)


def patches(images: Tensor, count: int, half: int) -> tuple[Tensor, Tensor]:
    windows = images.chunk(2, 1)[half].unfold(1, SIDE, 1).unfold(2, SIDE, 1)
    which, down, across = (torch.randint(size, (count,)) for size in windows.shape[:3])
    return windows[which, down, across], which


def speckle(count: int) -> Tensor:
    strength = nn.functional.interpolate(torch.rand(count, 2, 4, 4) ** 2, SIDE, mode="bilinear")
    return 3 * strength * torch.randn(count, 2, SIDE, SIDE)


def draw(count: int, half: int, scene: str) -> tuple[Tensor, Tensor]:
    texture, labels = patches(TEXTURES, count, half)
    hiding = speckle(count) if scene == "speckle" else 10 * patches(PHOTOS, count, half)[0][:, None]
    sources = torch.cat([texture[:, None], hiding], 1)
    size = sources.shape[1]
    mixings = SHARED_MIXING if scene == "shared" else torch.rand(count, size, size)
    return (mixings @ sources.flatten(2)).view_as(sources), labels


class InstanceWhitening(nn.Module):
    """Each sample's principal components, the strongest first, with variance 1."""

    def forward(self, x: Tensor) -> Tensor:
        centered = (x - x.mean((2, 3), keepdim=True)).flatten(2)
        components = torch.linalg.svd(centered, full_matrices=False).Vh
        return components.view_as(x) * SIDE


class Classifier(nn.Module):
    """Reads every channel with the same weights, since sources come in no fixed order."""

    def __init__(self) -> None:
        super().__init__()
        self.scores = nn.Sequential(
            nn.Conv2d(1, 8, 3), nn.BatchNorm2d(8), nn.ReLU(),
            nn.Conv2d(8, 8, 3, stride=2), nn.BatchNorm2d(8), nn.ReLU(),
            nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 3),
        )  # fmt: skip

    def forward(self, x: Tensor) -> Tensor:
        return self.scores(x.reshape(-1, 1, SIDE, SIDE)).view(len(x), -1, 3).logsumexp(1)


def accuracy(front: nn.Module, loss_weight: float, seed: int, steps: int, scene: str) -> float:
    torch.manual_seed(seed)
    network = Classifier()
    model = nn.Sequential(front, network)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x, labels = draw(BATCH, 0, scene)
        y = front(x)
        loss = nn.functional.cross_entropy(network(y), labels)
        if loss_weight:
            loss = loss + loss_weight * front.loss(y)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    x, labels = draw(1000, 1, scene)
    return float((model.eval()(x).argmax(1) == labels).float().mean())


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200)
    parser.add_argument("--scene", default="speckle", choices=("speckle", "photo", "shared"))
    arguments = parser.parse_args()
    sensors = 3 if arguments.scene == "speckle" else 2
    own = (
        ("InstanceNorm2d", partial(nn.InstanceNorm2d, sensors), 0),
        ("whitening alone", InstanceWhitening, 0),
        ("InstanceFCA", partial(torchfca.nn.InstanceFCA, sensors), 0),
    )
    layer = partial(torchfca.FCA, 2, orthogonal=False)
    shared = (
        ("BatchNorm2d", partial(nn.BatchNorm2d, 2), 0),
        ("FCA without its loss", layer, 0),
        ("FCA with its loss", layer, 1),
    )
    for name, make_front, loss_weight in shared if arguments.scene == "shared" else own:
        scores = []
        for seed in range(arguments.seeds):
            torch.manual_seed(seed)
            scores.append(
                accuracy(make_front(), loss_weight, seed, arguments.steps, arguments.scene)
            )
        mean, low, high = sum(scores) / len(scores), min(scores), max(scores)
        print(f"{name:22} accuracy {mean:.1%} (from {low:.1%} to {high:.1%})")


if __name__ == "__main__":
    main()
