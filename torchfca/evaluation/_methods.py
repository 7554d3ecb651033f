"""The built-in methods. Each maps mixtures to an estimate of the mixing, and perhaps sources."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from .._core.checks import check_choice
from .._denoising.denoise import denoise
from .._fca.factorize import factorize
from .._io.trained_model import TrainedModel
from .._separation.separate import separate
from ..embeddings import Patches
from ..errors import InputError
from ..nn import FCA, InstanceFCA
from ..nn._scale import channel_order

# The peers bin this many pixels along each axis, or half as many in an image of up to this side.
_BIN, _SMALL_IMAGE = 4, 100


class Method(NamedTuple):
    #: It maps a batch of mixtures to a result for each pair: here a mixing, or a `Separated`.
    function: Callable[[Tensor], Any]
    #: If not, the batch holds one pair.
    takes_batches: bool = False
    #: A second step, which gets the batch and the first results.
    finish: Callable[[Tensor, Any], Any] | None = None
    needs_module: str = "torch"


class Separated(NamedTuple):
    mixing: Tensor
    sources: Tensor


def on_one_pair(function: Callable[..., Any], **options: Any) -> Callable[[Tensor], list[Any]]:
    return lambda batch: [function(batch[0], **options)]


def _factorize(mixtures: Tensor, contrast: str) -> Tensor:
    grey = mixtures.mean(1) if mixtures.ndim == 4 else mixtures
    return factorize(grey, contrast).mixing


def _factorize_patches(mixtures: Tensor, contrast: str, solver: str) -> Tensor:
    embedding = Patches(input_dims=3 if mixtures.ndim == 4 else None)
    return factorize(mixtures, contrast, embedding=embedding, solver=solver).mixing


def _separate(batch: Tensor) -> Tensor:
    if len(batch) == 1:  # Alone, a pair that is refused raises its own error.
        return separate(batch[0]).mixing[None]
    return separate(batch, batched=True).mixing


def _denoised(batch: Tensor, mixings: Tensor) -> list[Separated]:
    """The sources are centred and in the order of the channels, as those of `InstanceFCA` are."""
    mixings = mixings.take_along_dim(channel_order(mixings)[:, None], 2)
    found = (denoise(z.float(), mixing) for z, mixing in zip(batch, mixings, strict=True))
    centered = (x - x.mean(tuple(range(1, x.ndim)), keepdim=True) for x in found)
    return list(map(Separated, mixings, centered))


def _instance(batch: Tensor) -> list[Separated]:
    with torch.no_grad():
        found = InstanceFCA(batch.shape[1]).unmix(batch.float())
    return list(map(Separated, found.mixing, found.sources))


def _recommended_layer(mixtures: Tensor) -> Tensor:
    layer = FCA.for_images(len(mixtures), device=mixtures.device, dtype=torch.float32)
    return layer.initialize(mixtures.float()[None]).freeze().mixing


def _layer(batch: Tensor, trained: TrainedModel | None) -> Tensor:
    if trained is not None and batch.ndim == 5:  # A source model is trained on grey images.
        batch = batch.mean(2)
    count = batch.shape[1]
    layer = InstanceFCA(count) if trained is None else trained.layer(count, batch[0])
    with torch.no_grad():
        return layer.unmix(batch.float()).mixing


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


def _binned_gradients(mixtures: Tensor) -> Tensor:
    """The differences along both axes, after a binning that removes most of the noise."""
    binned = avg_pool2d(mixtures, _BIN if min(mixtures.shape[-2:]) > _SMALL_IMAGE else _BIN // 2)
    return torch.cat([binned.diff(dim=axis).flatten(1) for axis in (-1, -2)], 1)


def _whole(contrast: str) -> Method:
    return Method(on_one_pair(_factorize, contrast=contrast))


def _patches(contrast: str, solver: str) -> Method:
    return Method(on_one_pair(_factorize_patches, contrast=contrast, solver=solver))


def _peer(function: Callable[[Tensor], Tensor], module: str) -> Method:
    return Method(on_one_pair(function), needs_module=module)


_METHODS = {
    "fca-kurtosis": _whole("kurtosis"),
    "ica-kurtosis": _whole("ica-kurtosis"),
    "fca-entropy": _whole("entropy"),
    "fca-log-det": _whole("log-det"),
    "ica-negentropy": _whole("ica-negentropy"),
    "patch-kurtosis": _patches("kurtosis", "orthogonal"),
    "patch-entropy": _patches("entropy", "unconstrained"),
    "patch-log-det": _patches("log-det", "unconstrained"),
    "fca-layer": Method(on_one_pair(_recommended_layer)),
    "separate": Method(_separate, takes_batches=True),
    "separate-denoised": Method(_separate, takes_batches=True, finish=_denoised),
    "instance": Method(_instance, takes_batches=True),
    "fastica": _peer(_fastica, "sklearn"),
    "fastica-binned": _peer(lambda z: _fastica(_binned_gradients(z)), "sklearn"),
    "picard": _peer(_picard, "picard"),
    "picard-differences": _peer(lambda z: _picard(z.diff(), extended=False), "picard"),
    "picard-binned": _peer(lambda z: _picard(_binned_gradients(z), extended=False), "picard"),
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
    return [name for name, method in _METHODS.items() if find_spec(method.needs_module)]


def find_method(name: str, trained: TrainedModel | None = None) -> Method:
    check_choice(name, [*_METHODS, *LAYERS], "method")
    if name == "layer" and trained is None:
        raise InputError("the layer method needs a trained run; name its folder with --layer")
    if name in LAYERS:
        return Method(partial(_layer, trained=trained if name == "layer" else None), True)
    method = _METHODS[name]
    if not find_spec(module := method.needs_module):
        raise InputError(f"the {name} method needs the {module} module; install the `peers` extra")
    return method


def estimator(name: str) -> Callable[[Tensor], Tensor]:
    """A built-in method that returns a matrix, as a function from one problem to its mixing."""
    function = find_method(name).function
    return lambda mixtures: function(mixtures[None])[0]
