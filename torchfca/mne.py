"""`separate` for MNE-Python's recordings. Needs the `mne` extra."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ._core.checks import as_float_tensor, check_finite, warn
from ._separation import unmix
from ._separation.doubts import Caller
from ._statistics.rounding import rounding_steps
from ._statistics.whitening import ConstantChannelError, whiten
from .errors import InputError, RankWarning

if TYPE_CHECKING:
    from mne import BaseEpochs
    from mne.io import BaseRaw
    from mne.preprocessing import ICA

__all__ = ["fit_ica"]


def fit_ica(
    raw_or_epochs: BaseRaw | BaseEpochs, n_components: int | float | None = None, picks: Any = None
) -> ICA:
    """A fitted `mne.preprocessing.ICA`, whose components come from `separate`.

    MNE picks the channels, scales each sensor type, applies projections and finds the principal
    components. Bad channels and segments annotated as bad are left out. Components are sorted by
    the variance that they explain, and `source_errors_` holds the expected error of each.

    Args:
        raw_or_epochs: a recording, best high-passed at about 1 Hz.
        n_components: a number, or a share of the variance; by default, the data's rank.
        picks: as in `ICA.fit`; by default, all data channels that are not marked bad.
    """
    try:
        import mne
    except ImportError as error:
        raise InputError("MNE-Python is not installed; install the `mne` extra") from error
    if not isinstance(raw_or_epochs, mne.io.BaseRaw | mne.BaseEpochs):
        raise InputError(
            f"fit_ica needs MNE's Raw or Epochs, not {type(raw_or_epochs).__name__}; for an array, "
            "use torchfca.separate"
        )
    ica = _principal_components(raw_or_epochs, n_components, picks)
    rank = _rank(_good_samples(raw_or_epochs, ica.ch_names))
    if ica.n_components_ > rank:
        if n_components is not None:
            warn(RankWarning(f"the channels have rank {rank}, so {rank} component(s) come back"))
        ica = _principal_components(raw_or_epochs, rank, picks)

    result, doubt = unmix(_good_samples(ica.get_sources(raw_or_epochs), "all"), None)
    order = result.mixing.norm(dim=0).argsort(descending=True)
    if len(order) < ica.n_components_:
        raise InputError(f"the components have rank {len(order)}; pass n_components={len(order)}")
    assert result.source_errors is not None
    result = replace(result, source_errors=result.source_errors[order])
    ica.unmixing_matrix_ = result.unmixing[order].numpy()
    ica.mixing_matrix_ = result.mixing[:, order].numpy()
    ica.source_errors_ = np.asarray(result.source_errors)
    ica.method, ica.fit_params, ica.n_iter_ = "torchfca", {}, result.n_iter
    if doubt is not None:
        warn(doubt.warning(result, Caller(sound=None)))
    return ica


def _principal_components(recording: Any, n_components: int | float | None, picks: Any) -> ICA:
    """MNE takes no outside solver, so its own runs for one pass, and that answer is dropped."""
    from mne.preprocessing import ICA

    ica = ICA(n_components, method="infomax", max_iter=1, random_state=0, verbose="warning")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unstable mixing matrix")  # the rank is checked below
        ica.fit(recording, picks, verbose="warning")
    ica.unmixing_matrix_, ica.mixing_matrix_ = np.eye(ica.n_components_), np.eye(ica.n_components_)
    return ica


def _good_samples(recording: Any, picks: Any) -> torch.Tensor:
    if hasattr(recording, "events"):
        samples = np.hstack(recording.get_data(picks, verbose="warning"))
    else:
        samples = recording.get_data(picks, reject_by_annotation="omit", verbose="warning")
    channels = as_float_tensor(samples, "the recording")
    check_finite(channels, "the recording", "annotate those times as bad")
    return channels


def _rank(channels: torch.Tensor) -> int:
    """Flat channels, such as a reference, add nothing to it."""
    steps = rounding_steps(channels, channels.dtype)
    try:
        with warnings.catch_warnings(action="ignore", category=RankWarning):
            return whiten(channels[None, :, None, None], None, steps=steps).data.shape[1]
    except ConstantChannelError as error:
        if len(channels) == 1:
            raise InputError("every channel is flat; check the picks") from error
        return _rank(torch.cat([channels[: error.channel], channels[error.channel + 1 :]]))
