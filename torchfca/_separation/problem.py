"""A separation problem: the channels and the user's options, with its solution and corrections."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._core.linalg import best_matches
from .._core.rounding import rounding_steps
from .._core.sampling import ENOUGH_SAMPLES, thinning_stride
from .._fca.whitening import Whitened, standard_form, whiten
from .._imaging.optics import Optics
from .._imaging.optics_fit import fit_optics
from ..embeddings import Embedding
from . import inputs
from .dominance import fit_where_dominant
from .error_estimate import Fit
from .method_selection import METHODS, best_fit
from .whitened_data import USUAL_STEPS, WhitenedData

Correction = Literal["curves", "blur"]

_SAMPLES = 1 << 16


class Separation(NamedTuple):
    fit: Fit
    data: WhitenedData
    mixing: Tensor  # (p, s)
    unmixing: Tensor  # (s, p)
    deviations: Tensor  # (p,): the channels' standard deviations
    steps: Tensor  # (p,): their quantisation steps
    whitened: Whitened

    def for_dependent_images(self) -> Separation:
        """Refitted where each source dominates, with the sources in the same order."""
        coloring, weights = self.whitened.coloring[0], self.fit.weights
        # A fit to dependent sources can end at their sum and their difference. The channels are a
        # safer start, since each stain is usually the strongest in one of them.
        start = coloring if len(coloring) == len(weights) else weights
        found = fit_where_dominant(self.data.for_tiles.as_batch().luma(), start[None])[0]
        found = found[best_matches((weights @ (found / found.norm(dim=1, keepdim=True)).T).abs())]
        mixing, unmixing = standard_form(self.whitened, found[None], self.fit.values[None])
        return self._replace(mixing=mixing[0], unmixing=unmixing[0])


@dataclass(frozen=True)
class Problem:
    channels: Tensor
    dtype: torch.dtype  # The type in which the user gave the channels.
    mask: Tensor | None = None
    n_components: int | float | None = None
    method: str = "auto"
    embedding: Embedding | None = None
    most_steps: int = USUAL_STEPS
    is_resampled: bool = False
    shows_progress: bool = True
    #: The channels' quantisation steps, kept because a correction hides their grid.
    steps: Tensor | None = None

    def solve(self) -> Separation:
        data, whitened, steps = self._gather()
        fit = (best_fit if self.method == "auto" else METHODS[self.method])(data).in_order()
        mixing, unmixing = standard_form(whitened, fit.weights[None], fit.values[None])
        deviations = whitened.coloring[0].norm(dim=-1)
        return Separation(fit, data, mixing[0], unmixing[0], deviations, steps, whitened)

    def _gather(self) -> tuple[WhitenedData, Whitened, Tensor]:
        """The whitened data, the matrices that whitened them, and the quantisation steps."""
        pieces, valid = inputs.pieces_to_fit(*inputs.unsorted(self.channels, self.mask))
        counted = pieces.flatten(1, 2) if valid is None else pieces[:, valid][:, None, None]
        steps = rounding_steps(counted.flatten(1), self.dtype) if self.steps is None else self.steps
        whitened = whiten(counted[None], self.n_components, steps=steps)
        if valid is None:
            white = whitened.data[0].unflatten(1, pieces.shape[1:3])
        else:
            white = whitened.data.new_zeros(whitened.data.shape[1], *valid.shape)
            white[:, valid] = whitened.data[0].flatten(1)
        data = replace(
            WhitenedData.gather(white, whitened.whitening[0] * steps / 12**0.5, valid),
            embedding=self.embedding,
            most_steps=self.most_steps,
            shows_progress=self.shows_progress,
        )
        # `WhitenedData` has its own single-precision copy, so the double-precision one is released.
        return data.in_band(), whitened._replace(data=white.new_empty(0)), steps

    def bounded(self) -> Problem:
        """The same problem on only the fitted pieces of a large image, stacked vertically."""
        if self.channels.shape[-2:].numel() <= ENOUGH_SAMPLES:
            return self
        pieces, valid = inputs.pieces_to_fit(self.channels, self.mask)
        mask = None if valid is None else valid.transpose(0, 1).flatten(1, 2)
        return replace(self, channels=pieces.transpose(1, 2).flatten(2, 3), mask=mask)

    def sampled(self, unmixing: Tensor) -> Tensor:
        """The sources (s, n) at a sample of the valid positions."""
        stride = thinning_stride(self.channels[0].numel(), _SAMPLES)
        channels = self.channels.flatten(1)[:, ::stride].double()
        if self.mask is not None:
            channels = channels[:, self.mask.expand(self.channels.shape[1:]).flatten()[::stride]]
        return unmixing @ channels

    def corrected(
        self, separation: Separation, wanted: set[Correction]
    ) -> tuple[Problem, Optics] | None:
        """The problem with these corrections fitted and applied, or None if it needs none."""
        optics = fit_optics(
            self.channels, self.mask, separation.mixing, "curves" in wanted, "blur" in wanted
        )
        if optics.curves is None and optics.blur is None:
            return None
        channels, count = optics.corrected(self.channels), len(separation.unmixing)
        return replace(self, channels=channels, n_components=count, steps=separation.steps), optics
