"""What `initialize` and `Trainer` check of the data and of the answer."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.checks import check_finite, warn
from .._core.sampling import look_independent, thinning_stride
from .._core.tensors import at_least_single, diagonal, real_view
from .._fca.whitening import signal_rank
from .._separation.diagnostics.diagnosis import Wording
from .._separation.error_estimate import UNRELIABLE
from .._separation.second_opinion import second_opinion
from .._tiles.colour import RGB
from ..embeddings import Embedding
from ..errors import FCAWarning, InputError, ModelMismatchWarning, RankWarning
from ._batches import entry_count, masked
from ._masks import checked_mask
from ._tracker import Tracker, are_live

# The rank is checked on at least this many entries for each channel, and on at most this many.
_MIN_ENTRIES_FOR_RANK, _MAX_ENTRIES_FOR_RANK = 4, 1 << 15
# The answer is checked on about this many entries of each channel, for up to this many sources.
_ENTRIES_FOR_CHECK, _MOST_SOURCES = 1 << 18, 8
# Images are checked side by side, this many masked pixels apart.
_GAP = 4
# The detail of unrelated images correlates less than this.
_RELATED = 0.3
_WORDING = Wording(
    align="register the images first, as torchfca.separate(align=True) does",
    sound="use torchfca.nn.ConvolutiveFCA",
    curves="undo the curves first, as torchfca.separate(curves=True) does",
    blur="undo the blur first, as torchfca.separate(blur=True) does",
)


def check_channels(
    tracker: Tracker, x: Tensor, embedding: Embedding | None, mask: Tensor | None
) -> None:
    """Refuses a batch whose squares do not fit, and warns of dead or redundant channels."""
    x, valid = tracker.checked(x, mask)
    check_finite(x, "the batch")
    if entry_count(x, valid) < 2:
        raise InputError(
            f"a batch of shape {tuple(x.shape)} has fewer than two valid values in each "
            "channel; use larger batches"
        )
    moments = tracker.moments(x, embedding, mask)[0]
    if not tracker.is_usable(moments):
        raise InputError("the data are too large to square; scale them down, to about 1")
    channels = x.transpose(0, 1)
    entries = real_view(channels.flatten(1) if valid is None else channels[:, valid[:, 0]])
    is_varying = entries.amax(1) > entries.amin(1)
    is_live = are_live(diagonal(moments.covariance))
    if is_varying.any() and not is_live.any():
        raise InputError("the data vary by less than 1e-16; scale them up, to about 1")
    if lost := (is_varying & ~is_live).nonzero().flatten().tolist():
        message = f"the channels {lost} are so much weaker than others that they count as dead"
        warn(FCAWarning(f"{message}; divide each channel by its standard deviation"))
    else:
        _warn_if_redundant(entries[is_varying].detach(), x.shape[1], tracker.module.n_components)


def _warn_if_redundant(varying: Tensor, channels: int, outputs: int) -> None:
    """Warns if the channels that vary (k, n) hold fewer signals than the layer has outputs."""
    # A batch of few entries has a low rank, whatever its channels are.
    if varying.shape[1] < _MIN_ENTRIES_FOR_RANK * channels:
        return
    sample = varying[:, :: thinning_stride(varying.shape[1], _MAX_ENTRIES_FOR_RANK)]
    is_seen = sample.amax(1) > sample.amin(1)
    # A channel that varies only outside the sample is sparse, and is taken to be a signal.
    rank = signal_rank(sample[is_seen]) + int((~is_seen).sum())
    if rank < outputs:
        cause = f"the {channels} channels hold only {rank} different signal(s)"
        effect = f"so {outputs - rank} of the outputs cannot be sources"
        remedy = "give different mixtures, or lower n_components"
        warn(RankWarning(f"{cause}, as when some are copies or constant, {effect}; {remedy}"))


def warn_if_unbatched(x: Tensor) -> bool:
    """Warns if a batch (3, 3, H, W) looks like three colour mixtures, and tells whether it did."""
    if x.ndim != 4 or x.shape[:2] != (RGB, RGB) or x.is_complex():
        return False
    correlations = at_least_single(x.detach()).mean(1).diff().flatten(1).corrcoef()
    if not correlations.abs().triu(1).sum() > RGB * _RELATED:
        return False
    cause = (
        f"a batch of shape {tuple(x.shape)} has the colours as its channels, but its samples are"
    )
    warn(ModelMismatchWarning(f"{cause} alike; if they are three colour mixtures, pass x[None]"))
    return True


def check_against_separate(x: Tensor, mask: Tensor | None, mixing: Tensor, is_solved: bool) -> None:
    """Warns if `separate` doubts a batch; or, if the layer `is_solved`, finds another `mixing`."""
    if x.ndim == 2 or x.is_complex() or not 2 <= mixing.shape[1] <= _MOST_SOURCES:
        return
    z, valid = _as_one_problem(x.detach(), mask)
    # The diagnostics need neighbours that are related.
    if z.shape[-1] < 3 or look_independent(z.flatten(1)):
        return
    if (opinion := second_opinion(z, mixing, valid)) is None:
        return
    result, diagnosis, distance = opinion
    if diagnosis is not None:
        found = diagnosis.warning(result, _WORDING)
        warn(type(found)(f"the layer may be wrong, since on these data {found}"))
    elif is_solved and distance > UNRELIABLE:
        cause = f"the layer is off by about {distance:.2g}, judged by torchfca.separate"
        warn(FCAWarning(f"{cause}; give it more or larger samples, or initialize it from that"))


def _as_one_problem(x: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """The first samples of a batch side by side, as (p, T) or (p, H, W), with their mask."""
    count = math.ceil(_ENTRIES_FOR_CHECK / x.shape[2:][-2:].numel())
    valid = (
        torch.ones_like(x[:count, :1], dtype=torch.bool)
        if mask is None
        else checked_mask(mask, x)[:count]
    )
    x = at_least_single(masked(x[:count], valid))
    if x.ndim == 5:
        x, valid = x.mean(2), valid.all(2)
    if x.ndim == 4 and len(x) > 1:
        x, valid = pad(x, (0, _GAP)), pad(valid, (0, _GAP))
    z, valid = torch.cat(list(x), -1), torch.cat(list(valid), -1)[0]
    return z, None if valid.all() else valid
