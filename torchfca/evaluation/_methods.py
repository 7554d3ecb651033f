"""The methods that can be compared. Each maps mixtures to an estimate of the mixing."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from .._core.checks import check_choice
from .._fca.factorize import factorize
from .._io.trained_model import TrainedModel
from .._separation.separate import separate
from ..errors import InputError
from ..nn import InstanceFCA

Method = Callable[[Tensor], Tensor]


def _factorize(mixtures: Tensor, contrast: str) -> Tensor:
    return factorize(mixtures, contrast).mixing


def _factorize_patches(mixtures: Tensor, contrast: str, solver: str) -> Tensor:
    return factorize(mixtures, contrast, embedding="patches", solver=solver).mixing


def _separate(mixtures: Tensor) -> Tensor:
    return separate(mixtures).mixing


def _layer(mixtures: Tensor, trained: TrainedModel | None) -> Tensor:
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
    "separate": (_separate, "torch"),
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
