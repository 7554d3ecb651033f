"""
Unmix in front of a pretrained network
======================================

Each sample is two noisy blends of two colour photographs. ``FCA.for_images`` learns the blend from
the mixtures alone. With ``scale="blend"`` its outputs are the pictures themselves, so a pretrained
ResNet-18 can read them as they are, and ``denoise`` removes the noise that unmixing amplifies. The
*agreement* is how often the network repeats its prediction for the original picture.

The example needs the ``resnet`` extra, and downloads the network from the Hugging Face Hub. Without
an argument it uses crops of scikit-image's photographs::

    python examples/in_front_of_resnet.py [FOLDER_OF_PHOTOS]
"""

from argparse import ArgumentParser
from pathlib import Path

import matplotlib.pyplot as plt
import timm
import torch
from PIL import Image
from skimage import data
from torchvision.transforms import v2

import torchfca

SIDE = 224
BATCH = 16

parser = ArgumentParser(description="Unmixes noisy blends in front of ResNet-18.")
parser.add_argument("photos", type=Path, nargs="?", help="a folder of JPEG files, at any depth")
parser.add_argument("--noise", type=float, default=2, help="in grey levels")
arguments = parser.parse_args()
torch.manual_seed(0)

if arguments.photos:
    pictures = (Image.open(path).convert("RGB") for path in sorted(arguments.photos.rglob("*.jpg")))
    crop = v2.Compose([v2.Resize(SIDE), v2.CenterCrop(SIDE)])
else:
    samples = [data.astronaut(), data.chelsea(), data.coffee(), data.rocket()]
    pictures = (Image.fromarray(sample) for sample in 8 * samples)
    crop = v2.RandomResizedCrop(SIDE, scale=(0.3, 1))
photos = torch.stack([v2.functional.pil_to_tensor(crop(picture)) for picture in pictures])

# %%
# The photographs are paired at random, blended, and saved in 8 bits with a sensor's noise.

pairs = torch.randperm(len(photos))[: len(photos) // 2 * 2].view(-1, 2)
originals = photos[pairs] / 255  # (B, 2, 3, H, W)
mixing = torch.tensor([[0.7, 0.3], [0.35, 0.65]])
light = 255 * torch.einsum("ps,bs...->bp...", mixing, originals)
mixtures = (light + arguments.noise * torch.randn_like(light)).round().clamp(0, 255) / 255

# %%
# The layer sees only the mixtures.

layer = torchfca.FCA.for_images(2, scale="blend").initialize(mixtures[:BATCH]).eval()
print(f"unmixing error {torchfca.unmixing_error(mixing, layer.mixing):.4f}")

network = timm.create_model("resnet18.a1_in1k", pretrained=True).eval()
normalize = v2.Normalize(network.pretrained_cfg["mean"], network.pretrained_cfg["std"])


@torch.no_grad()
def predictions(images: torch.Tensor) -> torch.Tensor:
    batches = images.flatten(0, 1).split(BATCH)
    return torch.cat([network(normalize(batch)).argmax(1) for batch in batches])


with torch.no_grad():
    inputs = {
        "mixtures": mixtures,
        "outputs": layer(mixtures),
        "true inverse": torch.einsum("sp,bp...->bs...", mixing.inverse(), mixtures),
        "denoised": torch.stack([torchfca.denoise(pair, layer.mixing) for pair in mixtures]),
    }

expected = predictions(originals)
figure, columns = plt.subplots(2, len(inputs), figsize=(2.4 * len(inputs), 5), layout="constrained")
for panels, (name, images) in zip(columns.T, inputs.items(), strict=True):
    agreement = (predictions(images) == expected).float().mean()
    print(f"{name}: agreement {agreement:.1%} on {len(expected)} pictures")
    panels[0].set_title(f"{name}, {agreement:.0%}")
    for panel, image in zip(panels, images[0], strict=True):
        panel.imshow(image.permute(1, 2, 0).clamp(0, 1))
        panel.set(xticks=[], yticks=[])
plt.show()
