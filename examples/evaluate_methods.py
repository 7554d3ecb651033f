"""
Compare methods on pairs of images
==================================

This runs the paper's protocol on a few of scikit-image's photographs. For Caltech-256, pass its
folder in place of the list, or use the command ``torchfca evaluate``.
"""

import csv
from pathlib import Path
from tempfile import TemporaryDirectory

import matplotlib.pyplot as plt
import torch
from skimage import color, data

from torchfca.evaluation import ImagePairs, evaluate

loaders = (data.astronaut, data.coffee, data.chelsea, data.rocket)
images = [color.rgb2gray(load()) for load in loaders] + [data.camera() / 255, data.coins() / 255]
pairs = ImagePairs([torch.tensor(image[:200, 100:300]) for image in images], 12, noise=0.5)
methods = ["ica-negentropy", "fca-entropy", "patch-entropy", "separate"]

with TemporaryDirectory() as folder:
    summary = evaluate(pairs, folder, methods=methods)
    rows = list(csv.DictReader(Path(folder, "pairs.csv").read_text().splitlines()))
for name in methods:
    print(f"{name}: median error {summary['methods'][name]['median']:.1e}")

figure, panel = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name in methods:
    panel.ecdf([float(row[f"{name}_error"]) for row in rows], label=name)
panel.set(xscale="log", xlabel="unmixing error", ylabel="fraction of pairs")
panel.legend()
plt.show()
