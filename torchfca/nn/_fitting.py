"""Sets the weights of an `FCA` layer without gradient descent: from a batch, or from a result."""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.precision import solving
from .._core.tensors import diagonal, identity, in_double, source_signs
from .._result import Result
from ..embeddings import Patches, check_whole_blocks
from ..errors import InputError
from . import _objective, _solver
from ._batches import embedded, mean_products, mix_batch, sample_means, subtract_channel_means
from ._default_loss import are_unrelated, neighbour_sums
from ._fit_checks import check_against_separate, check_channels, warn_if_unbatched
from ._masks import checked_mask
from ._scale import channel_order, match_columns, warn_unless_weighted_mean
from ._tracker import Factors, Moments, Tracker
from ._unmixer import Unmixer, coordinates, frame, hold, matrices, set_weights, terms, weights


def check_size(layer: Unmixer, x: Tensor) -> None:
    """The noise term needs whole blocks, since smaller matrices are nearly singular."""
    if layer.noise_weight and isinstance(layer.embedding, Patches):
        check_whole_blocks(layer.embedding, x.shape[2:])


def check_data(layer: Unmixer, x: Tensor, mask: Tensor | None) -> None:
    """Refuses a batch that cannot be fitted, and warns of a mask that leaves too little."""
    check_size(layer, x)
    check_channels(Tracker(layer.whitening), x, layer.embedding, mask)
    if mask is not None:
        _objective.warn_if_little_is_left(checked_mask(mask, x), terms(layer, x)[0])


def checks_its_answer(layer: Unmixer) -> bool:
    """Whether the layer is the default or a recommended one, which are meant for real data."""
    has_spectra = isinstance(layer.embedding, _objective.SteadySTFT)
    return layer.criterion is None or bool(layer.noise_weight) or has_spectra


def check_answer(layer: Unmixer, x: Tensor, mask: Tensor | None, is_solved: bool = True) -> None:
    """Warns if the data do not suit the layer, or if its solution on them is off."""
    if checks_its_answer(layer) and not warn_if_unbatched(x):
        check_against_separate(x, mask, _running_mixing(layer), is_solved)


def check_blend(layer: Unmixer) -> None:
    if layer.scale == "blend":
        warn_unless_weighted_mean(_running_mixing(layer))


def solve(layer: Unmixer, x: Tensor, mask: Tensor | None, roughly: bool = False) -> None:
    """Runs the solver on a checked batch. With `roughly`, it may use a cheaper contrast."""
    moments, centered = Tracker(layer.whitening).moments(x, layer.embedding, mask)
    white = mix_batch(_start_over(layer, moments).whitening, centered)
    valid = None if mask is None else checked_mask(mask, x)
    active = terms(layer, white)
    if len(active) == 2 and not are_unrelated(neighbour_sums(white)):
        active = active[:1]

    def minimum(term: _objective.Term) -> Tensor:
        found = _objective.as_matrices(white, valid, term)
        if roughly and layer.orthogonal:
            found = found._replace(contrast=found.contrast.starter() or found.contrast)
        return _solver.solve(found, term)

    def total_loss(candidate: Tensor) -> float:
        y = mix_batch(candidate / candidate.norm(dim=1, keepdim=True), white)
        return float(
            sum(_objective.loss(_objective.as_matrices(y, valid, t), t, False) for t in active)
        )

    candidates = [minimum(term) for term in active]
    set_weights(layer, min(candidates, key=total_loss) if len(active) > 1 else candidates[0])
    orient(layer)


def orient(layer: Unmixer, like: Tensor | None = None) -> None:
    """Gives the outputs the signs of a `Result`, and the order that the scale asks for.

    With an earlier unmixing `like` (s, p), they take the order and the signs of its outputs.
    """
    with solving(coordinates(layer).device):
        own, coloring = weights(layer), frame(layer, Tracker(layer.whitening).running_factors())[1]
        mixing = coloring @ torch.linalg.inv(own)
        if like is not None:
            transfer = like.to(mixing) @ mixing
            order = match_columns(transfer)
            is_negative = diagonal(transfer[:, order]) < 0
        else:
            follows_channels = layer.scale != "variance" or layer.criterion is None
            order = (
                channel_order(mixing)
                if follows_channels
                else torch.arange(len(own), device=own.device)
            )
            deviations = coloring.norm(dim=1, keepdim=True)
            is_negative = source_signs((mixing / deviations).nan_to_num())[0, order] < 0
        set_weights(layer, torch.where(is_negative[:, None], -own[order], own[order]))


def adopt(layer: Unmixer, moments: Moments, keep_unmixing: bool) -> None:
    """Replaces the statistics, also held ones. With `keep_unmixing`, the weights compensate."""
    with solving(coordinates(layer).device):
        unmixing = weights(layer) @ frame(layer, Tracker(layer.whitening).running_factors())[0]
        coloring = _start_over(layer, moments).coloring
        if keep_unmixing:
            set_weights(layer, unmixing @ coloring)


def adopt_result(layer: Unmixer, result: Result) -> None:
    expected = (layer.n_channels, layer.n_components)
    if result.mixing.shape != expected:
        raise InputError(
            f"the result has a mixing of shape {tuple(result.mixing.shape)}, but the layer "
            f"needs {expected}; build it with the result's numbers of channels and sources"
        )
    sources = in_double(result.sources).to(coordinates(layer).device)[None]
    is_matrix = layer.self_adjoint and sources.shape[-2] == sources.shape[-1]
    means = sample_means(sources, is_matrix)[0]
    centered = subtract_channel_means(sources, means, is_matrix)
    covariance = mean_products(embedded(centered, layer.embedding), pooled=False)
    # A rotation can reproduce the sources only if they are treated as uncorrelated.
    if layer.orthogonal:
        covariance = covariance * identity(covariance)
    mixing, entries = result.mixing.to(means), means.new_tensor(sources[0, 0].numel())
    moments = Moments(mixing @ means, mixing @ covariance @ mixing.T, entries)
    whitened = _start_over(layer, moments).whitening @ mixing * diagonal(covariance).sqrt()
    set_weights(layer, torch.linalg.inv(whitened))
    orient(
        layer,
        like=result.unmixing if layer.scale == "variance" and layer.criterion is None else None,
    )


def _start_over(layer: Unmixer, moments: Moments) -> Factors:
    factors = Tracker(layer.whitening).adopt(moments)
    if layer.hold_statistics:
        hold(layer, factors)
    return factors


def _running_mixing(layer: Unmixer) -> Tensor:
    return matrices(layer, Tracker(layer.whitening).running_factors())[1].detach()
