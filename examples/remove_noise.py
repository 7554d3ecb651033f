"""
Remove the noise that unmixing amplifies
========================================

Two blends are nearly alike, so their inverse amplifies the noise. ``denoise`` measures that noise,
and removes it from both sources at once.
"""

import matplotlib.pyplot as plt
import torch
from skimage import data

import torchfca

torch.manual_seed(0)
camera, cat = torch.tensor(data.camera()), torch.tensor(data.chelsea()[..., 1])
photos = torch.stack([camera[60:316, 140:396], cat[30:286, 100:356]]).float()
mixing = torch.tensor([[0.7, 0.3], [0.35, 0.65]])
mixtures = (torch.tensordot(mixing, photos, 1) + 5 * torch.randn_like(photos)).round()

# %%
# The mixing of a layer with ``scale="blend"`` gives sources in grey levels. That of ``separate``
# works too, and gives them a variance near 1.

layer = torchfca.FCA.for_images(2, scale="blend").initialize(mixtures[None]).freeze()
unmixed = layer(mixtures[None])[0]
denoised = torchfca.denoise(mixtures, layer.mixing)

gain = 20 * ((unmixed - photos).std() / (denoised - photos).std()).log10()
print(f"denoising gains {gain:.1f} dB")

columns = {"mixtures": mixtures, "unmixed": unmixed, "denoised": denoised, "originals": photos}
figure, rows = plt.subplots(2, 4, figsize=(11, 5.8), layout="constrained")
for panels, (title, images) in zip(rows.T, columns.items(), strict=True):
    panels[0].set_title(title)
    for panel, image in zip(panels, images, strict=True):
        panel.imshow(image, cmap="gray", vmin=0, vmax=255)
        panel.set(xticks=[], yticks=[])
plt.show()
