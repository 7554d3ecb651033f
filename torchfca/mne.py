"""`separate` for MNE-Python's recordings. Needs the `mne` extra."""

from __future__ import annotations

import inspect
import logging
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ._core.checks import as_float_tensor, check_count, warn
from ._separation.eeg import RELIABLE, Components, electrode_rank, fit_components
from .errors import ConvergenceWarning, InputError, RankWarning

if TYPE_CHECKING:
    from mne import BaseEpochs, Covariance
    from mne.io import BaseRaw
    from mne.preprocessing import ICA

__all__ = ["fit_ica"]

_AUTO_STEPS = 500
# A principal component with less than this fraction of the first one's variance was projected out.
_PROJECTED_OUT = 1e-20


def fit_ica(
    raw_or_epochs: BaseRaw | BaseEpochs,
    n_components: int | float | None = None,
    picks: Any = None,
    *,
    start: int | float | None = None,
    stop: int | float | None = None,
    decim: int | None = None,
    reject: dict[str, float] | None = None,
    flat: dict[str, float] | None = None,
    tstep: float = 2.0,
    reject_by_annotation: bool = True,
    noise_cov: Covariance | None = None,
    allow_ref_meg: bool = False,
    max_iter: int | str = "auto",
    verbose: bool | str | int | None = None,
) -> ICA:
    """A fitted `mne.preprocessing.ICA`, whose components come from `separate`.

    MNE picks the channels and the samples, scales each sensor type, applies projections and finds
    the principal components.

    Args:
        raw_or_epochs: a recording, best high-passed at about 1 Hz.
        n_components: a number, or a fraction of the variance; by default, the data's rank.
        picks, reject_by_annotation: as in `ICA.fit`. By default, what is marked as bad is left out.
        start, stop, decim, reject, flat, tstep, verbose: as in `ICA.fit`.
        noise_cov, allow_ref_meg: as in `ICA`.
        max_iter: the most steps. "auto" allows 500.

    Returns:
        The ICA, with components sorted by the variance that they explain. `source_errors_` holds
        the expected error of each, and the method `fit` fits it again in the same way.

    >>> import mne, numpy as np
    >>> info = mne.create_info(2, 100, "eeg")
    >>> sources = np.random.default_rng(0).laplace(size=(2, 5000))
    >>> raw = mne.io.RawArray([[1, 0.6], [0.4, 1]] @ sources, info, verbose=False)
    >>> fit_ica(raw.filter(1, None, verbose=False), verbose=False).n_components_
    2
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
    most_steps: Any = _AUTO_STEPS if max_iter == "auto" else max_iter
    check_count(most_steps, "max_iter, unless 'auto',")
    selection = {
        "picks": picks,
        "start": start,
        "stop": stop,
        "decim": decim,
        "reject": reject,
        "flat": flat,
        "tstep": tstep,
        "reject_by_annotation": reject_by_annotation,
    }
    settings = {"noise_cov": noise_cov, "allow_ref_meg": allow_ref_meg}
    with mne.use_log_level(verbose):
        ica, principal = _prepare(raw_or_epochs, n_components, selection, settings)
        shows_progress = mne.utils.logger.isEnabledFor(logging.INFO)
        components = fit_components(principal, most_steps, shows_progress)
        _report(components, most_steps)
    ica.unmixing_matrix_ = components.unmixing.numpy()
    ica.mixing_matrix_ = components.mixing.numpy()
    ica.source_errors_ = components.errors.numpy()
    ica.method = "torchfca"
    ica.fit_params = {}
    ica.n_iter_ = components.steps
    ica.n_components = n_components
    ica.max_iter = most_steps
    ica.fit = partial(_fit_again, ica)
    return ica


def _fit_again(
    ica: ICA, inst: BaseRaw | BaseEpochs, picks: Any = None, *others: Any, **selection: Any
) -> ICA:
    """Replaces `ICA.fit`, which knows only MNE's solvers. Users' pickles name this function."""
    given = inspect.signature(type(ica).fit).bind(ica, inst, picks, *others, **selection).arguments
    del given["self"], given["inst"]
    settings = {name: getattr(ica, name) for name in ("noise_cov", "allow_ref_meg", "max_iter")}
    fitted = fit_ica(inst, ica.n_components, **given, **settings)
    ica.__dict__ = vars(fitted) | {"fit": ica.fit}
    return ica


def _prepare(
    recording: Any,
    n_components: int | float | None,
    selection: dict[str, Any],
    settings: dict[str, Any],
) -> tuple[ICA, torch.Tensor]:
    """An ICA of no more components than the rank, and its principal components (s, T)."""
    _check_some_are_good(recording, selection)
    # The rank is not known until MNE has chosen the samples, so the first fit uses only two
    # components.
    ica = _principal_components(recording, n_components or 2, selection, settings)
    samples = _chosen_samples(recording, ica, selection)
    variances = ica.pca_explained_variance_
    rank = min(electrode_rank(samples), int((variances > _PROJECTED_OUT * variances[0]).sum()))
    if rank < 2:
        raise InputError("the channels are copies of one signal, or flat; check the picks")
    count = rank if n_components is None else ica.n_components_
    if count > rank:
        warn(RankWarning(f"the channels have rank {rank}, so {rank} component(s) come back"))
        count = rank
    if count != ica.n_components_:
        with warnings.catch_warnings(action="ignore"):  # MNE has given its warnings once
            ica = _principal_components(recording, count, selection, settings, verbose="error")
    return ica, _projection(ica) @ samples


def _check_some_are_good(recording: Any, selection: dict[str, Any]) -> None:
    import mne

    if selection["picks"] is None and set(recording.ch_names) <= set(recording.info["bads"]):
        raise InputError("every channel is marked as bad; clear some of info['bads']")
    if isinstance(recording, mne.BaseEpochs):
        if not len(recording.events):
            raise InputError("every epoch was dropped; loosen the limits that rejected them")
    elif not _raw_samples(recording, [0], selection).size:
        raise InputError(
            "no samples are left: all are annotated as bad, or outside start and stop; pass "
            "reject_by_annotation=False, or shorten the annotations"
        )


def _principal_components(
    recording: Any,
    count: int | float,
    selection: dict[str, Any],
    settings: dict[str, Any],
    verbose: str = "warning",
) -> ICA:
    """Gets MNE's PCA. MNE takes no outside solver, so one pass of its own is run and discarded."""
    import mne

    level = verbose if mne.utils.logger.isEnabledFor(logging.WARNING) else "error"
    with warnings.catch_warnings(), mne.use_log_level(level):
        warnings.filterwarnings("ignore", ".*unstable mixing matrix")  # the rank is checked later
        ica = mne.preprocessing.ICA(count, method="infomax", max_iter=1, random_state=0, **settings)
        ica.fit(recording, **selection)
    ica.unmixing_matrix_ = np.eye(ica.n_components_)
    return ica


def _chosen_samples(recording: Any, ica: ICA, selection: dict[str, Any]) -> torch.Tensor:
    """The samples (p, T) that MNE has selected for the fit."""
    import mne

    kept = slice(None, None, selection["decim"])
    if isinstance(recording, mne.BaseEpochs):
        samples = np.hstack(recording.get_data(ica.ch_names, verbose="error")[..., kept])
    else:
        samples = _raw_samples(recording, ica.ch_names, selection)[:, kept]
        if rejected := getattr(ica, "drop_inds_", None):
            samples = np.delete(samples, np.concatenate([range(*span) for span in rejected]), 1)
    return as_float_tensor(samples[:, : ica.n_samples_], "the recording")


def _raw_samples(raw: BaseRaw, picks: Any, selection: dict[str, Any]) -> np.ndarray:
    def sample_at(place: int | float | None) -> int | None:
        return raw.time_as_index(place)[0] if isinstance(place, float) else place

    start, stop = sample_at(selection["start"]) or 0, sample_at(selection["stop"])
    omit = "omit" if selection["reject_by_annotation"] else None
    samples: np.ndarray = raw.get_data(picks, start, stop, omit, verbose="error")
    return samples


def _projection(ica: ICA) -> torch.Tensor:
    """MNE's map (s, p) to principal components, found by applying it to unit vectors."""
    import mne

    channels = len(ica.ch_names)
    zero_and_units = np.eye(channels, channels + 1, 1)
    with mne.use_log_level("error"):
        images = ica.get_sources(mne.io.RawArray(zero_and_units, ica.info)).get_data()
    return torch.from_numpy(images[:, 1:] - images[:, :1])


def _report(components: Components, most_steps: int) -> None:
    from mne.utils import logger

    reliable = (components.errors < RELIABLE).nonzero().flatten().tolist()
    logger.info(
        f"torchfca: {len(reliable)} of {len(components.errors)} components recur in both halves "
        f"of the recording, and have source_errors_ below {RELIABLE}: {reliable}"
    )
    if not components.converged:
        warn(ConvergenceWarning(f"the fit did not converge in {most_steps} steps; raise max_iter"))
