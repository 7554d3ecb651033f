"""
Unmix three photographs
=======================

The free entropy fails on whole photographs, which are not free. It works on their patch matrices.
``separate`` adds a noise model and an estimate of its own error.
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import torchfca

images = (data.camera(), data.astronaut()[..., 1], data.coffee()[:, 50:, 1])
photos = torch.stack([torch.from_numpy(image[:400, :400]) for image in images])
photos = photos / photos.float().std((1, 2), keepdim=True)
mixing = torch.tensor([[1.0, 0.5, 0.3], [0.4, 1.0, 0.6], [0.7, 0.2, 1.0]])
mixtures = torch.einsum("ps,shw->phw", mixing, photos)

best = torchfca.separate(mixtures)
results = {
    "whole images": torchfca.factorize(mixtures, "entropy"),
    "patches": torchfca.factorize(mixtures, "entropy", embedding="patches", solver="unconstrained"),
    "separate": best,
}
for name, result in results.items():
    print(f"{name}: error {torchfca.unmixing_error(mixing, result.mixing):.1e}")
print(f"separate estimates its error as {best.error_estimate:.1e}")

rows = {"mixtures": mixtures} | {name: result.sources for name, result in results.items()}
figure, grid = plt.subplots(4, 3, figsize=(6.5, 8.5), layout="constrained")
for panels, (name, images) in zip(grid, rows.items(), strict=True):
    panels[0].set_ylabel(name)
    for panel, image in zip(panels, images, strict=True):
        panel.imshow(image, cmap="gray")
        panel.set(xticks=[], yticks=[])
plt.show()

# %%
# A result can also rebuild the mixtures without some of the sources.

cleaned = best.rebuild(without=[2])
left = cleaned.var((1, 2)).sum() / mixtures.var((1, 2)).sum()
print(f"without the last source, {left:.0%} of the variance is left")
