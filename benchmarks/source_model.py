"""`InstanceFCA` with a trained source model, beside the same layer without one and `separate`.

Training takes crops from the top half of the images, and the test from the bottom half. --stains is
a folder of .npz files that each hold one array (stains, H, W) of a field of cells.
"""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable

import numpy as np
import torch
from cameras import Scenes
from common import header, parse, row
from torch import Tensor

import torchfca
from torchfca.nn import InstanceFCA, SourceModel, UnmixingLoss

SIDE, BATCH, TRAINING_CROPS, TEST_CROPS = 64, 32, 1600, 200


def examples(
    scenes: Scenes, draw: Callable[[], np.ndarray], count: int, is_test: bool, **damage: int
) -> tuple[Tensor, Tensor]:
    """Mixtures and their sources, both (count, 2, SIDE, SIDE)."""
    sources = []
    while len(sources) < count:
        half = np.array_split(draw(), 2, axis=1)[is_test]
        if half.shape[1] < SIDE:
            continue
        top, left = scenes.random.integers(np.array(half.shape[1:]) - SIDE + 1)
        crop = half[:, top : top + SIDE, left : left + SIDE]
        if crop.std((1, 2)).min() > 5:
            sources.append(crop)
    mixtures = [scenes.saved(np.tensordot(scenes.mixing(), x, 1), **damage) for x in sources]
    return torch.tensor(np.stack(mixtures)).float(), torch.tensor(np.stack(sources)).float()


def compare(
    name: str, arguments: Namespace, scenes: Scenes, draw: Callable[[], np.ndarray], **damage: int
) -> None:
    torch.manual_seed(arguments.seed)
    layer = InstanceFCA(2, source_model=SourceModel()).to(arguments.device)
    mixtures, sources = examples(scenes, draw, TRAINING_CROPS, False, **damage)
    batches = list(zip(mixtures.split(BATCH), sources.split(BATCH), strict=True))
    torchfca.Trainer(layer, max_epochs=arguments.epochs, tol=0, progress=False).fit(batches)

    test = examples(scenes, draw, TEST_CROPS, True, **damage)
    mixtures, sources = (x.to(arguments.device) for x in test)
    with torch.no_grad():
        by_separate = torch.stack([torchfca.separate(z, 2).sources for z in mixtures])
        outputs = (by_separate, InstanceFCA(2)(mixtures), layer(mixtures))
        row(name, *(float(UnmixingLoss().errors(y, sources).median()) for y in outputs))


def main() -> None:
    arguments = parse(__doc__, stains=None, epochs=12)
    scenes = Scenes(arguments)
    header("64×64 crops", "separate", "InstanceFCA", "with a source model")
    compare("photos, noise of 2 grey levels", arguments, scenes, scenes.pair, noise=2)
    compare("photos, JPEG 90", arguments, scenes, scenes.pair, jpeg=90)
    if arguments.stains:
        files = [np.load(path) for path in sorted(arguments.stains.glob("*.npz"))]
        fields = [file[file.files[0]].astype(float) for file in files]
        fields = [255 * field / field.max((1, 2), keepdims=True) for field in fields]

        def two_stains() -> np.ndarray:
            field = fields[scenes.random.integers(len(fields))]
            return field[scenes.random.choice(len(field), 2, replace=False)]

        compare("stains of the same cells", arguments, scenes, two_stains)


if __name__ == "__main__":
    main()
