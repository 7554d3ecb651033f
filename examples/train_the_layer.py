"""
Train the layer on two photographs
==================================

The ``FCA`` layer learns to unmix two photographs from their mixtures alone. Its loss is the free
entropy of patch matrices. It starts from a random rotation, in an ordinary PyTorch loop.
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
# The batch is a set of 32×32 crops, which all share the mixing.

crops = mixtures.unfold(1, 32, 56).unfold(2, 32, 56).flatten(1, 2).transpose(0, 1)
layer = torchfca.FCA(2, contrast="entropy", embedding="patches", orthogonal=False, device=device)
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
# The sign of a source is arbitrary, so each is shown with the sign that makes its mixing positive.

with torch.no_grad():
    sources = layer.eval()(mixtures[None])[0] * layer.mixing.sum(0).sign()[:, None, None]

figure, panels = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
titles = ["mixture 1", "mixture 2", "output 1", "output 2"]
for panel, image, title in zip(panels, [*mixtures, *sources], titles, strict=True):
    panel.imshow(image.cpu(), cmap="gray")
    panel.set(title=title, xticks=[], yticks=[])

figure, panel = plt.subplots(figsize=(6, 3), layout="constrained")
panel.semilogy(errors)
panel.set(xlabel="step", ylabel="unmixing error")
plt.show()
