"""Do the layers help a small network? Needs scikit-image.

Two sensors each see a blend of a texture (brick, grass or gravel) and a photograph that is ten
times stronger. Every sample has a mixing of its own, or with --shared, all have the same. The
network names the texture. It trains on patches from the top halves of the images, and is tested on
the bottom halves.
"""

from __future__ import annotations

from argparse import ArgumentParser
from functools import partial

import torch
from skimage import color, data
from torch import Tensor, nn

import torchfca

SIDE, BATCH = 24, 32
STRENGTHS = torch.tensor([1.0, 10.0])
SHARED = torch.tensor([[1.0, 1.0], [2.0, 0.9]])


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


def draw(count: int, half: int, shared: bool) -> tuple[Tensor, Tensor]:
    texture, labels = patches(TEXTURES, count, half)
    sources = torch.stack([texture, patches(PHOTOS, count, half)[0]], 1)
    mixings = SHARED.expand(count, 2, 2) if shared else torch.randn(count, 2, 2)
    return torch.einsum("bps,bshw->bphw", mixings * STRENGTHS, sources), labels


class InstanceWhitening(nn.Module):
    """Each sample's principal components, the strongest first, with variance 1."""

    def forward(self, x: Tensor) -> Tensor:
        centered = (x - x.mean((2, 3), keepdim=True)).flatten(2)
        components = torch.linalg.svd(centered, full_matrices=False).Vh
        return components.view_as(x) * SIDE


def accuracy(front: nn.Module, loss_weight: float, seed: int, steps: int, shared: bool) -> float:
    torch.manual_seed(seed)
    network = nn.Sequential(
        nn.Conv2d(2, 8, 3), nn.BatchNorm2d(8), nn.ReLU(),
        nn.Conv2d(8, 8, 3, stride=2), nn.BatchNorm2d(8), nn.ReLU(),
        nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 3),
    )  # fmt: skip
    model = nn.Sequential(front, network)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x, labels = draw(BATCH, 0, shared)
        y = front(x)
        loss = nn.functional.cross_entropy(network(y), labels)
        if loss_weight:
            loss = loss + loss_weight * front.loss(y)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    x, labels = draw(1000, 1, shared)
    return float((model.eval()(x).argmax(1) == labels).float().mean())


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--shared", action="store_true", help="one mixing for all samples")
    arguments = parser.parse_args()
    own = (
        ("InstanceNorm2d", partial(nn.InstanceNorm2d, 2), 0),
        ("whitening alone", InstanceWhitening, 0),
        ("InstanceFCA", partial(torchfca.nn.InstanceFCA, 2), 0),
    )
    layer = partial(torchfca.FCA, 2, embedding="differences", orthogonal=False)
    shared = (
        ("BatchNorm2d", partial(nn.BatchNorm2d, 2), 0),
        ("FCA without its loss", layer, 0),
        ("FCA with its loss", layer, 1),
    )
    for name, make_front, loss_weight in shared if arguments.shared else own:
        scores = []
        for seed in range(arguments.seeds):
            torch.manual_seed(seed)
            scores.append(
                accuracy(make_front(), loss_weight, seed, arguments.steps, arguments.shared)
            )
        mean, low, high = sum(scores) / len(scores), min(scores), max(scores)
        print(f"{name:22} accuracy {mean:.1%} (from {low:.1%} to {high:.1%})")


if __name__ == "__main__":
    main()
