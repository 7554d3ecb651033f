"""
Train the layer on two photographs
==================================

The ``FCA`` layer learns to unmix two photographs from their mixtures alone. Its loss is a free
contrast of patch matrices, which an ordinary PyTorch loop minimises.
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import torchfca

torch.manual_seed(0)
device = "cuda" if torch.cuda.is_available() else "cpu"

photos = torch.stack([torch.tensor(data.camera()), torch.tensor(data.astronaut()[..., 1])])
photos = photos[:, ::2, ::2].float()
photos = photos / photos.std((1, 2), keepdim=True)
mixing = torch.tensor([[0.6, 0.4], [0.35, 0.65]])
mixtures = torch.tensordot(mixing, photos, 1).to(device)

# %%
# The batch is a set of 64×64 crops, which all share the mixing.

crops = mixtures.unfold(1, 64, 64).unfold(2, 64, 64).flatten(1, 2).transpose(0, 1)
layer = torchfca.FCA.for_images(2, scale="blend", device=device)
optimizer = torch.optim.Adam(layer.parameters(), lr=0.05, betas=(0.8, 0.99))
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 150)

errors = []
for _ in range(150):
    loss = layer.loss(layer(crops))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    schedule.step()
    errors.append(float(torchfca.unmixing_error(mixing, layer.mixing)))
print(f"unmixing error {errors[-1]:.1e}")

# %%
# The outputs have the photographs' own order, sign and brightness.

with torch.no_grad():
    sources = layer.eval()(mixtures[None])[0]

figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
titles = ["mixture 1", "mixture 2", "output 1", "output 2"]
for panel, image, title in zip(panels, [*mixtures, *sources], titles, strict=True):
    panel.imshow(image.cpu(), cmap="gray")
    panel.set(title=title, xticks=[], yticks=[])

figure, panel = plt.subplots(figsize=(6, 3), layout="constrained")
panel.semilogy(errors)
panel.set(xlabel="step", ylabel="unmixing error")
plt.show()
