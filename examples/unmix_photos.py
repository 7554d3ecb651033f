"""Unmix three photographs, then take one of them out of the mixtures. Needs scikit-image."""

import torch
from skimage import data

import torchfca

photos = torch.stack([torch.from_numpy(load()) for load in (data.camera, data.brick, data.grass)])
photos = photos / photos.float().std((1, 2), keepdim=True)
mixing = torch.tensor([[1.0, 0.5, 0.3], [0.4, 1.0, 0.6], [0.7, 0.2, 1.0]])
mixtures = torch.einsum("ps,shw->phw", mixing, photos)

paper = torchfca.factorize(mixtures, contrast="entropy")
best = torchfca.separate(mixtures)
print(f"factorize: error {torchfca.unmixing_error(mixing, paper.mixing):.1e}")
print(f"separate:  error {torchfca.unmixing_error(mixing, best.mixing):.1e}", end=", ")
print(f"estimated as {best.error_estimate:.1e}, by the {best.method} method")

cleaned = best.rebuild(without=[2])
left = cleaned.var((1, 2)).sum() / mixtures.var((1, 2)).sum()
print(f"without the last source, {left:.0%} of the variance is left")
