"""The `FCA` layer: whitening, then a learnt rotation, and optionally a learnt shear."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import embeddings
from .._core.precision import full_precision, solving
from .._core.tensors import at_least_single, diagonal, identity, in_double
from .._result import Result
from ..contrasts import Contrast, Tiles
from ..errors import InputError
from . import _objective
from ._base import Device, Memo
from ._batches import (
    check_batch,
    embedded,
    mean_products,
    mix_batch,
    remix,
    sample_means,
    styled_like,
    subtract_channel_means,
)
from ._frozen import FrozenFCA
from ._losses import ContrastLoss
from ._masks import checked_mask
from ._pretrained import SelfInitializing
from ._rotation import gathered, nearest_rotation, reachable, reachable_signs, register_rotation
from ._whitening import Factors, Moments, Whitening

# With a lower floor, tiles that quantisation has made flat dominate in 8-bit images.
_TILE_FLOOR = 5e-4
_SHORTEST_SIGNAL = 32


class FCA(SelfInitializing):
    """Unmixes ``(B, p, ...)`` into ``(B, s, ...)``, with one learnt mixing for the whole batch.

    It is the paper's Algorithm 2 as a trainable layer. The rotation is a geotorch parametrization.

    A sample is a scalar, a signal ``(T)``, a matrix ``(N, M)`` or a stack of them ``(D, N, M)``.
    Minimising `loss` turns the whitened channels into the sources. The mixing is one real matrix,
    with no delays. For microphones in a room, use `nn.ConvolutiveFCA`.

    Args:
        n_channels: the number of input channels, p.
        n_components: s, to keep only that many principal components.
        self_adjoint, momentum, eps, sync, device, dtype: as in `nn.Whitening`.
        contrast: as in `factorize`. By default "kurtosis". With ``orthogonal=False`` it is
            "tiles" if there is an embedding, and "entropy" if not. On scalars, and on signals with
            no embedding, the classical entropy replaces the free contrasts.
        embedding: as in `factorize`. It serves the whitening and the loss; the output stays in the
            input's domain.
        orthogonal: False also learns correlated sources, such as photographs.

    >>> layer = FCA(3, 2, "entropy", embedding="patches", orthogonal=False)
    >>> y = layer(torch.rand(8, 3, 16, 16))
    >>> layer.loss(y).backward()
    >>> layer.inverse(y).shape
    torch.Size([8, 3, 16, 16])
    """

    rotation: Tensor
    #: With ``orthogonal=False``: the entries below the diagonal of a unit lower triangular factor.
    shear: Tensor | None
    parametrizations: Any

    def __init__(
        self,
        n_channels: int,
        n_components: int | None = None,
        contrast: str | Contrast | None = None,
        self_adjoint: bool = False,
        *,
        embedding: str | Callable[[Tensor], Tensor] | None = None,
        orthogonal: bool = True,
        momentum: float | None = 0.1,
        eps: float = 1e-6,
        sync: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.embedding = None if embedding is None else embeddings.resolve(embedding)
        self.orthogonal, self._memo = orthogonal, Memo()
        self_adjoint = self_adjoint or (self.embedding is not None and self.embedding.self_adjoint)
        if contrast is None:
            contrast = _objective.default_contrast(orthogonal, embedding is not None)
        if contrast == "tiles" and not orthogonal:
            contrast = Tiles(floor=_TILE_FLOOR)
        # The output is white already, and its matrices must keep their relative sizes.
        self.criterion = ContrastLoss(contrast, self_adjoint, standardize=False)
        if isinstance(self.embedding, embeddings.Patches):
            # `for_stacks` would copy the contrast, which torch 2.6 cannot compile.
            self.criterion.contrast.is_stacked = not self.criterion.contrast.joins_stacks
        if not orthogonal:
            # This raises an error if the contrast needs the orthogonality constraint.
            self.criterion.contrast.log_det_weight(2, 2)
        #: Whether the input is self-adjoint.
        self.self_adjoint = self.criterion.contrast.self_adjoint and embedding is None
        device = torch.get_default_device() if device is None else device
        factory: dict[str, Any] = {"device": device, "dtype": dtype or torch.get_default_dtype()}
        self.whitening = Whitening(
            n_channels,
            n_components,
            self.self_adjoint,
            momentum=momentum,
            eps=eps,
            sync=sync,
            **factory,
        )
        self.n_channels, self.n_components = n_channels, self.whitening.n_components
        size = (self.n_components, self.n_components)
        shear = None if orthogonal else nn.Parameter(torch.zeros(size, **factory))
        self.register_parameter("shear", shear)
        register_rotation(self, self.n_components)
        # accelerate's init_empty_weights has moved the parameter to meta, where it must stay.
        self.parametrizations.rotation[0].to(**factory)
        self.parametrizations.to(None if self._coordinates.is_meta else device, factory["dtype"])
        self._note_meta_tensors()

    def reset_parameters(self) -> None:
        self.whitening.reset_parameters()
        size = (self.n_components, self.n_components)
        draw = torch.randn(size, dtype=torch.float32, device="cpu")
        self._set_rotation(reachable(nearest_rotation(draw)))
        super().reset_parameters()

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The components of a batch.

        Args:
            x: the mixtures.
            mask: ``(B, T)`` or ``(B, H, W)``, True where a sample counts. Elsewhere x may hold
                anything, and the output is 0. Pass the same mask to `loss`.
        """
        with full_precision(x.device):
            if self.whitening.training:
                centered, whitening = self.whitening.prepare(x, self.embedding, mask)
                unmixing = self._weights() @ whitening
            else:
                centered = self.whitening.centered_as_in_eval(x, mask)
                unmixing = self._memo.get(self, self.whitening.eps, self._running_unmixing)
            return styled_like(mix_batch(unmixing, centered), x)

    def loss(self, y: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The mean contrast of the output y, over the entries where `mask` is True.

        With ``orthogonal=False``, it subtracts the log-determinant of the unmixing.
        """
        if mask is None and self._are_bare_matrices(y):
            return self.criterion(y)
        if not self.orthogonal:  # The log-determinant needs all the outputs.
            check_batch(y, self.n_components)
        with full_precision(y.device):
            y = at_least_single(y)
            pooled = self.training and self.whitening.is_pooled()
            value = _objective.loss(self._as_matrices(y, mask), self.orthogonal, pooled)
            return value.to(y.real.dtype)

    def _are_bare_matrices(self, y: Tensor) -> bool:
        """Whether y holds matrices picked from an output, such as y[0], and is not a batch.

        A batch has the components on its second axis. The shape (s, s, M) could be either, and is
        taken for matrices only if M is too short for a signal.
        """
        if not self.orthogonal or self.embedding is not None or y.ndim >= 4:
            return False
        count = self.n_components
        if self.self_adjoint or y.ndim < 2 or y.shape[1] > count:
            return True
        has_a_matrix_for_each = y.ndim == 3 and y.shape[0] == count
        return has_a_matrix_for_each and y.shape[2] < _SHORTEST_SIGNAL

    @property
    def unmixing(self) -> Tensor:
        """The unmixing (s, p), from the latest batch's statistics in training, or else the running
        ones.
        """
        return self._matrices(self.whitening.current()[1])[0].to(self._coordinates.dtype)

    @property
    def mixing(self) -> Tensor:
        """(p, s), the inverse of `unmixing`."""
        return self._matrices(self.whitening.current()[1])[1].to(self._coordinates.dtype)

    def inverse(self, y: Tensor) -> Tensor:
        """Mixes components back into channels, and restores their means."""
        needs_graph = self.whitening.training and y.requires_grad and torch.is_grad_enabled()
        if needs_graph and self.whitening.has_lost_graph:
            raise InputError(
                "the layer ran in a reentrant checkpoint, which hides its batch statistics from "
                "the gradient of `inverse`; pass use_reentrant=False to checkpoint"
            )
        mean, factors = self.whitening.current(attached=True)
        return remix(y, self._matrices(factors)[1], mean, self.self_adjoint)

    def initialize(self, start: Tensor | Result, *, mask: Tensor | None = None) -> FCA:
        """Sets the weights from a `Result`, or by solving on one batch. Returns the layer."""
        with solving(self._coordinates.device):
            if isinstance(start, Result):
                self._adopt_result(start)
            else:
                self.whitening.check_scale(start, self.embedding, mask)
                self.solve(start, mask=mask)
        return self

    def solve(self, x: Tensor, roughly: bool = False, *, mask: Tensor | None = None) -> None:
        """Runs the solver on a checked batch. With `roughly`, it may use a cheaper contrast."""
        moments, centered = self.whitening.moments(x, self.embedding, mask)
        white = mix_batch(self.whitening.adopt(moments).whitening, centered)
        matrices = self._as_matrices(white, mask)
        if roughly and self.orthogonal:
            matrices = matrices._replace(contrast=matrices.contrast.starter() or matrices.contrast)
        weights = _objective.solve(matrices, self.orthogonal)
        self._set_weights(reachable_signs(self._factored(weights)[0])[:, None] * weights)

    def adopt(self, moments: Moments, keep_unmixing: bool) -> None:
        """Replaces the whitening statistics. With `keep_unmixing`,
        the weights compensate for that.
        """
        with solving(self._coordinates.device):
            unmixing = self._running_unmixing()
            self.whitening.adopt(moments)
            if keep_unmixing:
                self._set_weights(unmixing @ self.whitening.running_factors().coloring)

    def freeze(self) -> FrozenFCA:
        """Returns the layer's `eval()` transform as a `FrozenFCA`, which can be pickled and
        exported.
        """
        mean = self.whitening.running_mean
        unmixing, mixing = self._matrices(self.whitening.running_factors())
        return FrozenFCA(unmixing.to(mean.dtype), mixing.to(mean.dtype), mean, self.self_adjoint)

    def extra_repr(self) -> str:
        return f"{self.n_channels}, {self.n_components}, orthogonal={self.orthogonal}"

    @property
    def _coordinates(self) -> Tensor:
        coordinates: Tensor = self.parametrizations.rotation.original
        return coordinates

    def _weights(self) -> Tensor:
        """The weights (s, s) in double precision.

        Rows of length 1 keep the outputs' variance at 1.
        """
        rotation = self.rotation.double()
        if self.shear is None:
            return rotation
        triangle = identity(rotation) + gathered(self.shear).double().tril(-1)
        return triangle / triangle.norm(dim=1, keepdim=True) @ rotation

    def _running_unmixing(self) -> Tensor:
        return self._weights() @ self.whitening.running_factors().whitening

    def _matrices(self, factors: Factors) -> tuple[Tensor, Tensor]:
        weights = self._weights()
        return weights @ factors.whitening, factors.coloring @ torch.linalg.inv_ex(weights).inverse

    def _as_matrices(self, y: Tensor, mask: Tensor | None) -> _objective.Matrices:
        valid = None if mask is None else checked_mask(mask, y)
        return _objective.as_matrices(y, valid, self.embedding, self.criterion.contrast)

    def _adopt_result(self, result: Result) -> None:
        expected = (self.n_channels, self.n_components)
        if result.mixing.shape != expected:
            raise InputError(
                f"the result has a mixing of shape {tuple(result.mixing.shape)}, but the layer "
                f"needs {expected}; build it with the result's numbers of channels and sources"
            )
        sources = in_double(result.sources).to(self._coordinates.device)[None]
        is_matrix = self.self_adjoint and sources.shape[-2] == sources.shape[-1]
        means = sample_means(sources, is_matrix)[0]
        centered = subtract_channel_means(sources, means, is_matrix)
        covariance = mean_products(embedded(centered, self.embedding), pooled=False)
        # A rotation can reproduce the sources only if they are treated as uncorrelated.
        if self.orthogonal:
            covariance = covariance * identity(covariance)
        mixing, entries = result.mixing.to(means), means.new_tensor(sources[0, 0].numel())
        moments = Moments(mixing @ means, mixing @ covariance @ mixing.T, entries)
        whitened = self.whitening.adopt(moments).whitening @ mixing * diagonal(covariance).sqrt()
        self._set_weights(torch.linalg.inv(whitened))

    def _factored(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """The rotation and the shear that give these weights."""
        if self.shear is None:
            return nearest_rotation(weights), None
        rotation, upper = torch.linalg.qr(weights.double().T)
        signs = diagonal(upper).sign()
        triangle = upper.T * signs
        return (rotation * signs).T, (triangle / diagonal(triangle)[:, None]).tril(-1)

    def _set_weights(self, weights: Tensor) -> None:
        self._set_rotation(*self._factored(weights))

    def _set_rotation(self, rotation: Tensor, shear: Tensor | None = None) -> None:
        """Sets the parameters in place, so that an existing optimizer stays valid."""
        with torch.no_grad():
            self._coordinates.copy_(
                self.parametrizations.rotation[0].right_inverse(rotation, False)
            )
            if self.shear is not None:
                self.shear.copy_(torch.zeros_like(rotation) if shear is None else shear)
