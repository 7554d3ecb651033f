"""Embeddings: linear maps from signals or matrices to matrices in which sources are more free.

A linear map keeps Z = A·X, so the mixing found after it holds before it. Each is an `nn.Module`
that acts on the last axes. A new one is one class:

>>> class Halves(Embedding, name="halves"):
...     input_dims = 1
...     def forward(self, x):
...         return x.unflatten(-1, (2, -1))
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ._core.checks import build, check_choice, check_count
from ._core.patches import block_windows, downsampled, patch_matrices
from ._core.precision import full_precision
from ._core.tensors import at_least_single, cosine_basis, is_transformed, seeded_permutation
from .errors import InputError

__all__ = ["STFT", "BlockDCT", "Differences", "Embedding", "Patches", "Rectangular", "Symmetric"]

_NAMED: dict[str, type[Embedding]] = {}
_WINDOWS = {"hamming": torch.hamming_window, "hann": torch.hann_window}
# The default (size, block) of `Patches`. Both give matrices of 8 rows.
_IMAGE_PATCHES, _SIGNAL_PATCHES = (3, 6), (9, 96)


class Embedding(nn.Module):
    """Maps ``(..., T)`` or ``(..., H, W)`` linearly to ``(..., N, M)`` or ``(..., K, N, M)``.

    A subclass writes `forward`, and sets `input_dims` to the number of axes that it takes. If it
    returns a stack of K matrices for each channel, they are whitened together, and the contrast is
    averaged over them.

    >>> class Hankel(Embedding):
    ...     input_dims = 1
    ...
    ...     def forward(self, x):
    ...         return x.unfold(-1, 32, 1)
    >>> Hankel()(torch.randn(2, 100)).shape
    torch.Size([2, 69, 32])
    """

    #: 1 for signals, 2 for matrices; None takes signals if the mixtures have only two axes.
    input_dims: int | None = None
    #: Whether the output is self-adjoint.
    self_adjoint: ClassVar[bool] = False

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name is not None:
            _NAMED[name] = cls

    def sample_dims(self, x: Tensor) -> int:
        """How many trailing axes of `x` belong to one channel.

        :meta private:
        """
        return self.input_dims or (1 if x.ndim <= 2 else 2)


class _Function(Embedding):
    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)


def named(name: str, options: Mapping[str, Any]) -> Embedding:
    return build(name, _NAMED, "embedding", options)


def resolve(embedding: str | Callable[[Tensor], Tensor] | None) -> Embedding:
    if isinstance(embedding, Embedding):
        return embedding
    if embedding is None:
        unchanged = _Function(nn.Identity())
        unchanged.input_dims = 2
        return unchanged
    if callable(embedding):
        return _Function(embedding)
    return named(embedding, {})


class STFT(Embedding, name="stft"):
    """The short-time Fourier transform, as in the paper's Algorithm 7.

    It maps signals ``(..., T)`` to complex matrices ``(..., frequencies, frames)``.

    For a signal shorter than eight hops, all three lengths shrink in proportion.

    Args:
        window_length: the samples in a frame.
        hop_length: the samples from one frame to the next.
        n_fft: the length to which a frame is padded.
        window: the taper.

    >>> STFT()(torch.randn(2, 4000)).shape
    torch.Size([2, 129, 30])
    """

    input_dims = 1

    def __init__(
        self,
        window_length: int = 250,
        hop_length: int = 125,
        n_fft: int = 256,
        *,
        window: str = "hamming",
    ) -> None:
        super().__init__()
        check_choice(window, _WINDOWS, "window")
        self.window = window
        check_count(n_fft, "n_fft", least=2)
        check_count(window_length, "window_length", least=2, most=n_fft)
        check_count(hop_length, "hop_length")
        self.window_length = window_length
        self.hop_length = hop_length
        self.n_fft = n_fft

    def forward(self, x: Tensor) -> Tensor:
        length = x.shape[-1]
        if length < 8 or x.is_complex():
            raise InputError(
                f"the STFT needs real signals of at least 8 samples, not {length} of {x.dtype}"
            )
        shrink = min(1.0, length / (8 * self.hop_length), length / self.n_fft)
        window_length, n_fft = (max(2, int(n * shrink)) for n in (self.window_length, self.n_fft))
        x = at_least_single(x)
        window = _WINDOWS[self.window](window_length, dtype=x.dtype, device=x.device)
        hop = max(1, int(self.hop_length * shrink))
        # torchaudio's spectrogram makes this same call, but its checks break a compiled graph.
        flat = x.reshape(-1, length)
        frames = flat.stft(n_fft, hop, window_length, window, center=False, return_complex=True)
        return frames.reshape(*x.shape[:-1], *frames.shape[1:]) / window.norm()

    def extra_repr(self) -> str:
        return f"{self.window_length}, {self.hop_length}, {self.n_fft}, window={self.window!r}"


def default_stft() -> STFT:
    """The STFT of `separate` and `InstanceFCA`.

    A Hamming window would leak slow drifts into all bands.
    """
    return STFT(256, 128, 256, window="hann")


class Differences(Embedding, name="differences"):
    """Differences of neighbours, scaled so that white noise keeps its variance.

    An image ``(..., H, W)`` gives ``(..., H − 1, 2(W − 1))``: those across, then those down.
    ``crossed=True`` takes one of the other instead, which also cancels ramps and straight borders,
    and gives ``(..., H − 1, W − 1)``. A signal ``(..., T)`` gives ``(..., 1, T − 1)``, or, crossed,
    its T − 2 second differences.

    Args:
        crossed: whether to take differences of differences.
        input_dims: 1 for signals, or 2 for matrices. By default, input with two axes is signals.

    >>> Differences()(torch.randn(2, 10, 10)).shape
    torch.Size([2, 9, 18])
    """

    def __init__(self, *, crossed: bool = False, input_dims: int | None = None) -> None:
        super().__init__()
        self.crossed = crossed
        self.input_dims = input_dims

    def forward(self, x: Tensor) -> Tensor:
        if self.sample_dims(x) == 1:
            return (x.diff(n=2) * 6**-0.5 if self.crossed else x.diff() * 2**-0.5).unsqueeze(-2)
        if self.crossed:
            return x.diff(dim=-1).diff(dim=-2) / 2
        neighbours = torch.stack([x[..., :-1, 1:], x[..., 1:, :-1]], -2)
        both = neighbours.sub_(x[..., :-1, None, :-1]).flatten(-2)
        return both.mul_(0.5**0.5) if x.is_floating_point() else both * 0.5**0.5


class BlockDCT(Embedding, name="dct"):
    """The orthonormal cosine transform of square blocks, as one small image for each frequency.

    ``(..., H, W)`` gives ``(..., h, (size² − 1)·w)``: the images side by side, without the one of
    block means. h and w count blocks, and are cut to multiples of 4 so that no 4×4 tile spans two.

    Args:
        size: the side of a block.

    >>> BlockDCT()(torch.randn(2, 32, 32)).shape
    torch.Size([2, 4, 252])
    """

    input_dims = 2

    def __init__(self, size: int = 8) -> None:
        super().__init__()
        check_count(size, "size", least=2)
        self.size = size

    def forward(self, x: Tensor) -> Tensor:
        size = self.size
        down, across = (side // (4 * size) * 4 for side in x.shape[-2:])
        if not down or not across:
            raise InputError(
                f"blocks of size {size} need images of at least {4 * size}×{4 * size}, not "
                f"{x.shape[-2]}×{x.shape[-1]}; use a smaller size"
            )
        grid = x[..., : down * size, : across * size].unflatten(-1, (across, size))
        blocks = grid.unflatten(-3, (down, size)).movedim(-1, -2).flatten(-3, -2)
        cosines = cosine_basis(size, x)
        with full_precision(x.device):
            return (torch.kron(cosines, cosines)[1:] @ blocks).flatten(-2)

    def extra_repr(self) -> str:
        return str(self.size)


class Patches(Embedding, name="patches"):
    """Small matrices of neighbouring patches, in which real images and sounds are nearly free.

    A column is one patch, in the orthonormal cosine basis without the constant pattern. A matrix
    holds the patches at a block of neighbouring positions, and the K blocks cover the input. By
    default an image ``(..., H, W)`` gives ``(..., K, 8, 36)``, from 3×3 patches at 6×6 positions. A
    signal ``(..., T)`` gives ``(..., K, 8, 96)``, from runs of 9 samples at 96 positions.

    Args:
        size: the side of a patch in an image, or its length in a signal.
        block: the number of positions along each axis of a block.
        downsample: first replace each run of this many samples, along each axis, by its mean. That
            keeps the mixing, and removes most noise and JPEG error, which bias the contrasts.
        max_blocks: `factorize` fits a sample of at most this many blocks, so its time and memory
            are bounded. The default is 200 for each channel, up to 2000. Calling the embedding, as
            the layers do, always gives all the blocks.
        input_dims: 1 for signals, 2 for images, or 3 for colour images and stacks
            ``(..., D, H, W)``. By default, input with two axes is signals, and other input images.
        average_planes: with ``input_dims=3``, first replace the D planes by their mean. That keeps
            the mixing, and removes the errors of colour JPEG, which lie mostly in the chroma.

    >>> Patches()(torch.randn(2, 32, 44)).shape
    torch.Size([2, 35, 8, 36])
    >>> Patches()(torch.randn(2, 1000)).shape
    torch.Size([2, 10, 8, 96])
    """

    average_planes = False  # Embeddings that were pickled before the option existed get this.

    def __init__(
        self,
        size: int | None = None,
        block: int | None = None,
        *,
        downsample: int = 1,
        max_blocks: int | None = None,
        input_dims: int | None = None,
        average_planes: bool = False,
    ) -> None:
        super().__init__()
        for name, value in {"size": size, "block": block, "max_blocks": max_blocks}.items():
            if value is not None:
                check_count(value, name, least=2)
        check_count(downsample, "downsample")
        if input_dims is not None:
            check_count(input_dims, "input_dims", most=3)
        self.size = size
        self.block = block
        self.max_blocks = max_blocks
        self.downsample = downsample
        self.input_dims = input_dims
        if average_planes and input_dims != 3:
            raise InputError("average_planes needs to know the axis of planes; pass input_dims=3")
        self.average_planes = average_planes

    def forward(self, x: Tensor) -> Tensor:
        windows, patch = self.windows(x)
        return patch_matrices(windows, patch).flatten(-5, -3)

    def windows(self, x: Tensor) -> tuple[Tensor, tuple[int, int]]:
        """The samples under each block as a view (..., D, down, across, h, w); a patch's shape.

        :meta private:
        """
        sample_dims = self.sample_dims(x)
        is_signal = sample_dims == 1
        size, block = _size_and_block(self, is_signal)
        sides = x.shape[-1:] if is_signal else x.shape[-2:]
        if x.ndim < sample_dims or min(sides) < size * self.downsample:
            raise InputError(
                f"patches of size {size} do not fit in an input of shape {tuple(x.shape)}, as they "
                f"need at least {size * self.downsample} samples along each axis; use a smaller "
                "size or less downsampling, or pass input_dims=1 for a batch of signals"
            )
        for _ in range(3 - sample_dims):
            x = x.unsqueeze(-2 if is_signal else -3)
        if self.average_planes:
            x = at_least_single(x).mean(-3, keepdim=True)
        patch, blocks, runs = ((1 if is_signal else n, n) for n in (size, block, self.downsample))
        return block_windows(downsampled(x, runs), patch, blocks), patch

    def extra_repr(self) -> str:
        return f"size={self.size}, block={self.block}, downsample={self.downsample}"


def _size_and_block(patches: Patches, is_signal: bool) -> tuple[int, int]:
    size, block = _SIGNAL_PATCHES if is_signal else _IMAGE_PATCHES
    return patches.size or size, patches.block or block


def check_whole_blocks(patches: Patches, sample_shape: torch.Size) -> None:
    """Refuses signals (T,) or images (..., H, W) that are smaller than one block of patches."""
    is_signal = len(sample_shape) == 1
    if not sample_shape or (patches.input_dims and is_signal != (patches.input_dims == 1)):
        return  # The embedding refuses this kind of input, with a message of its own.
    size, block = _size_and_block(patches, is_signal)
    least = (size + block - 1) * patches.downsample
    if min(sample_shape[-2:]) < least:
        needed = f"{least} samples" if is_signal else f"{least}×{least} pixels"
        given = "×".join(str(side) for side in sample_shape[-2:])
        raise InputError(
            f"this layer's patches need at least {needed}, not {given}; give it larger samples, "
            "or an embedding with less downsampling"
        )


def _places(count: int, room: int, seed: int, device: torch.device) -> Tensor:
    return seeded_permutation(room, seed)[:count].sort().values.to(device)


@lru_cache(maxsize=8)
def _kept_places(count: int, room: int, seed: int, device: torch.device) -> Tensor:
    """Caches the positions, since drawing them on the CPU would stall a training step on a GPU."""
    with torch.inference_mode(False):
        return _places(count, room, seed, device)


class _Scattered(Embedding):
    """Places the entries in order in a larger array, with zeros at seeded positions."""

    def __init__(self, seed: int, input_dims: int | None, triangle: bool) -> None:
        super().__init__()
        self.seed = seed
        self.input_dims = input_dims
        self.triangle = triangle

    def _entries(self, x: Tensor) -> Tensor:
        if self.triangle:
            rows, columns = torch.triu_indices(*x.shape[-2:], device=x.device)
            return x[..., rows, columns]
        return x.flatten(-self.sample_dims(x))

    def _scatter(self, entries: Tensor, room: int) -> Tensor:
        count = entries.shape[-1]
        if room < count:
            raise InputError(f"the target holds {room} entries, not {count}; make it larger")
        # A traced or wrapped tensor must not outlive its transform.
        is_plain = type(entries) is Tensor and not is_transformed()
        find = _kept_places if is_plain and not torch.compiler.is_compiling() else _places
        places = find(count, room, self.seed, entries.device)
        # Uncentred entries would show the pattern of the zeros in every channel.
        centered = entries - entries.mean(-1, keepdim=True)
        return entries.new_zeros(*entries.shape[:-1], room).index_copy(-1, places, centered)


class Rectangular(_Scattered, name="rectangular"):
    """Places the entries of a signal or a matrix in a matrix of any shape (Algorithm 5).

    Args:
        shape: ``(N, M)``, with room for all entries.
        seed: of the places of the entries among the zeros.
        input_dims: 1 for signals, or 2 for matrices. By default, input with two axes is signals.
        triangle: read only the upper triangle, which is all that self-adjoint input holds.

    >>> Rectangular((8, 20))(torch.randn(2, 100)).shape
    torch.Size([2, 8, 20])
    """

    def __init__(
        self,
        shape: tuple[int, int] | None = None,
        *,
        seed: int = 0,
        input_dims: int | None = None,
        triangle: bool = False,
    ) -> None:
        super().__init__(seed, input_dims, triangle)
        self.shape = shape

    def forward(self, x: Tensor) -> Tensor:
        entries = self._entries(x)
        side = math.isqrt(entries.shape[-1])
        rows, columns = self.shape or (side, math.ceil(entries.shape[-1] / side))
        return self._scatter(entries, rows * columns).unflatten(-1, (rows, columns))


class Symmetric(_Scattered, name="symmetric"):
    """Places the entries of a signal or a matrix in a self-adjoint matrix (Algorithm 3).

    Args:
        size: N, with room for all entries above the diagonal.
        seed, input_dims, triangle: as in `Rectangular`.

    >>> matrices = Symmetric(16)(torch.randn(2, 100))
    >>> torch.equal(matrices, matrices.mT)
    True
    """

    self_adjoint = True

    def __init__(
        self,
        size: int | None = None,
        *,
        seed: int = 0,
        input_dims: int | None = None,
        triangle: bool = False,
    ) -> None:
        super().__init__(seed, input_dims, triangle)
        self.size = size

    def forward(self, x: Tensor) -> Tensor:
        entries = self._entries(x)
        size = self.size or math.ceil((1 + math.sqrt(1 + 8 * entries.shape[-1])) / 2)
        rows, columns = torch.triu_indices(size, size, 1, device=x.device)
        upper = entries.new_zeros(*entries.shape[:-1], size, size)
        upper[..., rows, columns] = self._scatter(entries, len(rows))
        return upper + upper.mH
