"""What a fit does to an `FCA` layer besides gradient steps: its start, statistics and signs."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from .._core.checks import check_self_adjoint, inherits
from .._core.devices import is_distributed, sum_over_ranks
from .._core.modes import evaluating
from .._core.precision import solving
from ..contrasts import Tiles
from ..embeddings import Patches
from ..errors import InputError
from ..nn import FCA, _fitting
from ..nn._tracker import Moments, Tracker
from ..nn._unmixer import is_fitted
from ._batches import Batch, Batches

_ENTRIES_FOR_START = 1 << 22


class _LayerReached(Exception):
    """Ends a forward pass once the layer's input is known."""


class LayerFit:
    """One `FCA` layer of a model. If the model calls it several times, the first call counts."""

    def __init__(self, model: nn.Module, layer: FCA) -> None:
        self.model = model
        self.layer = layer

    @property
    def is_first(self) -> bool:
        """Whether the layer is known to receive the batches as they are."""
        is_sequence = inherits(self.model, nn.Sequential, "forward")
        return self.layer is (next(self.model.children()) if is_sequence else self.model)

    @property
    def _tracks_statistics(self) -> bool:
        """Whether the steps update running statistics: to whiten, or to keep the variance 1."""
        return self.layer.scale == "variance" or not self.layer.hold_statistics

    def parameter_group(self, warm_start: bool) -> dict[str, Any]:
        """The layer's parameters, with their default settings for Adam."""
        layer = self.layer
        has_tiles = layer.criterion is None or isinstance(layer.criterion.contrast, Tiles)
        is_local = has_tiles or isinstance(layer.embedding, Patches)
        # On tiles or patches the initial solution is accurate, so a high learning rate would only
        # move away from it.
        starts_close = warm_start and is_local and not layer.orthogonal
        rate = 0.002 if starts_close else 0.03
        return {"params": list(layer.parameters()), "lr": rate, "betas": (0.7, 0.9)}

    def start(self, batches: Batches, warm_start: bool) -> None:
        """Checks the data, and sets the weights and the statistics for a new run."""
        layer = self.layer
        first = batches.first(0 if layer.orthogonal else _ENTRIES_FOR_START)
        layer.whitening.sync |= is_distributed()
        with solving(batches.device):
            x, _, mask, _ = self._input(first)
            _fitting.check_data(layer, x, mask)
            if layer.self_adjoint:
                check_self_adjoint(x)
            if warm_start and is_fitted(layer):
                self._keep_the_better_start(batches, x, mask)
            else:
                if warm_start:
                    _fitting.solve(layer, x, mask, roughly=True)
                elif layer.hold_statistics:
                    layer(x, mask=mask)  # This sets the start of an untrained layer.
                if not self._tracks_statistics:
                    _fitting.adopt(layer, self._measure(batches), keep_unmixing=True)
            if self.is_first:  # Features are no mixtures, so `separate` would doubt them all.
                _fitting.check_answer(layer, x, mask, is_solved=warm_start)

    def resume(self) -> None:
        self.layer.whitening.sync |= is_distributed()

    def finish(self, batches: Batches, orient: bool) -> None:
        """Replaces running statistics, which lag, with exact ones of all the data."""
        layer = self.layer
        if self._tracks_statistics:
            with solving(batches.device):
                Tracker(layer.whitening).adopt(self._measure(batches))
        if orient:
            _fitting.orient(layer)
        _fitting.check_blend(layer)

    def _keep_the_better_start(self, batches: Batches, x: Tensor, mask: Tensor | None) -> None:
        """Takes the solver's solution if it is better, with the layer's present order and signs."""
        layer = self.layer
        earlier_unmixing = layer.freeze().unmixing
        with evaluating(self.model):
            moments, keep_unmixing = self._measure(batches), not layer.orthogonal
            _fitting.adopt(layer, moments, keep_unmixing)
            loss, state = self._total_loss(batches), copy.deepcopy(layer.state_dict())
            _fitting.solve(layer, x, mask, roughly=True)
            _fitting.adopt(layer, moments, keep_unmixing)
            if loss < self._total_loss(batches):
                layer.load_state_dict(state)
        _fitting.orient(layer, like=earlier_unmixing)

    def _total_loss(self, batches: Batches) -> float:
        total = torch.zeros((), dtype=torch.float64, device=batches.device)
        for batch in map(self._input, batches):
            output = self.layer(batch.mixtures, mask=batch.mask)
            total += self.layer.loss(output, mask=batch.mask) * batch.weight()
        return float(sum_over_ranks(total))

    def _measure(self, batches: Batches) -> Moments:
        with solving(batches.device):
            features = ((batch.mixtures, batch.mask) for batch in map(self._input, batches))
            return Tracker(self.layer.whitening).measure(features, self.layer.embedding)

    def _input(self, batch: Batch) -> Batch:
        """Runs the model as far as the layer, and returns what the layer is given."""
        if self.is_first:
            return batch
        given: list[Batch] = []

        def capture(_: nn.Module, arguments: tuple[Tensor, ...], options: dict[str, Any]) -> None:
            x = arguments[0] if arguments else options["x"]
            given.append(Batch(x, (), options.get("mask")))
            raise _LayerReached

        hook = self.layer.register_forward_pre_hook(capture, with_kwargs=True)
        # A compiled model would ignore the new hook.
        with hook, torch.compiler.set_stance("force_eager"), suppress(_LayerReached):
            batch.through(self.model)
        if not given:
            raise InputError(
                "the model's forward pass never calls one of its FCA layers; remove that layer, or "
                "freeze it with requires_grad_(False)"
            )
        return given[0]
