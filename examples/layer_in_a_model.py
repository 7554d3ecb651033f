"""
A layer that unmixes each sample
================================

Every sample of this batch has a mixing of its own. ``InstanceFCA`` solves for each one in its
forward pass, needs no training, and passes gradients to the layers before it.
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import torchfca

torch.manual_seed(0)
photos = torch.stack([torch.tensor(data.camera()), torch.tensor(data.astronaut()[..., 1])]).float()
sources = photos[:, :256, 64:448].unflatten(2, (3, 128)).permute(2, 0, 1, 3)[:, :, 48:176]
sources = sources / sources.std((2, 3), keepdim=True)
mixing = torch.eye(2) + (0.3 + 0.4 * torch.rand(3, 2, 2)) * (1 - torch.eye(2))
mixtures = torch.einsum("bps,bshw->bphw", mixing, sources).requires_grad_()

model = torch.nn.Sequential(torchfca.nn.InstanceFCA(2), torch.nn.Conv2d(2, 8, 3))
model(mixtures).abs().mean().backward()
print(f"the input's gradient has the norm {mixtures.grad.norm():.2g}")

found = model[0].unmix(mixtures.detach())
print(f"worst unmixing error {torchfca.unmixing_error(mixing, found.mixing).max():.1e}")

figure, rows = plt.subplots(3, 4, figsize=(8, 6.3), layout="constrained")
for panels, inputs, outputs in zip(rows, mixtures.detach(), found.sources, strict=True):
    for panel, image in zip(panels, [*inputs, *outputs], strict=True):
        panel.imshow(image, cmap="gray")
        panel.set(xticks=[], yticks=[])
for panel, title in zip(rows[0], ["mixture 1", "mixture 2", "output 1", "output 2"], strict=True):
    panel.set_title(title)
plt.show()
