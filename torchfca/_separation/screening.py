"""Fits a batch with the tiled method, and tells which of its problems need nothing more.

The tests are cheap forms of those that choose a method and diagnose a solution. They err on the
side of doubt, since a doubtful problem only takes the longer way.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._core.parts import in_parts
from .._core.precision import solving
from .._core.rounding import rounding_steps
from .._core.sampling import ENOUGH_SAMPLES, look_independent, look_smooth, thinning_stride
from .._core.tensors import at_least_single, diagonal
from .._imaging.sensor_range import may_be_clipped
from .._tiles.colour import RGB, decorrelated_planes
from .._tiles.white_samples import whiten_samples
from .diagnostics import limits
from .diagnostics.consistency import disagreement
from .diagnostics.dependence import may_be_dependent
from .diagnostics.shifted_copies import holds_delayed_copy
from .diagnostics.statistics import off_diagonal_size
from .error_estimate import UNRELIABLE
from .method_selection import FEW_SIGNALS, PRECISE
from .tiles_method import fit_tiles
from .white_batch import WhiteBatch

# Below this length or side, the cheap tests have too few tiles.
_MIN_LENGTH, _MIN_SIDE = 2048, 32
# Whitening adds this ridge to the channels' correlations. If that takes more than this fraction of
# a direction's variance, the rank is in doubt.
_RIDGE, _MOST_LOST = 1e-6, 0.01
_SAMPLES_FOR_CLIPPING = 2048
_PART = 1 << 23


class Screened(NamedTuple):
    mixing: Tensor  # (B, p, p)
    unmixing: Tensor  # (B, p, p)
    errors: Tensor  # (B, p)
    iterations: Tensor  # (B,)
    #: (B,): whether the solution stands. If not, the other fields mean nothing.
    is_clear: Tensor


def can_screen(problem: Tensor) -> bool:
    """Whether a problem (p, ...) has the kind and the size that the tiled method usually solves."""
    if problem.is_complex() or problem[0].numel() > ENOUGH_SAMPLES:
        return False
    if problem.ndim == 2:
        return len(problem) <= FEW_SIGNALS and problem.shape[1] >= _MIN_LENGTH
    return min(problem.shape[-2:]) >= _MIN_SIDE


def screened_fit(z: Tensor) -> Screened:
    """Solves the problems (B, p, ...), the most structured source first."""
    with solving(z.device):
        with torch.inference_mode():  # Autograd's bookkeeping is a tenth of a small fit's time.
            fields = in_parts(lambda part, _: _screen(part), z, None, _PART)
        return Screened(
            *(x.to(z.dtype if x.is_floating_point() else x.dtype, copy=True) for x in fields)
        )


def _screen(z: Tensor) -> Screened:
    channels = at_least_single(z).flatten(2)
    white = whiten_samples(channels, None, z.dtype, _RIDGE, z.shape[1])
    is_sound = white.is_live.all(1) & (diagonal(white.covariance).amin(1) > 1 - _MOST_LOST)
    planes = white.channels.float().view(*z.shape[:2], *[1] * (5 - z.ndim), *z.shape[2:])
    if not is_sound.all():  # This keeps NaN out of the steps that could raise an error for it.
        planes = planes * is_sound.view(-1, 1, 1, 1, 1)
        planes.nan_to_num_(0.0, 0.0, 0.0)
    colours = planes.shape[2]
    batch = WhiteBatch(decorrelated_planes(planes) if colours > 1 else planes, None, colours == RGB)

    def rounding(problems: Tensor) -> Tensor:
        steps = rounding_steps(channels[problems].flatten(0, 1), z.dtype).view(len(problems), 1, -1)
        return white.whitening[problems] * steps / 12**0.5

    is_candidate = is_sound & ~look_independent(batch.planes.flatten(2))
    if not is_candidate.any():
        return _none_clear(white.whitening)
    fits = fit_tiles(batch, rounding)
    is_candidate &= fits.converged & (fits.errors.amax(1) < UNRELIABLE)
    is_candidate &= fits.stationary_sources == 0
    if not is_candidate.any():
        return _none_clear(white.whitening)
    order = fits.values.argsort(dim=1, stable=True)
    weights, errors = fits.weights.take_along_dim(order[..., None], 1), fits.errors.gather(1, order)
    mixing, unmixing = white.matrices(weights, white.variances(weights))

    views = disagreement(fits.problem, fits.step.weights, fits.step.remaining())
    doubts = [
        ~is_candidate,
        off_diagonal_size(unmixing * white.deviations.mT) <= UNRELIABLE,
        views.largest().any(1),
        may_be_dependent(batch.luma(), weights),
    ]
    if batch.is_signal:
        doubts.append(holds_delayed_copy(batch.mixed(weights).planes[:, :, 0]))
    else:
        sample = channels[..., :: thinning_stride(channels.shape[-1], _SAMPLES_FOR_CLIPPING)]
        doubts.append(may_be_clipped(sample.contiguous()).amax(1) > limits.MUCH_CLIPPING / 3)
        doubts.append(~look_smooth(white.channels) & (errors.norm(dim=1) > PRECISE))
    return Screened(mixing, unmixing, errors, fits.iterations, ~torch.stack(doubts).any(0))


def _none_clear(like: Tensor) -> Screened:
    """Placeholders for problems whose matrices have the shape and the type of `like`."""
    zeros = torch.zeros_like(like)
    return Screened(zeros, zeros, zeros[..., 0], zeros[:, 0, 0].long(), zeros[:, 0, 0].bool())
