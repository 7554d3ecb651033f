"""A learnt source model for `InstanceFCA`, and the feature maps that it is given."""

from __future__ import annotations

from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from .._core.checks import check_count
from .._core.precision import exact_convolutions
from .._tiles.engine import TileCorrections
from .._tiles.statistics import Statistics
from ..errors import InputError
from ._base import Device, Versioned

# Log energies lie between −9 and 3. These constants scale them, and the correlations, to about ±2.
_LOG_UNIT, _TYPICAL_LOG_ENERGY, _CORRELATION_UNIT = 3.0, -3.0, 0.5
# These bound the model's output, so that no weight can overflow or vanish.
_MAX_LOG_FACTOR = 6.0
_CORRELATION_GAIN = 0.3
# Stored models have seen no higher number for a scale.
_COARSEST_NUMBER = 3


class SourceModel(Versioned):
    r"""A small convolutional network that learns how to weight the tiles of `InstanceFCA`.

    It learns which tiles show leakage, and which show only noise or structure that the sources
    share. Its output a multiplies a tile's weights for the leakage and for the noise, and gives the
    true sources' correlation there:

    .. math:: e^{6 \tanh(a_0 / 6)}, \qquad e^{6 \tanh(a_1 / 6)}, \qquad \tanh(0.3\, a_2) .

    Untrained, it outputs 0, which changes nothing. Pass it to `InstanceFCA`, and train that.

    ============  =================================================================================
    Input maps    Hold, for this source and tile
    ============  =================================================================================
    0             (log energy + 3) / 3, where the mean energy is 1
    1, 2, 3       means over the other sources: of map 0, of twice the squared correlation, and of
                  twice the correlation
    4 to 7        the mean of maps 0 to 3 over the planes
    8 to 11       maps 0 to 3 at the next coarser scale, or at this one if it is the last
    12            the scale, from 0 for the finest up to 3
    13            1; but maps 0 to 3, 12 and 13 are 0 for a blank or masked tile
    ============  =================================================================================

    Args:
        width: the number of hidden maps.
        device: where the parameters are created.
        dtype: their type.

    Shape:
        - Input: ``(N, 14, h, w)``, where N counts samples × sources × planes. An image has a plane
          of detail across, one of detail down, and a crossed one. The h×w tiles lie as in the
          image, or by frequency and time.
        - Output: ``(N, 3, h, w)``.

    >>> SourceModel()(torch.randn(4, SourceModel.in_channels, 8, 8)).shape
    torch.Size([4, 3, 8, 8])
    """

    in_channels: ClassVar[int] = 14
    out_channels: ClassVar[int] = 3

    def __init__(
        self, width: int = 32, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__(device)
        check_count(width, "width")
        self.nearby = nn.Conv2d(self.in_channels, width, 3, padding=1, device=device, dtype=dtype)
        self.overall = nn.Conv2d(width, width, 1, device=device, dtype=dtype)
        self.hidden = nn.Conv2d(width, width, 1, device=device, dtype=dtype)
        self.answer = nn.Conv2d(width, self.out_channels, 1, device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        super().reset_parameters()
        for layer in (self.nearby, self.overall, self.hidden):
            layer.reset_parameters()
        for parameter in self.answer.parameters():
            nn.init.zeros_(parameter)

    def forward(self, maps: Tensor) -> Tensor:
        nearby = nn.functional.silu(self.nearby(maps))
        counts = maps[:, -1:]
        tiles = counts.sum((2, 3), keepdim=True).clamp(min=1)
        overall = (nearby * (counts / tiles)).sum((2, 3), keepdim=True)
        return self.answer(nn.functional.silu(self.hidden(nearby) + self.overall(overall)))


def query_source_model(
    model: nn.Module,
    covariance: Tensor,
    energy: Tensor,
    counts: Tensor,
    statistics: Statistics,
) -> TileCorrections:
    """Runs the source model on the feature maps of each scale, and returns its corrections.

    `covariance` is (B, s, s, tiles), `energy` (B, s, tiles), and `counts` (B, s, tiles) is 1 where
    the source is not empty and the tile not blank.
    """
    planes, grids = statistics.covariances.shape[3], statistics.grids
    features = _tile_statistics(covariance, energy, counts).flatten(0, 1).unflatten(2, (planes, -1))
    parts = features.transpose(1, 2).split([rows * columns for rows, columns in grids], -1)
    # Each is (B·s, planes, 5, h, w), the coarsest first.
    scales = [part.unflatten(-1, grid) for part, grid in zip(parts, grids, strict=True)]
    outputs: list[Tensor] = []
    for index, scale in reversed(list(enumerate(scales))):
        number = min(len(scales) - 1 - index, _COARSEST_NUMBER)
        maps = _maps(scale, scales[max(index - 1, 0)], number)
        output = call_source_model(model, maps, SourceModel.out_channels)
        outputs.insert(0, output.unflatten(0, scale.shape[:2]).transpose(1, 2).flatten(3))
    output = torch.cat(outputs, -1).flatten(2).unflatten(0, energy.shape[:2])
    log_factors = _MAX_LOG_FACTOR * (output[:, :, :2] / _MAX_LOG_FACTOR).tanh()
    weight, noise_weight = log_factors.exp().unbind(2)
    return TileCorrections(
        weight, noise_weight, (_CORRELATION_GAIN * output[:, :, 2]).tanh() * counts
    )


def _tile_statistics(covariance: Tensor, energy: Tensor, counts: Tensor) -> Tensor:
    """Five statistics (B, s, 5, tiles) of each source in each tile.

    They are its log energy; the means over the other sources of their log energy, of their squared
    correlation with it, and of that correlation; and `counts`.
    """
    others = 1 - torch.eye(energy.shape[1], dtype=energy.dtype, device=energy.device)[..., None]
    others = others * counts[:, None]
    others = others / others.sum(2, keepdim=True).clamp(min=1)
    log_energy = (energy.log() - _TYPICAL_LOG_ENERGY) / _LOG_UNIT
    scales = energy.rsqrt()
    correlation = covariance * scales[:, :, None] * scales[:, None]
    statistics = [
        log_energy,
        (others * log_energy[:, None]).sum(2),
        (others * correlation.square()).sum(2) / _CORRELATION_UNIT,
        (others * correlation).sum(2) / _CORRELATION_UNIT,
        torch.ones_like(energy),
    ]
    return torch.stack(statistics, 2) * counts[:, :, None]


def _maps(scale: Tensor, coarser: Tensor, number: int) -> Tensor:
    """The statistics (N, planes, 5, h, w) of a scale and of the next -> (N·planes, 14, h, w)."""
    own, counts = scale[:, :, :-1], scale[:, :, -1:]
    all_planes = own.mean(1, keepdim=True).expand_as(own)
    enlarged = interpolate(coarser[:, :, :-1].flatten(0, 1), own.shape[-2:]).view_as(own)
    return torch.cat([own, all_planes, enlarged, number * counts, counts], 2).flatten(0, 1)


def check_source_model(model: object) -> None:
    if not isinstance(model, nn.Module | None):
        raise InputError(f"source_model must be a module or None, not {model!r}")


def call_source_model(model: nn.Module, maps: Tensor, out_channels: int) -> Tensor:
    """Calls the model in the precision of its parameters, and checks the shape of its output."""
    parameters = [each for each in model.parameters() if each.is_floating_point()]
    with exact_convolutions():
        output: Tensor = model(maps.to(parameters[0].dtype) if parameters else maps)
    expected = (maps.shape[0], out_channels, *maps.shape[2:])
    if not isinstance(output, Tensor) or output.shape != expected:
        given = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
        raise InputError(
            f"the source model must map {tuple(maps.shape)} to {expected}, not to {given}; give "
            f"it {out_channels} output channels, and pad its convolutions to keep the size"
        )
    return output.to(maps.dtype)
