"""torchfca apply, with the report of a trained source model."""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from .._core.tensors import at_least_single
from .._files.mixtures import Mixtures
from .._files.report import Report
from .._files.stored_model import TrainedModel
from .._separate import unmix
from .._separation import inputs
from .._statistics.sampling import representative_pieces
from ..errors import FCAWarning, InputError
from .sound import CALLER


def fitted_by_layer(run: Report, mixtures: Mixtures) -> Report:
    """An ordinary report, with the matrices that the run's layer finds for these files."""
    assert run.layer is not None
    trained = TrainedModel.unpack(run.layer)
    z = inputs.read(at_least_single(mixtures.excerpt()), None)[0]
    kind = "sound" if z.ndim == 2 else "images"
    if kind != trained.kind:
        raise InputError(
            f"this run was trained on {trained.kind}, but {mixtures.paths[0]} is read as {kind}; "
            "train one on such files, or use torchfca separate"
        )
    with torch.no_grad():
        found = trained.layer(len(z), z).unmix(_as_one_sample(z))
    is_source = found.unmixing[0].any(1)
    if is_source.sum() < 2:
        raise InputError("the files hold no more than one source; give at least 2 unlike mixtures")
    if not is_source.all():
        mixtures.notes.append(f"the {len(z)} channels hold only {int(is_source.sum())} sources")
    converged = found.converged is not None and bool(found.converged)
    doubts = [] if converged else ["the layer's solver did not converge; try torchfca separate"]
    return replace(
        run,
        mixing=found.mixing[0, :, is_source].tolist(),
        unmixing=found.unmixing[0, is_source].tolist(),
        converged=converged,
        warnings=[*doubts, *_blind_doubts(z, int(is_source.sum()), mixtures)],
        layer=None,
    )


def _as_one_sample(z: Tensor) -> Tensor:
    """A bounded share of the data, in grey, as the layer saw them in training."""
    pieces = representative_pieces(z).mean(2)  # (p, pieces, H, W)
    return (pieces.flatten(1) if z.ndim == 2 else pieces.flatten(1, 2))[None]


def _blind_doubts(z: Tensor, count: int, mixtures: Mixtures) -> list[str]:
    """The layer cannot tell that no matrix explains the files, but the tests of `separate` can."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FCAWarning)
        try:
            result, doubt = unmix(z, count)
        except InputError:  # a constant channel, which the layer has left out
            return []
    if doubt is None:
        return []
    caller = CALLER._replace(
        align="use torchfca separate --align",
        curves="use torchfca separate --curves",
        blur="use torchfca separate --blur",
        sound=CALLER.sound if mixtures.kind == "sound" else None,
    )
    without_numbers = replace(result, source_errors=None)  # its sources come in another order
    return [f"when these files are unmixed blindly, {doubt.warning(without_numbers, caller)}"]
