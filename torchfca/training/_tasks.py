"""What `Trainer` does for each kind of layer: its loss, its initialisation and its last step."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor, nn
from torch.optim import Adam, Optimizer

from .._core.checks import check_self_adjoint
from .._core.devices import is_distributed, sum_over_ranks
from .._core.precision import solving
from ..contrasts import Tiles
from ..embeddings import Patches
from ..errors import InputError
from ..nn import FCA, InstanceFCA, UnmixingLoss
from ..nn._whitening import Moments
from ._batches import Batch, Batches, moved

_ENTRIES_FOR_START = 1 << 22
# Gradients are clipped to this norm, since a badly separated sample can have a very large one.
_LONGEST_GRADIENT = 1.0


class Task(ABC):
    layer: nn.Module
    #: Whether the parameters are expected to converge, so that failing to is worth a warning.
    can_converge: bool

    def __init__(self, model: nn.Module, front: list[nn.Module]) -> None:
        self.model, self.front = model, nn.Sequential(*front)

    @property
    def device(self) -> torch.device:
        return next(self.layer.parameters()).device

    @property
    def first_layer(self) -> FCA | None:
        """The layer if it is an `FCA` with no module in front of it, and otherwise None."""
        return self.layer if isinstance(self.layer, FCA) and not self.front else None

    @abstractmethod
    def default_optimizer(self, warm_start: bool) -> Optimizer: ...

    @abstractmethod
    def forward(self, model: nn.Module, batch: Batch) -> Tensor:
        """Runs a batch through `model`, which may be a DDP wrapper of the task's model."""

    @abstractmethod
    def loss(self, output: Tensor, batch: Batch) -> Tensor: ...

    @abstractmethod
    def has_masks(self, mask: Tensor | bool | None) -> bool | None:
        """Whether the batches end in a mask for an `FCA`, given this argument of `fit`."""

    def weight(self, batch: Batch) -> Tensor | int:
        """The number of samples in a batch. A padded one counts by its valid fraction."""
        if batch.mask is None:
            return len(batch.mixtures)
        return batch.mask.sum() / math.prod(batch.mask.shape[1:])

    def _check_takes_mask(self) -> None:
        if self.model is not self.layer:
            raise InputError("an nn.Sequential cannot pass on a mask; give the Trainer the layer")

    def prepare(self) -> None:  # noqa: B027, as each of these is optional
        """Runs at the start of every call to `fit`."""

    def start(self, batches: Batches, warm_start: bool, has_trained: bool) -> None:  # noqa: B027
        """Runs before the first epoch of a new run."""

    def resume(self, batches: Batches, is_same_data: bool) -> None:  # noqa: B027
        """Runs before an unfinished run continues."""

    def after_backward(self) -> None:  # noqa: B027
        """Runs before each step of the optimizer."""

    def finish(self, batches: Batches) -> None:  # noqa: B027
        """Runs at the end of every call to `fit`, in `eval()`."""


def task_for(model: nn.Module) -> Task:
    *front, layer = model if isinstance(model, nn.Sequential) else [model]
    if isinstance(layer, FCA):
        return OneMixing(model, front, layer)
    if isinstance(layer, InstanceFCA) and any(True for _ in layer.parameters()):
        return FromExamples(model, front, layer)
    raise InputError(
        "Trainer needs an FCA layer, an InstanceFCA with a source_model, or an nn.Sequential that "
        "ends in one"
    )


class FromExamples(Task):
    """Trains a source model, from mixtures and their true sources."""

    can_converge = False

    def __init__(self, model: nn.Module, front: list[nn.Module], layer: InstanceFCA) -> None:
        super().__init__(model, front)
        self.layer, self.criterion = layer, UnmixingLoss()

    def default_optimizer(self, warm_start: bool) -> Optimizer:
        return Adam(self.model.parameters(), lr=0.003)

    def forward(self, model: nn.Module, batch: Batch) -> Tensor:
        if len(batch.others) not in (1, 2):
            raise InputError(
                "a source model learns from known sources; give batches of (mixtures, sources) or "
                "(mixtures, sources, mask), in a list or a DataLoader"
            )
        output: Tensor = model(batch.mixtures, **self._mask(batch))
        return output

    def has_masks(self, mask: Tensor | bool | None) -> bool:
        return False  # A third item is always the mask, and `_mask` reads it.

    def loss(self, output: Tensor, batch: Batch) -> Tensor:
        if len(output) == 0:  # This process may get an empty slice of a batch.
            return sum((0 * each.sum() for each in self.model.parameters()), output.real.sum())
        sources = moved(batch.others[0], self.device)
        loss: Tensor = self.criterion(output, sources, **self._mask(batch))
        return loss

    def after_backward(self) -> None:
        nn.utils.clip_grad_norm_(self.model.parameters(), _LONGEST_GRADIENT)

    def _mask(self, batch: Batch) -> dict[str, Tensor]:
        if len(batch.others) < 2:
            return {}
        self._check_takes_mask()
        return {"mask": torch.as_tensor(batch.others[1], device=self.device)}


class OneMixing(Task):
    """Trains an `FCA` layer, from mixtures alone."""

    layer: FCA
    can_converge = True

    def __init__(self, model: nn.Module, front: list[nn.Module], layer: FCA) -> None:
        super().__init__(model, front)
        self.layer = layer

    def default_optimizer(self, warm_start: bool) -> Optimizer:
        # On tiles or patches the initial solution is accurate, so a high learning rate would only
        # move away from it.
        layer = self.layer
        is_local = isinstance(layer.criterion.contrast, Tiles) or isinstance(
            layer.embedding, Patches
        )
        is_close = is_local and not layer.orthogonal
        rate = 0.002 if warm_start and is_close else 0.03
        return Adam(self.model.parameters(), lr=rate, betas=(0.7, 0.9))

    def forward(self, model: nn.Module, batch: Batch) -> Tensor:
        options = {} if batch.mask is None else {"mask": batch.mask}
        output: Tensor = model(batch.mixtures, **options)
        return output

    def has_masks(self, mask: Tensor | bool | None) -> bool | None:
        if mask is None or mask is False:
            return mask
        self._check_takes_mask()
        return True

    def loss(self, output: Tensor, batch: Batch) -> Tensor:
        return self.layer.loss(output, mask=batch.mask)

    def prepare(self) -> None:
        self.layer.whitening.sync |= is_distributed()

    def start(self, batches: Batches, warm_start: bool, has_trained: bool) -> None:
        layer = self.layer
        first = batches.first(0 if layer.orthogonal else _ENTRIES_FOR_START)
        is_fresh = not layer.whitening.num_batches_tracked
        with solving(self.device):
            features = self.front(first.mixtures)
            layer.whitening.check_scale(features, layer.embedding, first.mask)
            if layer.self_adjoint:
                check_self_adjoint(features)
            if warm_start and not is_fresh and (has_trained or not layer.orthogonal):
                self._keep_the_better_start(batches, features, first.mask)
            else:
                if warm_start and is_fresh:
                    layer.solve(features, roughly=True, mask=first.mask)
                if self._keeps_statistics:
                    self.layer.adopt(
                        self._measure(batches), keep_unmixing=warm_start or not is_fresh
                    )
        self._hold_statistics()

    def resume(self, batches: Batches, is_same_data: bool) -> None:
        if self._keeps_statistics and not is_same_data:
            self.layer.adopt(self._measure(batches), keep_unmixing=True)
        self._hold_statistics()

    def finish(self, batches: Batches) -> None:
        """Replaces running statistics, which lag, with exact ones of all the data."""
        if self.front or not self._keeps_statistics:
            self.layer.adopt(self._measure(batches), keep_unmixing=False)

    @property
    def _keeps_statistics(self) -> bool:
        """Whether to whiten every batch by the statistics of all the data.

        Each batch's own would add its chance correlations to the unmixing, and a rotation is no
        more accurate than those anyway. Layers in front that learn would make the statistics stale.
        """
        learns_in_front = any(each.requires_grad for each in self.front.parameters())
        return not self.layer.orthogonal and not learns_in_front

    def _hold_statistics(self) -> None:
        if self._keeps_statistics:
            self.layer.whitening.eval()

    def _keep_the_better_start(
        self, batches: Batches, features: Tensor, mask: Tensor | None
    ) -> None:
        self.model.eval()
        moments, keep_unmixing = self._measure(batches), not self.layer.orthogonal
        self.layer.adopt(moments, keep_unmixing)
        loss, state = self._total_loss(batches), copy.deepcopy(self.layer.state_dict())
        self.layer.solve(features, roughly=True, mask=mask)
        self.layer.adopt(moments, keep_unmixing)
        if loss < self._total_loss(batches):
            self.layer.load_state_dict(state)
        self.model.train()

    def _total_loss(self, batches: Batches) -> float:
        total = torch.zeros((), dtype=torch.float64, device=self.device)
        for batch in batches:
            total += self.loss(self.forward(self.model, batch), batch) * self.weight(batch)
        return float(sum_over_ranks(total))

    def _measure(self, batches: Batches) -> Moments:
        with solving(self.device):
            features = ((self.front(batch.mixtures), batch.mask) for batch in batches)
            return self.layer.whitening.measure(features, self.layer.embedding)
