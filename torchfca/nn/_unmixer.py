"""The state of the `FCA` layer, and the matrices that follow from it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._core.linalg import polar_rotation
from .._core.tensors import at_least_single, diagonal, identity, replaced
from ..embeddings import Embedding
from ._base import PreciseBuffers
from ._default_loss import default_terms
from ._losses import ContrastLoss
from ._objective import Term
from ._pretrained import SelfInitializing, lacks_value
from ._rotation import gathered, is_untrained, nearest_rotation
from ._scale import Scale, rescaled, unexplained_mean
from ._tracker import Factors, Tracker
from ._whitening import Whitening

# A held whitening ignores a smaller relative change, so that finite differences match the gradient.
_SAME_WHITENING = 1e-3
# An output is not amplified beyond this, since with less variance it is empty.
_LEAST_VARIANCE = 1e-4
_HELD = ("held_whitening", "held_coloring")


class Unmixer(SelfInitializing, PreciseBuffers):
    """The attributes of `FCA` that its helpers read, and the migration of its state dict."""

    whitening: Whitening
    rotation: Tensor
    #: The entries below the diagonal of a unit lower triangular factor, unless it is orthogonal.
    shear: Tensor | None
    #: With `hold_statistics`: L⁻¹ (s, p) and its inverse.
    held_whitening: Tensor
    held_coloring: Tensor
    parametrizations: Any
    n_channels: int
    n_components: int
    embedding: Embedding | None
    #: The named contrast, or None for the default loss.
    criterion: ContrastLoss | None
    orthogonal: bool
    self_adjoint: bool
    noise_weight: float
    scale: Scale
    hold_statistics: bool
    #: Whether the weights are known to have been set, which saves a training step from checking.
    has_started = False

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Earlier releases had no shear in the default layer, and held the running statistics."""
        self.has_started = False
        stored = state_dict.get(f"{prefix}parametrizations.rotation.original")
        if stored is not None and f"{prefix}whitening.running_mean" in state_dict:
            if self.criterion is None:
                state_dict.setdefault(f"{prefix}shear", torch.zeros_like(stored))
            if self.hold_statistics and f"{prefix}{_HELD[0]}" not in state_dict:
                _add_held_whitening(self.whitening, state_dict, prefix)
            self.has_started = not stored.is_meta and not is_untrained(stored)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _complete(self) -> None:
        """The same migration after `from_pretrained`, which bypasses the method above."""
        with torch.no_grad():
            if self.shear is not None and lacks_value(self.shear):
                self.shear.zero_()
            if self.hold_statistics and lacks_value(self.held_whitening):
                hold(self, Tracker(self.whitening).running_factors())


def _add_held_whitening(like: Whitening, state_dict: dict[str, Any], prefix: str) -> None:
    inner = f"{prefix}whitening."
    stored = {key.removeprefix(inner): x for key, x in state_dict.items() if key.startswith(inner)}
    mean = at_least_single(stored["running_mean"])
    module = Whitening(
        like.n_channels, like.n_components, eps=like.eps, device=mean.device, dtype=mean.dtype
    )
    module.load_state_dict(stored, strict=False)
    whitening, coloring, *_ = Tracker(module).running_factors()
    state_dict.update(
        {
            prefix + name: x.to(mean.dtype)
            for name, x in zip(_HELD, (whitening, coloring), strict=True)
        }
    )


def terms(layer: Unmixer, y: Tensor) -> list[Term]:
    """The terms of the loss on a batch. Only the default loss can have two."""
    if layer.criterion is None:
        return default_terms(y)
    return [Term(layer.embedding, layer.criterion.contrast, layer.orthogonal, layer.noise_weight)]


def coordinates(layer: Unmixer) -> Tensor:
    """The parameter of the rotation."""
    parameter: Tensor = layer.parametrizations.rotation.original
    return parameter


def is_fitted(layer: Unmixer) -> bool:
    """Whether the layer has seen data and has left its initial weights."""
    has_seen_data = layer.has_started or bool(layer.whitening.num_batches_tracked)
    return has_seen_data and not is_untrained(coordinates(layer))


def weights(layer: Unmixer) -> Tensor:
    """T·Q (s, s) in double precision, with rows of length 1."""
    rotation = layer.rotation.double()
    if layer.shear is None:
        return rotation
    triangle = identity(rotation) + gathered(layer.shear).double().tril(-1)
    return triangle / triangle.norm(dim=1, keepdim=True) @ rotation


def set_weights(layer: Unmixer, new: Tensor) -> None:
    """Sets the parameters in place, so that an existing optimizer stays valid."""
    if layer.shear is None:
        set_rotation(layer, nearest_rotation(new))
    else:
        rotation, upper = torch.linalg.qr(new.double().T)
        signs = diagonal(upper).sign()
        triangle = upper.T * signs
        set_rotation(layer, (rotation * signs).T, (triangle / diagonal(triangle)[:, None]).tril(-1))
    layer.has_started = True


def set_rotation(layer: Unmixer, rotation: Tensor, shear: Tensor | None = None) -> None:
    with torch.no_grad():
        coordinates(layer).copy_(layer.parametrizations.rotation[0].right_inverse(rotation, False))
        if layer.shear is not None:
            layer.shear.copy_(torch.zeros_like(rotation) if shear is None else shear)


def frame(layer: Unmixer, factors: Factors | None) -> tuple[Tensor, Tensor]:
    """L⁻¹ and its inverse: the held ones, or else those of these `factors`."""
    if layer.hold_statistics:
        return layer.held_whitening.to(torch.float64, copy=True), layer.held_coloring.to(
            torch.float64, copy=True
        )
    assert factors is not None
    return factors.whitening, factors.coloring


def unmixing_at_variance_1(layer: Unmixer, factors: Factors) -> Tensor:
    unmixing = weights(layer) @ frame(layer, factors)[0]
    if not layer.hold_statistics:
        return unmixing
    # The coloring includes the ridge, so an output that the data leave empty is not amplified.
    in_white = unmixing @ factors.coloring
    variances = in_white.square().sum(1)
    if layer.n_components < layer.n_channels:
        outside = unmixing - in_white @ factors.whitening
        variances = variances + (outside @ factors.moments.covariance.double() * outside).sum(1)
    return unmixing * variances.clamp(min=_LEAST_VARIANCE).rsqrt()[:, None]


def matrices(layer: Unmixer, factors: Factors | None) -> tuple[Tensor, Tensor]:
    """The unmixing and the mixing, at the layer's scale."""
    whitening, coloring = frame(layer, factors)
    if layer.scale == "variance":
        assert factors is not None
        unmixing = unmixing_at_variance_1(layer, factors)
        return unmixing, coloring @ torch.linalg.inv_ex(unmixing @ coloring).inverse
    own = weights(layer)
    return rescaled(own @ whitening, coloring @ torch.linalg.inv_ex(own).inverse, layer.scale)


def offset(layer: Unmixer, mean: Tensor, unmixing: Tensor, mixing: Tensor) -> Tensor:
    """The part of the channels' means that the outputs do not carry."""
    if layer.scale == "variance":
        return mean
    return unexplained_mean(mean.double(), unmixing, mixing).to(mean.dtype)


def hold(layer: Unmixer, factors: Factors) -> None:
    layer.held_whitening.copy_(factors.whitening.detach())
    layer.held_coloring.copy_(factors.coloring.detach())


def hold_until_trained(layer: Unmixer, factors: Factors) -> None:
    """Holds a batch's whitening as long as the weights have not moved, without asking the device.

    A layer that starts from the identity then gives the symmetric whitening. From there, gradient
    descent takes each output to the source that is strongest in its own channel, with its sign.
    """
    tracker, is_start = Tracker(layer.whitening), is_untrained(coordinates(layer))
    if not tracker.can_track():
        return
    new, old = factors.whitening.detach(), layer.held_whitening
    is_new = (new - old).norm() > _SAME_WHITENING * new.norm()
    has_none = (old == identity(old)[: len(old)]).all()
    replaces = ((is_start & is_new) | has_none) & tracker.is_usable(factors.moments)
    coloring = factors.coloring.detach().where(replaces, layer.held_coloring)
    hold(layer, replaced(factors, whitening=new.where(replaces, old), coloring=coloring))
    if starts_from_identity(layer) and layer.n_components == layer.n_channels:
        base = layer.parametrizations.rotation[0].base
        base.copy_(polar_rotation(coloring).where(is_start, base))


def starts_from_identity(layer: Unmixer) -> bool:
    return layer.scale != "variance" or bool(layer.noise_weight) or layer.criterion is None
