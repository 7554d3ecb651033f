"""The `FCA` layer: whitening, then a learnt rotation, and optionally a learnt shear."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, Self

import torch
from torch import Tensor, nn

from .. import embeddings
from .._core.checks import inherits
from .._core.layouts import Stack
from .._core.linalg import polar_rotation
from .._core.precision import full_precision, solving
from .._core.tensors import at_least_single, diagonal, identity, in_double, source_signs
from .._result import Result
from ..contrasts import Contrast, LogDet, Tiles
from ..contrasts._base import for_layout
from ..errors import InputError
from . import _objective, _solver
from ._base import Device, Memo
from ._batches import (
    center_batch,
    check_batch,
    embedded,
    masked,
    mean_products,
    mix_batch,
    remix,
    sample_means,
    styled_like,
    subtract_channel_means,
)
from ._frozen import FrozenFCA
from ._losses import ContrastLoss, record_loss
from ._masks import checked_mask
from ._pretrained import SelfInitializing
from ._rotation import (
    as_untrained,
    gathered,
    is_untrained,
    nearest_rotation,
    reachable,
    register_rotation,
)
from ._scale import (
    Scale,
    channel_order,
    check_scale_name,
    match_columns,
    rescaled,
    unexplained_mean,
    warn_unless_weighted_mean,
)
from ._whitening import Factors, Moments, Whitening

# With a lower floor, tiles that quantisation has made flat dominate in 8-bit images.
_TILE_FLOOR = 5e-4
_MIN_SIGNAL_LENGTH = 32


class FCA(SelfInitializing):
    r"""Unmixes a batch with one learnt matrix: the paper's Algorithm 2 as a trainable layer.

    `for_images` and `for_signals` build the recommended forms. With the default scale,

    .. math::
        y = T\,Q\,L^{-1}(x - \mu), \qquad
        \text{loss} = \frac1s \sum_i f(y_i) - \frac cs \log\lvert\det (T Q L^{-1})\rvert .

    :math:`\mu` and :math:`LL^T` are the channels' mean and covariance, Q is a learnt rotation, and
    f is the contrast. With ``orthogonal=False``, T is a learnt triangular matrix with rows of
    length 1; otherwise T = I and c = 0. Minimising `loss` turns the outputs into the sources. The
    mixing has no delays, so for microphones in a room use `ConvolutiveFCA`.

    The log-determinant is read from the outputs, so `loss` also holds a term of the input alone.

    Args:
        n_channels: the number of input channels, p.
        n_components: s, to keep only that many principal components. By default it is p.
        contrast: "kurtosis", "entropy", "log-det", "spectral", "cumulant", "tiles", "ica-kurtosis",
            "ica-negentropy", or a `Contrast`. By default it is "kurtosis"; with
            ``orthogonal=False``, "tiles" if there is an embedding and "entropy" if not. On scalars,
            and on signals with no embedding, the classical entropy replaces the free contrasts.
        self_adjoint: whether the samples are self-adjoint matrices, which are centred by the trace.
        embedding: "patches", "stft", "differences", "dct", "rectangular", "symmetric", an
            `Embedding`, or a linear function. It serves the whitening and the loss; the output
            stays in the input's domain.
        orthogonal: False also learns correlated sources, such as photographs.
        scale: "variance" gives centred outputs of variance 1. With "sum" they keep the input's
            units and their means, and the absolute values in each column of `mixing` sum to 1.
            With "blend" each row sums to 1 instead, so a weighted mean of pictures gives back the
            very pictures. With those two, output k is the source that is strongest in channel k.
        noise_weight: the weight of `stack_noise_term` in the loss, or 0 for none. It needs the
            "log-det" contrast, the "patches" embedding and ``orthogonal=False``.
        momentum: the weight of each batch in the running statistics; None averages them all.
        eps: a ridge on the channels' correlation matrix.
        sync: pool the statistics of all distributed processes, as `SyncBatchNorm` does.
        device: where the tensors are created.
        dtype: their type. The statistics are kept in at least float32.

    Shape:
        - Input: ``(B, p)``, ``(B, p, T)``, ``(B, p, N, M)`` or ``(B, p, D, N, M)``.
        - Output: the same, with s in place of p.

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
        scale: Scale = "variance",
        noise_weight: float = 0.0,
        momentum: float | None = 0.1,
        eps: float = 1e-6,
        sync: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.embedding = None if embedding is None else embeddings.resolve(embedding)
        check_scale_name(scale)
        self.orthogonal = orthogonal
        self.scale: Scale = scale
        self.noise_weight = noise_weight
        self._memo = Memo()
        #: The lists of the `record_losses` blocks that are open.
        self.loss_records: list[list[Tensor]] = []
        self_adjoint = self_adjoint or (self.embedding is not None and self.embedding.self_adjoint)
        if contrast is None:
            contrast = _objective.default_contrast(orthogonal, embedding is not None)
        if contrast == "tiles" and not orthogonal:
            contrast = Tiles(floor=_TILE_FLOOR)
        # The output is white already, and its matrices must keep their relative sizes.
        self.criterion = ContrastLoss(contrast, self_adjoint, standardize=False)
        has_patches = isinstance(self.embedding, embeddings.Patches)
        if has_patches and not self.criterion.contrast.joins_stacks:
            # The loss would otherwise make this copy, which torch 2.6 cannot compile.
            self.criterion.contrast = for_layout(self.criterion.contrast, Stack())
        if not orthogonal:
            # This raises an error if the contrast needs the orthogonality constraint.
            self.criterion.contrast.log_det_weight(2, 2)
        self._check_noise_weight()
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
        self.n_channels = n_channels
        self.n_components = self.whitening.n_components
        size = (self.n_components, self.n_components)
        shear = None if orthogonal else nn.Parameter(torch.zeros(size, **factory))
        self.register_parameter("shear", shear)
        register_rotation(self, self.n_components)
        # accelerate's init_empty_weights has moved the parameter to meta, where it must stay.
        self.parametrizations.rotation[0].to(**factory)
        self.parametrizations.to(None if self._coordinates.is_meta else device, factory["dtype"])
        self._mark_as_untrained()
        self._note_meta_tensors()

    @classmethod
    def for_images(cls, n_channels: int, *, scale: Scale = "sum", **options: Any) -> Self:
        """The recommended layer for images ``(B, p, H, W)`` or ``(B, p, C, H, W)``.

        The images must be at least 24×24. It is short for::

            FCA(
                n_channels,
                contrast=LogDet(ridge=0.003),
                embedding=Patches(downsample=3, input_dims=3, average_planes=True),
                orthogonal=False,
                scale=scale,
                noise_weight=2.0,
            )

        Args:
            n_channels: the number of mixtures, p.
            scale: "sum", "blend" or "variance".
            options: further arguments of `FCA`, or replacements for those above.

        Returns:
            The untrained layer.

        >>> FCA.for_images(2)(torch.rand(8, 2, 3, 32, 32)).shape
        torch.Size([8, 2, 3, 32, 32])
        """
        recommended: dict[str, Any] = {
            "contrast": LogDet(ridge=0.003),
            "embedding": embeddings.Patches(downsample=3, input_dims=3, average_planes=True),
            "orthogonal": False,
            "noise_weight": 2.0,
        }
        return cls(n_channels, scale=scale, **(recommended | options))

    @classmethod
    def for_signals(cls, n_channels: int, *, scale: Scale = "sum", **options: Any) -> Self:
        """The recommended layer for signals ``(B, p, T)``.

        It is short for ``FCA(n_channels, embedding="stft", orthogonal=False, scale=scale)``, whose
        contrast is "tiles", with its own noise term.

        Args:
            n_channels: the number of mixtures, p.
            scale: "sum", "blend" or "variance".
            options: further arguments of `FCA`, or replacements for those above.

        Returns:
            The untrained layer.

        >>> FCA.for_signals(2)(torch.randn(8, 2, 4000)).shape
        torch.Size([8, 2, 4000])
        """
        recommended: dict[str, Any] = {"embedding": "stft", "orthogonal": False}
        return cls(n_channels, scale=scale, **(recommended | options))

    def _check_noise_weight(self) -> None:
        weight = self.noise_weight
        if not (isinstance(weight, Real) and 0 <= weight < math.inf):
            raise InputError(f"noise_weight must be a number of at least 0, not {weight!r}")
        is_log_det = inherits(self.criterion.contrast, LogDet, "__call__")
        has_patches = isinstance(self.embedding, embeddings.Patches)
        if weight and (self.orthogonal or not is_log_det or not has_patches):
            raise InputError(
                "the noise term needs contrast='log-det', embedding='patches' and "
                "orthogonal=False; pass those, or noise_weight=0"
            )

    def reset_parameters(self) -> None:
        self.whitening.reset_parameters()
        size = (self.n_components, self.n_components)
        draw = torch.randn(size, dtype=torch.float32, device="cpu")
        self._set_rotation(reachable(nearest_rotation(draw)))
        self._mark_as_untrained()
        super().reset_parameters()

    def _mark_as_untrained(self) -> None:
        """Marks the random start as one, or replaces it by the identity, which keeps the signs."""
        keeps_random_start = self.scale == "variance" and not self.noise_weight
        with torch.no_grad():
            start = as_untrained(self._coordinates)
            self._coordinates.copy_(start if keeps_random_start else 0 * start)

    @property
    def is_fitted(self) -> bool:
        """Whether the layer has seen data and has left its initial weights."""
        has_seen_data = bool(self.whitening.num_batches_tracked)
        return has_seen_data and not is_untrained(self._coordinates)

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The components of a batch.

        Args:
            x: the mixtures.
            mask: ``(B, T)`` or ``(B, H, W)``, True where a sample counts. Elsewhere x may hold
                anything, and the output is 0. Pass the same mask to `loss`.
        """
        with full_precision(x.device):
            whitening = self.whitening
            if not whitening.training:
                unmixing = self._memo.get(self, (whitening.eps, self.scale), self._running_unmixing)
            elif self.holds_statistics:
                unmixing = self._held_unmixing(x, mask)
            else:
                self._check_size(x)
                channels, factors = whitening.center_and_factor(x, self.embedding, mask)
                unmixing = self._unmixing(factors)
            if self.scale != "variance":
                channels = whitening.checked(x, mask)[0]
            elif not whitening.training:
                channels = whitening.centered_as_in_eval(x, mask)
            y = styled_like(mix_batch(unmixing, channels), x)
        if self.loss_records:
            record_loss(self.loss_records, partial(self.loss, mask=mask), y)
        return y

    @property
    def holds_statistics(self) -> bool:
        """Whether training keeps one whitening, as the outputs need none of their own.

        Whitening each batch anew would add its chance correlations to the unmixing.
        """
        keeps_all_channels = self.n_components == self.n_channels
        return self.scale != "variance" and not self.orthogonal and keeps_all_channels

    def _held_unmixing(self, x: Tensor, mask: Tensor | None) -> Tensor:
        """The unmixing in training. Until the weights first move, it is the symmetric whitening.

        From there, gradient descent takes each output to the source that is strongest in its own
        channel, and keeps its sign.
        """
        self._check_size(x)
        is_start = is_untrained(self._coordinates)
        factors = self.whitening.hold(x, self.embedding, mask, may_change=is_start)
        if self.whitening.can_track():
            base = self.parametrizations.rotation[0].base
            base.copy_(polar_rotation(factors.coloring).where(is_start, base))
        return self._unmixing(factors)

    def loss(self, y: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The mean contrast of the output y, over the entries where `mask` is True.

        With ``orthogonal=False``, it subtracts the log-determinant of the unmixing. It does not
        depend on `scale`.
        """
        is_white = self.scale == "variance"
        if is_white and mask is None and self._are_bare_matrices(y):
            return self.criterion(y)
        if not (self.orthogonal and is_white):  # The log-determinant needs all the outputs.
            check_batch(y, self.n_components)
        self._check_size(y)
        with full_precision(y.device):
            y = at_least_single(y)
            pooled = self.training and self.whitening.is_pooled()
            if is_white:
                matrices = self._as_matrices(y, mask)
            else:
                valid = None if mask is None else checked_mask(mask, y)
                centered = center_batch(masked(y, valid), valid, self.self_adjoint, pooled)[0]
                matrices = _objective.standardized(self._as_matrices(centered, mask), pooled)
            value = _objective.loss(matrices, self.orthogonal, self.noise_weight, pooled)
            return value.to(y.real.dtype)

    def _check_size(self, x: Tensor) -> None:
        """The noise term needs whole blocks, since smaller matrices are nearly singular."""
        if self.noise_weight and isinstance(self.embedding, embeddings.Patches):
            embeddings.check_whole_blocks(self.embedding, x.shape[2:])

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
        return has_a_matrix_for_each and y.shape[2] < _MIN_SIGNAL_LENGTH

    @property
    def unmixing(self) -> Tensor:
        """(s, p): by the latest batch's statistics in training, or else by the running ones."""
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
        unmixing, mixing = self._matrices(factors)
        return remix(y, mixing, self._offset(mean, unmixing, mixing), self.self_adjoint)

    def initialize(self, start: Tensor | Result, *, mask: Tensor | None = None) -> FCA:
        """Sets the weights from a `Result`, or by solving on one batch. Returns the layer."""
        with solving(self._coordinates.device):
            if isinstance(start, Result):
                self._adopt_result(start)
                self.orient()
            else:
                self.check_data(start, mask)
                self.solve(start, mask=mask)
            self.check_blend()
        return self

    def check_data(self, x: Tensor, mask: Tensor | None) -> None:
        """Refuses a batch that cannot be fitted, and warns of a mask that leaves too little."""
        self._check_size(x)
        self.whitening.check_scale(x, self.embedding, mask)
        if mask is not None:
            valid = checked_mask(mask, x)
            _objective.warn_if_little_is_left(valid, self.embedding, self.criterion.contrast)

    def check_blend(self) -> None:
        """Warns if the scale is "blend" and the mixing is no weighted mean."""
        if self.scale == "blend":
            warn_unless_weighted_mean(self.freeze().mixing)

    def solve(self, x: Tensor, roughly: bool = False, *, mask: Tensor | None = None) -> None:
        """Runs the solver on a checked batch. With `roughly`, it may use a cheaper contrast."""
        moments, centered = self.whitening.moments(x, self.embedding, mask)
        white = mix_batch(self.whitening.adopt(moments).whitening, centered)
        matrices = self._as_matrices(white, mask)
        if roughly and self.orthogonal:
            matrices = matrices._replace(contrast=matrices.contrast.starter() or matrices.contrast)
        self._set_weights(_solver.solve(matrices, self.orthogonal, self.noise_weight))
        self.orient()

    def orient(self, like: Tensor | None = None) -> None:
        """Gives the outputs the signs of a `Result`, and the order that the scale asks for.

        With an earlier unmixing `like` (s, p), they take the order and the signs of its outputs.
        """
        with solving(self._coordinates.device):
            weights = self._weights()
            coloring = self.whitening.running_factors().coloring
            mixing = coloring @ torch.linalg.inv(weights)
            if like is not None:
                transfer = like.to(mixing) @ mixing
                order = match_columns(transfer)
                is_negative = diagonal(transfer[:, order]) < 0
            else:
                unchanged = torch.arange(len(weights), device=weights.device)
                order = unchanged if self.scale == "variance" else channel_order(mixing)
                deviations = coloring.norm(dim=1, keepdim=True)
                is_negative = source_signs((mixing / deviations).nan_to_num())[0, order] < 0
            self._set_weights(torch.where(is_negative[:, None], -weights[order], weights[order]))

    def adopt(self, moments: Moments, keep_unmixing: bool) -> None:
        """Replaces the whitening statistics. With `keep_unmixing`, the weights compensate."""
        with solving(self._coordinates.device):
            unmixing = self._weights() @ self.whitening.running_factors().whitening
            self.whitening.adopt(moments)
            if keep_unmixing:
                self._set_weights(unmixing @ self.whitening.running_factors().coloring)

    def freeze(self) -> FrozenFCA:
        """The layer's `eval()` transform as a `FrozenFCA`, which can be pickled and exported."""
        mean = self.whitening.running_mean
        unmixing, mixing = self._matrices(self.whitening.running_factors())
        offset = self._offset(mean, unmixing, mixing)
        return FrozenFCA(unmixing.to(mean.dtype), mixing.to(mean.dtype), offset, self.self_adjoint)

    def extra_repr(self) -> str:
        options = f"orthogonal={self.orthogonal}, scale={self.scale!r}"
        return (
            f"{self.n_channels}, {self.n_components}, {options}, noise_weight={self.noise_weight}"
        )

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
        return self._unmixing(self.whitening.running_factors())

    def _unmixing(self, factors: Factors) -> Tensor:
        if self.scale == "variance":  # This scale needs no inverse.
            return self._weights() @ factors.whitening
        return self._matrices(factors)[0]

    def _matrices(self, factors: Factors) -> tuple[Tensor, Tensor]:
        """The unmixing and the mixing, at the layer's scale."""
        weights = self._weights()
        mixing = factors.coloring @ torch.linalg.inv_ex(weights).inverse
        return rescaled(weights @ factors.whitening, mixing, self.scale)

    def _offset(self, mean: Tensor, unmixing: Tensor, mixing: Tensor) -> Tensor:
        """The part of the channels' means that the outputs do not carry."""
        if self.scale == "variance":
            return mean
        return unexplained_mean(mean.double(), unmixing, mixing).to(mean.dtype)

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

    def _factor_weights(self, weights: Tensor) -> tuple[Tensor, Tensor | None]:
        """The rotation and the shear that give these weights."""
        if self.shear is None:
            return nearest_rotation(weights), None
        rotation, upper = torch.linalg.qr(weights.double().T)
        signs = diagonal(upper).sign()
        triangle = upper.T * signs
        return (rotation * signs).T, (triangle / diagonal(triangle)[:, None]).tril(-1)

    def _set_weights(self, weights: Tensor) -> None:
        self._set_rotation(*self._factor_weights(weights))

    def _set_rotation(self, rotation: Tensor, shear: Tensor | None = None) -> None:
        """Sets the parameters in place, so that an existing optimizer stays valid."""
        with torch.no_grad():
            self._coordinates.copy_(
                self.parametrizations.rotation[0].right_inverse(rotation, False)
            )
            if self.shear is not None:
                self.shear.copy_(torch.zeros_like(rotation) if shear is None else shear)
