"""Free Component Factorization: Algorithm 2 of the paper (Wu and Nadakuditi).

It embeds the mixtures, whitens them (Algorithm 1), minimises a sum of contrasts, and sorts the
sources. examples/paper_algorithm.py is a literal version of the same steps.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from .. import contrasts, embeddings
from .._core import checks
from .._core.margins import margin_masks
from .._core.patches import patch_matrices
from .._core.precision import solving
from .._core.quasi_newton import Solution, Stopping
from .._core.tensors import at_least_single, last_axes, mix
from .._result import Result
from ..contrasts._base import for_stacks, warn_if_blind
from ..errors import ConvergenceWarning, InputError
from .leverage_sampling import sample_windows
from .photographs import solve_on_tiles
from .solvers import SOLVERS
from .whitening import standard_form, whiten

# On photographs, this many blocks of patches are about as accurate as all of them.
_BLOCKS_PER_CHANNEL, _MAX_BLOCKS = 200, 2000


def factorize(
    z: Any,
    contrast: str | contrasts.Contrast | None = None,
    self_adjoint: bool | None = None,
    embedding: str | Callable[[Tensor], Tensor] | None = None,
    n_components: int | None = None,
    *,
    solver: str | None = None,
    region: tuple[slice, ...] | slice | None = None,
    max_iter: int = 500,
    tol: float = 1e-5,
) -> Result:
    """Unmixes matrices by a free contrast: the paper's Algorithm 2.

    If no contrast, embedding, solver or `self_adjoint` is named, it chooses for each problem. Where
    neighbouring entries are related, as in a photograph, it uses the "tiles" of `separate`, with
    their noise term. Otherwise it uses the "kurtosis". It does not check its answer.

    Sources have the paper's scale: centred and embedded, ``tr(XXᴴ)/N = 1`` with N ≤ M. For
    patches, that is the mean over the blocks that were fitted, which are the busier ones.

    Args:
        z: mixtures ``(..., p, N, M)``, or ``(..., p, T)`` for an embedding of signals. Leading
            axes are independent problems, solved together.
        contrast: "kurtosis", "entropy", "log-det", "spectral", "cumulant", "tiles",
            "ica-kurtosis", "ica-negentropy", or a `contrasts.Contrast`. If only other options
            are named, it is "kurtosis".
        self_adjoint: whether the matrices, after any embedding, are self-adjoint.
        embedding: "patches", "stft", "differences", "dct", "rectangular", "symmetric", an
            `embeddings.Embedding`, or a linear function of the last axes.
        n_components: the number of sources, if there are fewer than channels.
        solver: "orthogonal", "deflation" (one component at a time) or "unconstrained". The
            default is the contrast's own.
        region: slices of the last axes to fit on; the result applies to the whole.
        max_iter: the most iterations, or sweeps, of a solver.
        tol: a solver stops when its step is smaller than this.

    Returns:
        A `Result`.

    >>> import torch
    >>> factorize(torch.rand(5, 2, 30, 40)).mixing.shape
    torch.Size([5, 2, 2])
    """
    given = checks.as_float_tensor(z, "z").detach()
    embed = embeddings.resolve(embedding)
    chooses = all(option is None for option in (contrast, self_adjoint, embedding, solver))
    objective = contrasts.resolve(contrast or "kurtosis", self_adjoint or embed.self_adjoint)
    solve = checks.look_up(solver or objective.solver, SOLVERS, "solver")
    stopping = Stopping(max_iter, tol)
    sample_dims = embed.sample_dims(given)
    batch = _checked_batch_shape(given, sample_dims)

    with solving(given.device):
        mixtures = at_least_single(given)
        part = _crop(mixtures, region, sample_dims)
        matrices = part if embedding is None else _embed_channels(part, embed, len(batch) + 1)
        if objective.self_adjoint:
            checks.check_self_adjoint(matrices)
        scale = math.sqrt(max(matrices.shape[-2:]))
        if matrices.ndim == len(batch) + 4:
            matrices, objective = for_stacks(matrices, objective)
        warn_if_blind(objective, matrices, "for signals, pass embedding='stft'")
        channels = matrices.shape[len(batch)]
        problems = matrices.reshape(math.prod(batch), channels, -1, *matrices.shape[-2:])
        whitened = whiten(problems, n_components, objective.self_adjoint)
        white, method = whitened.data.to(problems.dtype), objective.name
        if chooses and (on_tiles := solve_on_tiles(white)) and on_tiles[1].any():
            solution, method = _with_the_rest(
                *on_tiles, white, lambda rest: solve(rest, objective, stopping)
            )
        else:
            solution = solve(white, objective, stopping)

        mixing, unmixing = standard_form(whitened, solution.weights, solution.values)
        mixing = (mixing * scale).reshape(*batch, *mixing.shape[1:])
        unmixing = (unmixing / scale).reshape(*batch, *unmixing.shape[1:])
        sources = mix(unmixing, mixtures).to(given.dtype)

    if unfinished := int((~solution.converged).sum()):
        warnings.warn(
            f"{unfinished} of {len(problems)} problem(s) did not converge in {max_iter} "
            "iterations; raise max_iter, or check that the sources differ in their spectra",
            ConvergenceWarning,
            stacklevel=2,
        )
    return Result(
        sources=sources,
        mixing=mixing.to(given.real.dtype),
        unmixing=unmixing.to(given.real.dtype),
        converged=solution.converged.reshape(batch) if batch else not unfinished,
        method=method,
        n_iter=solution.iterations,
    )


def _with_the_rest(
    on_tiles: Solution, suits: Tensor, white: Tensor, solve: Callable[[Tensor], Solution]
) -> tuple[Solution, str]:
    """Replaces the solutions of the problems that tiles do not suit, and names the methods."""
    if suits.all():
        return on_tiles, "tiles"
    others = solve(white[~suits])
    for kept, new in zip(on_tiles[:3], others[:3], strict=True):
        kept[~suits] = new.to(kept)
    return on_tiles._replace(
        iterations=max(on_tiles.iterations, others.iterations)
    ), "kurtosis, tiles"


def _checked_batch_shape(mixtures: Tensor, sample_dims: int) -> tuple[int, ...]:
    if mixtures.ndim <= sample_dims:
        expected = "(..., p, T)" if sample_dims == 1 else "(..., p, N, M)"
        hint = "; for signals (p, T), pass embedding='stft'" if mixtures.ndim == 2 else ""
        raise InputError(f"z must have shape {expected}, not {tuple(mixtures.shape)}{hint}")
    checks.check_channels(mixtures.shape, -sample_dims - 1)
    if sample_dims == 1:
        checks.check_signal_layout(mixtures.shape)
    checks.check_finite(mixtures, "z")
    return tuple(mixtures.shape[: -sample_dims - 1])


def _crop(mixtures: Tensor, region: tuple[slice, ...] | slice | None, sample_dims: int) -> Tensor:
    if region is None:
        return mixtures
    slices = region if isinstance(region, tuple) else (region,)
    if len(slices) != sample_dims or not all(isinstance(side, slice) for side in slices):
        raise InputError(f"region must be {sample_dims} slice(s), such as numpy.s_[:100, 20:80]")
    part = last_axes(mixtures, slices)
    if not part.numel():
        raise InputError(f"region {region} lies outside z, of shape {tuple(mixtures.shape)}")
    return part


def _embed_channels(mixtures: Tensor, embed: embeddings.Embedding, channel_dims: int) -> Tensor:
    """One matrix, or one stack of them, for each channel."""
    if checks.inherits(embed, embeddings.Patches, "forward", "__call__"):
        return _sampled_patches(mixtures, embed, channel_dims)
    # An embedding would turn the channels' offsets into a pattern that they all share.
    samples = tuple(range(channel_dims, mixtures.ndim))
    first = last_axes(mixtures, [slice(1)] * len(samples))
    shifted = mixtures - first  # A constant channel becomes exactly 0.
    matrices = embed(shifted - shifted.mean(samples, keepdim=True))
    keeps_channels = matrices.shape[:channel_dims] == mixtures.shape[:channel_dims]
    if not keeps_channels or matrices.ndim - channel_dims not in (2, 3) or not matrices.numel():
        raise InputError(
            f"the embedding turned {tuple(mixtures.shape)} into {tuple(matrices.shape)}; it must "
            "give one matrix for each channel, or one stack of them (K, N, M)"
        )
    checks.check_finite(matrices, "the embedding of z")
    return matrices


def _sampled_patches(mixtures: Tensor, embed: embeddings.Patches, channel_dims: int) -> Tensor:
    """A bounded sample of the patch matrices, without ever forming the others."""
    windows, patch = embed.windows(mixtures)
    problems = windows.unsqueeze(0).flatten(0, channel_dims - 1)
    default_count = min(_BLOCKS_PER_CHANNEL * problems.shape[1], _MAX_BLOCKS)
    margins = _margin_windows(mixtures, embed, channel_dims)
    sample = sample_windows(problems, embed.max_blocks or default_count, margins)
    sample = sample - sample[..., :1, :1]  # A constant window becomes exactly 0.
    matrices = patch_matrices(sample, patch)
    return matrices.reshape(*mixtures.shape[:channel_dims], *matrices.shape[2:])


def _margin_windows(
    mixtures: Tensor, embed: embeddings.Patches, channel_dims: int
) -> Tensor | None:
    """The windows of a mask that marks the images' plain margin, or None if there is none.

    The margin's edge is in every source, and can move the contrast's minimum far from the truth.
    """
    if embed.sample_dims(mixtures) == 1:
        return None
    channels, image_shape = mixtures.shape[channel_dims - 1], mixtures.shape[-2:]
    planes = math.prod(mixtures.shape[channel_dims:-2])
    masks = margin_masks(mixtures.reshape(-1, channels, planes, *image_shape))
    if masks is None:
        return None
    windows, _ = embed.windows(masks[:, None, None])
    windows = windows.reshape(len(masks), 1, 1, *windows.shape[-4:])
    return windows.expand(-1, -1, planes, *windows.shape[-4:])
