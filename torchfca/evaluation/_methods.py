"""The built-in methods. Each maps mixtures to an estimate of the mixing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_choice
from .._denoising.denoise import denoise
from .._fca.factorize import factorize
from .._io.trained_model import TrainedModel
from .._separation.separate import separate
from ..embeddings import Patches
from ..errors import InputError
from ..nn import FCA, InstanceFCA

#: It returns the mixing, or a `Denoised`.
Method = Callable[[Tensor], Any]


class Denoised(NamedTuple):
    mixing: Tensor
    sources: Tensor


def _factorize(mixtures: Tensor, contrast: str) -> Tensor:
    grey = mixtures.mean(1) if mixtures.ndim == 4 else mixtures
    return factorize(grey, contrast).mixing


def _factorize_patches(mixtures: Tensor, contrast: str, solver: str) -> Tensor:
    embedding = Patches(input_dims=3 if mixtures.ndim == 4 else None)
    return factorize(mixtures, contrast, embedding=embedding, solver=solver).mixing


def _separate(mixtures: Tensor) -> Tensor:
    return separate(mixtures).mixing


def _separate_and_denoise(mixtures: Tensor) -> Denoised:
    mixing = separate(mixtures).mixing
    return Denoised(mixing, denoise(mixtures.float(), mixing))


def _recommended_layer(mixtures: Tensor) -> Tensor:
    layer = FCA.for_images(len(mixtures), device=mixtures.device, dtype=torch.float32)
    return layer.initialize(mixtures.float()[None]).freeze().mixing


def _layer(mixtures: Tensor, trained: TrainedModel | None) -> Tensor:
    if trained is not None and mixtures.ndim == 4:  # A source model is trained on grey images.
        mixtures = mixtures.mean(1)
    layer = (
        InstanceFCA(len(mixtures)) if trained is None else trained.layer(len(mixtures), mixtures)
    )
    with torch.no_grad():
        return layer.unmix(mixtures.float()[None]).mixing[0]


def _fastica(mixtures: Tensor) -> Tensor:
    from sklearn.decomposition import FastICA

    return torch.from_numpy(
        FastICA(random_state=0).fit(mixtures.flatten(1).T.cpu().numpy()).mixing_
    )


def _picard(mixtures: Tensor, extended: bool = True) -> Tensor:
    from picard import picard

    samples = mixtures.flatten(1).cpu().numpy()
    whitening, unmixing, _ = picard(
        samples, ortho=False, extended=extended, max_iter=200, random_state=0
    )
    return torch.from_numpy(np.linalg.inv(unmixing @ whitening))


def _picard_on_differences(mixtures: Tensor) -> Tensor:
    return _picard(mixtures.diff(), extended=False)


# name: (the method, the module that it needs)
_METHODS: dict[str, tuple[Method, str]] = {
    "fca-kurtosis": (partial(_factorize, contrast="kurtosis"), "torch"),
    "ica-kurtosis": (partial(_factorize, contrast="ica-kurtosis"), "torch"),
    "fca-entropy": (partial(_factorize, contrast="entropy"), "torch"),
    "fca-log-det": (partial(_factorize, contrast="log-det"), "torch"),
    "ica-negentropy": (partial(_factorize, contrast="ica-negentropy"), "torch"),
    "patch-kurtosis": (
        partial(_factorize_patches, contrast="kurtosis", solver="orthogonal"),
        "torch",
    ),
    "patch-entropy": (
        partial(_factorize_patches, contrast="entropy", solver="unconstrained"),
        "torch",
    ),
    "patch-log-det": (
        partial(_factorize_patches, contrast="log-det", solver="unconstrained"),
        "torch",
    ),
    "fca-layer": (_recommended_layer, "torch"),
    "separate": (_separate, "torch"),
    "separate-denoised": (_separate_and_denoise, "torch"),
    "fastica": (_fastica, "sklearn"),
    "picard": (_picard, "picard"),
    "picard-differences": (_picard_on_differences, "picard"),
}
#: `InstanceFCA` without and with a trained source model. They run if a training run is given.
LAYERS = ("layer-blind", "layer")
#: Each FCA method beside the ICA method that the paper compares it with, as name: (FCA, ICA).
FREE_AND_CLASSICAL = {
    "kurtosis": ("fca-kurtosis", "ica-kurtosis"),
    "entropy": ("fca-entropy", "ica-negentropy"),
    "log-det": ("fca-log-det", "ica-negentropy"),
    "patch-kurtosis": ("patch-kurtosis", "ica-kurtosis"),
    "patch-entropy": ("patch-entropy", "ica-negentropy"),
    "patch-log-det": ("patch-log-det", "ica-negentropy"),
}


def installed_methods() -> list[str]:
    return [name for name, (_, module) in _METHODS.items() if find_spec(module)]


def find_method(name: str, trained: TrainedModel | None = None) -> Method:
    check_choice(name, [*_METHODS, *LAYERS], "method")
    if name == "layer" and trained is None:
        raise InputError("the layer method needs a trained run; name its folder with --layer")
    if name in LAYERS:
        return partial(_layer, trained=trained if name == "layer" else None)
    method, module = _METHODS[name]
    if not find_spec(module):
        raise InputError(f"the {name} method needs the {module} module; install the `peers` extra")
    return method
