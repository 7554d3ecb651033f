"""The block-Gaussian likelihood of tiles, as a contrast."""

from __future__ import annotations

from torch import Tensor

from .._core.checks import check_count
from .._core.likelihood import Blocks
from .._core.linalg import above_zero
from .._core.tensors import real_view, row_norms
from .._core.tiles import tile_view
from ..errors import InputError
from ._base import Contrast

_FLOOR = 1e-6


class Tiles(Contrast, name="tiles"):
    r"""The mean log energy of small tiles. Use it with an embedding.

    .. math:: f(X) = \tfrac12 \langle \log(e + \text{floor} \cdot \langle e \rangle) \rangle

    e is the mean square of a tile's entries, and :math:`\langle\cdot\rangle` the mean over tiles. A
    tile, read as a 1×M matrix, has a free entropy proportional to log e. The sum over the sources
    is the block-Gaussian likelihood of Pham and Cardoso (2001).

    Args:
        shape: the rows and columns of a tile.
        floor: a fraction of the mean energy. It keeps flat tiles from dominating. By default it is
            1e-6, and 5e-4 in an unconstrained `FCA` layer.

    Shape:
        - Input: centred matrices ``(..., N, M)``, with entries of variance 1.
        - Output: ``(...)``.

    >>> import torch
    >>> noise = torch.randn(30, 40)
    >>> uneven = noise * torch.linspace(0, 3**0.5, 30)[:, None]
    >>> bool(Tiles()(uneven) < Tiles()(noise))
    True
    """

    solver = "unconstrained"
    joins_stacks = True
    has_own_floor = True  # Earlier releases pickled none.

    def __init__(self, shape: tuple[int, int] = (4, 4), floor: float | None = None) -> None:
        for side in shape:
            check_count(side, "a tile's side")
        if floor is not None and not floor > 0:
            raise InputError(f"floor must be positive, not {floor}")
        self.shape = shape
        self.floor = floor or _FLOOR
        self.has_own_floor = floor is not None

    def split(self, x: Tensor) -> Tensor:
        """(..., N, M) -> (..., tiles, real entries), row by row. Ragged edges are left out.

        :meta private:
        """
        return real_view(tile_view(x, self.shape).flatten(-4, -3).flatten(-2).contiguous())

    def __call__(self, x: Tensor) -> Tensor:
        return self._blocks(x).log_grams.mean(-1) / 2

    def curvature(self, sources: Tensor, scores: Tensor) -> Tensor:
        blocks = self._blocks(sources)
        energies, precisions = blocks.grams.flatten(-4), blocks.inverses.flatten(-4)
        return precisions[..., : scores.shape[-4], :] @ energies.mT / energies.shape[-1]

    def log_det_weight(self, rows: int, columns: int) -> float:
        return 1.0

    def _blocks(self, x: Tensor) -> Blocks:
        tiles = self.split(x)
        mean_energy = row_norms(tiles.flatten(-2)).square() / tiles.shape[-2:].numel()
        return Blocks.raised(tiles.unsqueeze(-2), 0.0, above_zero(self.floor * mean_energy))
