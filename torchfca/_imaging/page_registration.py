"""Registers the two sides of a page to each other.

Show-through is faint beside a side's own print. Each side's gradients are therefore divided by
their local energy, which amplifies the show-through on blank paper, and are then cross-correlated
with the other side's.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, grid_sample, pad

from .._core.tensors import squared

# The search runs on copies with about this longer side, where lines of print still show.
_SEARCH_SIDE = 900
_MAX_DEGREES, _MAX_SHIFT = 3.0, 0.15  # The shift is a fraction of the page.
# Between two rotations of the search, a corner of the page moves by this many pixels.
_CORNER_STEP = 3.0
_PATCH_SIDE, _PATCHES_A_SIDE, _PATCH_REACH = 384, 4, 10
# Edges below about two grey levels in 255 are noise.
_ENERGY_FLOOR, _ENERGY_SIDE = (2 / 255) ** 2, 3
# Frequencies above this multiple of the mean power are attenuated to it. They come from the lines
# of print, which would match at every line.
_MAX_POWER = 3.0
_TYPICAL_BLUR = 1.0  # pixels
# The correlation peaks at about 5 times its RMS for unrelated pages, and at over 30 with
# show-through.
CLEAR_PEAK, _CHANCE_PEAK = 12.0, 5.0
# Perspective and curl may move a patch by this fraction of the page.
_LOCAL_SHIFT = 0.04
# A patch whose shift is further than this from the affine fit, in pixels, gets little weight.
_OUTLIER = 1.0


class Placement(NamedTuple):
    motion: Tensor  # (2, 3): takes (row, column, 1) of the front to the back, as it was scanned
    strength: float  # the correlation's peak divided by its RMS


def find_placement(front: Tensor, back: Tensor) -> Placement:
    """Registers grey sides (H, W) whose paper is near 1.

    Either axis of the back may be mirrored.
    """
    factor = math.ceil(max(*front.shape) / _SEARCH_SIDE)
    small = [avg_pool2d(side[None], factor)[0] for side in (front, back)]
    found = _search_placement(small[0], small[1], mirrored_axis=1)
    if found.strength < CLEAR_PEAK:
        top_over_bottom = _search_placement(small[0], small[1], mirrored_axis=0)
        found = max(found, top_over_bottom, key=lambda each: each.strength)
    # The centre of a downsampled pixel lies (factor − 1) / 2 into its block.
    linear, centre = found.motion[:, :2], found.motion.new_full((2,), (factor - 1) / 2)
    offset = factor * found.motion[:, 2] + centre - linear @ centre
    motion = torch.cat([linear, offset[:, None]], 1)
    return Placement(_refine_motion(front, back, motion), found.strength)


def local_match(front: Tensor, back: Tensor, motion: Tensor) -> float:
    """How far beyond chance each side shows the other, summed over patches.

    Each patch finds its own shift, so this also sees show-through that no affine map fits.
    """
    factor = math.ceil(max(*front.shape) / _SEARCH_SIDE)
    behind = resampled_side(back, motion, tuple(front.shape))
    both = avg_pool2d(torch.stack([front, behind]), factor)
    reach = [round(_LOCAL_SHIFT * max(both.shape))] * 2
    strengths = [
        _Matcher(patch[0], reach).best_shift(patch[1])[1]
        for band in both.tensor_split(_PATCHES_A_SIDE, 1)
        for patch in band.tensor_split(_PATCHES_A_SIDE, 2)
    ]
    return sum(max(strength - _CHANCE_PEAK, 0) for strength in strengths)


def resampled_side(
    side: Tensor, motion: Tensor, size: tuple[int, ...], paper: float = 1.0
) -> Tensor:
    """(H, W) sampled at motion·(row, column, 1) over a frame of this size; `paper` beyond its edge.

    The side goes on for a few pixels past its edge, since blurred print reaches in from there.
    """
    rows, columns = (torch.arange(n, dtype=side.dtype, device=side.device) for n in size)
    grid = side.new_empty(1, *size, 2)
    for axis, (down, across, offset) in enumerate(motion.tolist()):
        place = down * rows[:, None] + (across * columns + offset)
        grid[0, ..., 1 - axis] = (2 * (place + _PATCH_REACH) + 1) / (
            side.shape[axis] + 2 * _PATCH_REACH
        ) - 1
    extended = pad(side[None, None] - paper, (_PATCH_REACH,) * 4, mode="replicate")
    return grid_sample(extended, grid, "bicubic", align_corners=False)[0, 0].add_(paper)


def _search_placement(front: Tensor, back: Tensor, mirrored_axis: int) -> Placement:
    size = tuple(front.shape)
    reach = [round(_MAX_SHIFT * side) for side in size]
    matcher = _Matcher(front, reach)
    angle_step = _CORNER_STEP / (math.hypot(*size) / 2)
    angle_count = math.ceil(math.radians(_MAX_DEGREES) / angle_step)
    centres = [(torch.tensor(side.shape, dtype=torch.float64) - 1) / 2 for side in (front, back)]
    candidates = []
    for angle_index in sorted(range(-angle_count, angle_count + 1), key=abs):
        cos, sin = math.cos(angle_index * angle_step), math.sin(angle_index * angle_step)
        linear = centres[0].new_tensor([[cos, -sin], [sin, cos]])
        linear[mirrored_axis] *= -1
        motion = torch.cat([linear, (centres[1] - linear @ centres[0])[:, None]], 1)
        shift, strength = matcher.best_shift(resampled_side(back, motion, size))
        motion[:, 2] += linear @ shift
        candidates.append(Placement(motion, strength))
    return max(candidates, key=lambda each: each.strength)


def _refine_motion(front: Tensor, back: Tensor, motion: Tensor) -> Tensor:
    """Adds the affine map that best explains the shifts of patches at full size."""
    size = tuple(min(_PATCH_SIDE, side // 2) for side in front.shape)
    half = motion.new_tensor(front.shape) / 2
    corners = [
        torch.linspace(0, whole - part, _PATCHES_A_SIDE, dtype=torch.float64).round()
        for whole, part in zip(front.shape, size, strict=True)
    ]
    places, shifts, strengths = [], [], []
    for corner in torch.cartesian_prod(*corners):
        top, left = corner.long().tolist()
        own = torch.cat([motion[:, :2], (motion[:, 2] + motion[:, :2] @ corner)[:, None]], 1)
        matcher = _Matcher(front[top : top + size[0], left : left + size[1]], [_PATCH_REACH] * 2)
        shift, strength = matcher.best_shift(_resampled_patch(back, own, size))
        places.append((corner + corner.new_tensor(size) / 2) / half - 1)
        shifts.append(shift)
        strengths.append(strength)
    design, targets = pad(torch.stack(places), (0, 1), value=1.0), torch.stack(shifts)
    confidence = (motion.new_tensor(strengths) - CLEAR_PEAK / 3).relu().square()
    change = motion.new_zeros(3, 2)
    for scale in (_PATCH_REACH, 3 * _OUTLIER, _OUTLIER, _OUTLIER):
        weights = confidence / (1 + ((targets - design @ change).norm(dim=1) / scale) ** 4)
        # The ridge keeps the motion from the search if no patch gives a clear peak.
        curvature = design.T * weights @ design + torch.eye(3, dtype=torch.float64)
        change = torch.linalg.solve(curvature, design.T * weights @ targets)
    linear, offset = change[:2].T / half, change[2] - change[:2].sum(0)
    return motion + motion[:, :2] @ torch.cat([linear, offset[:, None]], 1)


def _resampled_patch(side: Tensor, motion: Tensor, size: tuple[int, ...]) -> Tensor:
    """`resampled_side` for one patch, without copying the whole side."""
    ends = motion.new_tensor([[0, 0, 1], [size[0], 0, 1], [0, size[1], 1], [*size, 1]]) @ motion.T
    last = motion.new_tensor(side.shape) - 1
    low = (ends.amin(0) - _PATCH_REACH).floor().clamp(min=0).minimum(last)
    (top, left), (bottom, right) = low.long(), (ends.amax(0) + _PATCH_REACH).maximum(low).long() + 1
    within = torch.cat([motion[:, :2], (motion[:, 2] - low)[:, None]], 1)
    return resampled_side(side[top:bottom, left:right], within, size)


class _Matcher:
    """Finds the shift, within `reach` along each axis, under which another side matches this."""

    def __init__(self, side: Tensor, reach: list[int]) -> None:
        from scipy.fft import next_fast_len  # slow to import

        self.reach = reach
        self.size = [
            next_fast_len(n + r, real=True) for n, r in zip(side.shape, reach, strict=True)
        ]
        down = torch.fft.fftfreq(self.size[0], dtype=side.dtype)[:, None]
        frequencies = 2 * math.pi * down.hypot(torch.fft.rfftfreq(self.size[1], dtype=side.dtype))
        self.blur = (-((_TYPICAL_BLUR * frequencies) ** 2) / 2).exp()
        edges, faint = self._spectra(side)
        self.counterparts = torch.cat([faint, edges]).conj()

    def best_shift(self, other: Tensor) -> tuple[Tensor, float]:
        """The sub-pixel shift (2,), and the correlation's peak divided by its RMS."""
        products = (torch.cat(self._spectra(other)) * self.counterparts).sum(0)
        correlation = torch.fft.irfft2(products, self.size)
        typical = correlation.square().mean().sqrt() + 1e-30
        down, across = self.reach
        near = correlation.roll((down + 1, across + 1), (0, 1))[: 2 * down + 3, : 2 * across + 3]
        row, column = (n + 1 for n in divmod(int(near[1:-1, 1:-1].argmax()), 2 * across + 1))
        shift = [
            row - down - 1 + _vertex(near[row - 1 : row + 2, column]),
            column - across - 1 + _vertex(near[row, column - 1 : column + 2]),
        ]
        return torch.tensor(shift, dtype=torch.float64), float(near[row, column] / typical)

    def _spectra(self, side: Tensor) -> tuple[Tensor, Tensor]:
        """The spectra of a side's gradients, as they are and divided by their local energy."""
        edges = torch.stack(torch.gradient(side))
        energy = avg_pool2d(edges.square().mean(0, True), _ENERGY_SIDE, 1, _ENERGY_SIDE // 2)
        faint = edges / (energy + _ENERGY_FLOOR)
        blurred = torch.fft.rfft2(edges, self.size) * self.blur
        return _flatten_spectra(blurred), _flatten_spectra(torch.fft.rfft2(faint, self.size))


def _flatten_spectra(spectra: Tensor) -> Tensor:
    power = squared(spectra).sum(0)
    return spectra * (power + _MAX_POWER * power.mean() + 1e-30).rsqrt()


def _vertex(values: Tensor) -> float:
    """The offset of the vertex of the parabola through three values from the middle one."""
    before, peak, after = values.tolist()
    curvature = 2 * peak - before - after
    return min(max((after - before) / (2 * curvature), -1), 1) if curvature > 0 else 0.0
