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
from .._core.devices import sum_over_ranks
from .._core.layouts import Stack
from .._core.precision import full_precision, solving
from .._core.tensors import at_least_single
from .._result import Result
from ..contrasts import Contrast, LogDet, Tiles
from ..contrasts._base import for_layout
from ..errors import InputError
from . import _fitting, _objective, _unmixer
from ._base import Device, Memo
from ._batches import center_batch, check_batch, masked, mix_batch, remix, styled_like
from ._default_loss import (
    DOWNSAMPLING,
    NOISE_WEIGHT,
    PATCH_RIDGE,
    TILE_FLOOR,
    are_unrelated,
    neighbour_sums,
)
from ._frozen import FrozenFCA
from ._losses import ContrastLoss, record_loss
from ._masks import checked_mask
from ._objective import SteadySTFT
from ._rotation import as_untrained, nearest_rotation, reachable, register_rotation
from ._scale import Scale, check_scale_name
from ._tracker import Tracker
from ._unmixer import Unmixer, coordinates
from ._whitening import Whitening


class FCA(Unmixer):
    r"""Unmixes a batch with one learnt matrix: the paper's Algorithm 2 as a trainable layer.

    With the default scale,

    .. math::
        y = T\,Q\,L^{-1}(x - \mu), \qquad
        \text{loss} = \frac1s \sum_i f(y_i) - \frac cs \log\lvert\det (T Q L^{-1})\rvert .

    :math:`\mu` and :math:`LL^T` are the channels' mean and covariance, Q is a learnt rotation, and
    f is the contrast. T is a learnt triangular matrix, whose rows are scaled to give outputs of
    variance 1; in an orthogonal layer, T = I and c = 0. Minimising `loss` turns the outputs into
    the sources. The mixing has no delays, so for microphones in a room use `ConvolutiveFCA`.

    Unless `contrast`, `self_adjoint`, `embedding` or `orthogonal` is given, the loss is

    .. math:: \text{loss}_\text{local} + [\lvert\rho\rvert < 0.3] \, \text{loss}_\text{global} ,

    where ρ is the correlation of neighbouring entries. The local loss is that of `for_images` or
    `for_signals`. The global one has the "log-det" of whole matrices, or the classical entropy of a
    signal's values. Scalars, and samples that are too small for the first, get the second alone.

    The log-determinant is read from the outputs, so `loss` also holds a term of the input alone.

    Args:
        n_channels: the number of input channels, p.
        n_components: s, to keep only that many principal components. By default it is p.
        contrast: "kurtosis", "entropy", "log-det", "spectral", "cumulant", "tiles", "ica-kurtosis",
            "ica-negentropy", or a `Contrast`. If only other options are named, it is "kurtosis";
            with ``orthogonal=False``, "tiles" if there is an embedding and "entropy" if not. On
            scalars, and on signals with no embedding, the classical entropy replaces a free one.
        self_adjoint: whether the samples are self-adjoint matrices, which are centred by the trace.
        embedding: "patches", "stft", "differences", "dct", "rectangular", "symmetric", an
            `Embedding`, or a linear function. It serves the whitening and the loss; the output
            stays in the input's domain.
        orthogonal: False also learns correlated sources, such as photographs. A named contrast or
            embedding is orthogonal by default, as in the paper.
        scale: "variance" gives centred outputs of variance 1. With "sum" they keep the input's
            units and their means, and the absolute values in each column of `mixing` sum to 1.
            With "blend" each row sums to 1 instead, so a weighted mean of pictures gives back the
            very pictures. With those two, output k is the source that is strongest in channel k.
        noise_weight: the weight of `stack_noise_term` in the loss, or 0 for none. It needs the
            "log-det" contrast, the "patches" embedding and ``orthogonal=False``.
        hold_statistics: keep L once the weights have first moved, and only centre and scale the
            outputs anew. A small batch's chance correlations then stay out of the unmixing. By
            default, a layer does so unless it is orthogonal.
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

    def __init__(
        self,
        n_channels: int,
        n_components: int | None = None,
        contrast: str | Contrast | None = None,
        self_adjoint: bool | None = None,
        *,
        embedding: str | Callable[[Tensor], Tensor] | None = None,
        orthogonal: bool | None = None,
        scale: Scale = "variance",
        noise_weight: float = 0.0,
        hold_statistics: bool | None = None,
        momentum: float | None = 0.1,
        eps: float = 1e-6,
        sync: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_scale_name(scale)
        is_default = all(x is None for x in (contrast, self_adjoint, embedding, orthogonal))
        self.embedding = None if embedding is None else embeddings.resolve(embedding)
        self.orthogonal = not is_default if orthogonal is None else orthogonal
        self.criterion = None if is_default else self._named_loss(contrast, bool(self_adjoint))
        self.self_adjoint = (
            embedding is None
            and self.criterion is not None
            and self.criterion.contrast.self_adjoint
        )
        self.scale = scale
        self.noise_weight = noise_weight
        self._check_noise_weight()
        self.hold_statistics = not self.orthogonal if hold_statistics is None else hold_statistics
        self._memo = Memo()
        #: The lists of the `record_losses` blocks that are open.
        self.loss_records: list[list[Tensor]] = []

        device = torch.get_default_device() if device is None else device
        factory: dict[str, Any] = {"device": device, "dtype": dtype or torch.get_default_dtype()}
        options: dict[str, Any] = {"momentum": momentum, "eps": eps, "sync": sync, **factory}
        self.whitening = Whitening(n_channels, n_components, self.self_adjoint, **options)
        self.n_channels, self.n_components = n_channels, self.whitening.n_components
        if self.hold_statistics:
            self.register_buffer("held_whitening", self.whitening.basis.T.contiguous().clone())
            self.register_buffer("held_coloring", self.whitening.basis.clone())
        size = (self.n_components, self.n_components)
        self.register_parameter(
            "shear", None if self.orthogonal else nn.Parameter(torch.zeros(size, **factory))
        )
        register_rotation(self, self.n_components)
        # accelerate's init_empty_weights has moved the parameter to meta, where it must stay.
        self.parametrizations.rotation[0].to(**factory)
        self.parametrizations.to(None if coordinates(self).is_meta else device, factory["dtype"])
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
            "contrast": LogDet(PATCH_RIDGE),
            "embedding": embeddings.Patches(
                downsample=DOWNSAMPLING, input_dims=3, average_planes=True
            ),
            "orthogonal": False,
            "noise_weight": NOISE_WEIGHT,
        }
        return cls(n_channels, scale=scale, **(recommended | options))

    @classmethod
    def for_signals(cls, n_channels: int, *, scale: Scale = "sum", **options: Any) -> Self:
        """The recommended layer for signals ``(B, p, T)``.

        It is ``FCA(n_channels, embedding="stft", orthogonal=False, scale=scale)``, whose contrast
        is "tiles", but with a Hann window and a loss that a drift or mains hum does not mislead.

        Args:
            n_channels: the number of mixtures, p.
            scale: "sum", "blend" or "variance".
            options: further arguments of `FCA`, or replacements for those above.

        Returns:
            The untrained layer.

        >>> FCA.for_signals(2)(torch.randn(8, 2, 4000)).shape
        torch.Size([8, 2, 4000])
        """
        recommended: dict[str, Any] = {"embedding": SteadySTFT(), "orthogonal": False}
        return cls(n_channels, scale=scale, **(recommended | options))

    def forward(self, x: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The components of a batch.

        Args:
            x: the mixtures.
            mask: ``(B, T)`` or ``(B, H, W)``, True where a sample counts. Elsewhere x may hold
                anything, and the output is 0. Pass the same mask to `loss`.
        """
        with full_precision(x.device):
            step = self._in_training if self.whitening.training else self._in_eval
            unmixing, centered = step(x, mask)
            y = styled_like(mix_batch(unmixing, centered), x)
        if self.loss_records:
            record_loss(self.loss_records, partial(self.loss, mask=mask), y)
        return y

    def loss(self, y: Tensor, *, mask: Tensor | None = None) -> Tensor:
        """The loss of a whole output y, over the entries where `mask` is True.

        It does not depend on `scale`.
        """
        check_batch(y, self.n_components)
        _fitting.check_size(self, y)
        with full_precision(y.device):
            y, valid = at_least_single(y), None if mask is None else checked_mask(mask, y)
            pooled = self.training and Tracker(self.whitening).is_pooled()
            if self.scale != "variance" and not isinstance(self.embedding, embeddings.Patches):
                y = center_batch(masked(y, valid), valid, self.self_adjoint, pooled)[0]
            value, *others = (
                self._term(term, y, valid, pooled) for term in _unmixer.terms(self, y)
            )
            for other in others:
                sums = neighbour_sums(masked(y, valid))
                value = value + are_unrelated(sum_over_ranks(sums) if pooled else sums) * other
            return value.to(y.real.dtype)

    @property
    def unmixing(self) -> Tensor:
        """(s, p): by the latest batch's statistics in training, or else by the running ones."""
        return _unmixer.matrices(self, Tracker(self.whitening).current())[0].to(
            coordinates(self).dtype
        )

    @property
    def mixing(self) -> Tensor:
        """(p, s), the inverse of `unmixing`."""
        return _unmixer.matrices(self, Tracker(self.whitening).current())[1].to(
            coordinates(self).dtype
        )

    def inverse(self, y: Tensor) -> Tensor:
        """Mixes components back into channels, and restores their means."""
        needs_graph = self.whitening.training and y.requires_grad and torch.is_grad_enabled()
        if needs_graph and self.whitening.has_lost_graph:
            raise InputError(
                "the layer ran in a reentrant checkpoint, which hides its batch statistics from "
                "the gradient of `inverse`; pass use_reentrant=False to checkpoint"
            )
        factors = Tracker(self.whitening).current(attached=True)
        unmixing, mixing = _unmixer.matrices(self, factors)
        offset = _unmixer.offset(self, factors.moments.mean, unmixing, mixing)
        return remix(y, mixing, offset, self.self_adjoint)

    def initialize(self, start: Tensor | Result, *, mask: Tensor | None = None) -> FCA:
        """Sets the weights from a `Result`, or by solving on one batch. Returns the layer."""
        with solving(coordinates(self).device):
            if isinstance(start, Result):
                _fitting.adopt_result(self, start)
            else:
                _fitting.check_data(self, start, mask)
                _fitting.solve(self, start, mask)
                _fitting.check_answer(self, start, mask)
            _fitting.check_blend(self)
        return self

    def freeze(self) -> FrozenFCA:
        """The layer's `eval()` transform as a `FrozenFCA`, which can be pickled and exported."""
        mean = self.whitening.running_mean
        unmixing, mixing = _unmixer.matrices(self, Tracker(self.whitening).running_factors())
        offset = _unmixer.offset(self, mean, unmixing, mixing)
        return FrozenFCA(unmixing.to(mean.dtype), mixing.to(mean.dtype), offset, self.self_adjoint)

    def reset_parameters(self) -> None:
        self.whitening.reset_parameters()
        if self.hold_statistics:
            self.held_whitening.copy_(self.whitening.basis.T)
            self.held_coloring.copy_(self.whitening.basis)
        size = (self.n_components, self.n_components)
        draw = torch.randn(size, dtype=torch.float32, device="cpu")
        _unmixer.set_rotation(self, reachable(nearest_rotation(draw)))
        self._mark_as_untrained()
        super().reset_parameters()

    def extra_repr(self) -> str:
        options = f"orthogonal={self.orthogonal}, scale={self.scale!r}"
        return (
            f"{self.n_channels}, {self.n_components}, {options}, noise_weight={self.noise_weight}"
        )

    def _in_training(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        """The unmixing, and the channels that it applies to. It tracks the statistics it needs."""
        _fitting.check_size(self, x)
        tracker, factors = Tracker(self.whitening), None
        needs_whitening = not (self.hold_statistics and self.has_started)
        if needs_whitening or self.scale == "variance":
            centered, factors = tracker.center_and_factor(
                x, self.embedding, mask, whitens=not self.hold_statistics
            )
            if self.hold_statistics and needs_whitening:
                _unmixer.hold_until_trained(self, factors)
            if self.scale == "variance":
                return _unmixer.unmixing_at_variance_1(self, factors), centered
        return _unmixer.matrices(self, factors)[0], tracker.checked(x, mask)[0]

    def _in_eval(self, x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
        tracker, settings = Tracker(self.whitening), (self.whitening.eps, self.scale)
        unmixing = self._memo.get(self, settings, self._running_unmixing)
        if self.scale == "variance":
            return unmixing, tracker.centered_as_in_eval(x, mask)
        return unmixing, tracker.checked(x, mask)[0]

    def _running_unmixing(self) -> Tensor:
        factors = Tracker(self.whitening).running_factors()
        if self.scale == "variance":  # This scale needs no inverse.
            return _unmixer.unmixing_at_variance_1(self, factors)
        return _unmixer.matrices(self, factors)[0]

    def _term(self, term: _objective.Term, y: Tensor, valid: Tensor | None, pooled: bool) -> Tensor:
        matrices = _objective.as_matrices(y, valid, term)
        # A likelihood standardises its matrices itself.
        if self.scale != "variance" and not _objective.is_likelihood(matrices, term):
            matrices = _objective.standardized(matrices, pooled)
        return _objective.loss(matrices, term, pooled)

    def _named_loss(self, name: str | Contrast | None, self_adjoint: bool) -> ContrastLoss:
        self_adjoint = self_adjoint or (self.embedding is not None and self.embedding.self_adjoint)
        name = name or default_contrast(self.orthogonal, self.embedding is not None)
        # The output is white already, and its matrices must keep their relative sizes.
        criterion = ContrastLoss(name, self_adjoint, standardize=False)
        contrast = criterion.contrast
        if isinstance(self.embedding, embeddings.Patches) and not contrast.joins_stacks:
            # The loss would otherwise make this copy, which torch 2.6 cannot compile.
            criterion.contrast = for_layout(contrast, Stack())
        if not self.orthogonal:
            contrast.log_det_weight(2, 2)  # This raises an error if it needs the constraint.
            if isinstance(contrast, Tiles) and not contrast.has_own_floor:
                contrast.floor = TILE_FLOOR
        return criterion

    def _check_noise_weight(self) -> None:
        weight = self.noise_weight
        if not (isinstance(weight, Real) and 0 <= weight < math.inf):
            raise InputError(f"noise_weight must be a number of at least 0, not {weight!r}")
        is_log_det = self.criterion is not None and inherits(
            self.criterion.contrast, LogDet, "__call__"
        )
        has_patches = isinstance(self.embedding, embeddings.Patches)
        if weight and (self.orthogonal or not is_log_det or not has_patches):
            raise InputError(
                "the noise term needs contrast='log-det', embedding='patches' and "
                "orthogonal=False; pass those, or noise_weight=0"
            )

    def _mark_as_untrained(self) -> None:
        """Marks the random start as one, or replaces it by the identity, which keeps the signs."""
        self.has_started = False
        with torch.no_grad():
            start = as_untrained(coordinates(self))
            coordinates(self).copy_(0 * start if _unmixer.starts_from_identity(self) else start)


def default_contrast(is_orthogonal: bool, is_embedded: bool) -> str:
    """The contrast of a layer that names other options, but none."""
    return "kurtosis" if is_orthogonal else "tiles" if is_embedded else "entropy"
