"""The layer: whitening, then a learnt rotation."""

from __future__ import annotations

from typing import Any

import geotorch
import torch
from torch import Tensor, nn

from .._core.checks import check_finite
from .._core.tensors import at_least_single, identity, in_double, solving, squared, without_autocast
from .._result import Result
from .._solvers import Stopping, orthogonal
from .._statistics.whitening import center, matrix_mean, subtract_mean
from ..contrasts import Contrast
from ..errors import InputError
from ._base import check_batch, mix_batch, remix, styled_like
from ._frozen import FrozenFCA
from ._losses import ContrastLoss
from ._whitening import Factors, Whitening


class FCA(nn.Module):
    """Unmixes ``(B, p, N, M)`` into ``(B, s, N, M)``, with one mixing shared by the batch.

    Minimising `loss` turns the whitened channels into free components. The options of
    `nn.Whitening` apply, and `contrast` is as in `factorize`.

    >>> layer = FCA(3, 2)
    >>> y = layer(torch.rand(8, 3, 16, 16))
    >>> layer.loss(y).backward()
    >>> layer.inverse(y).shape
    torch.Size([8, 3, 16, 16])
    """

    rotation: Tensor
    parametrizations: Any

    def __init__(
        self,
        n_channels: int,
        n_components: int | None = None,
        contrast: str | Contrast = "kurtosis",
        self_adjoint: bool = False,
        *,
        momentum: float | None = 0.1,
        eps: float = 1e-6,
        sync: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        # The output is white already, and its matrices must keep their relative sizes.
        self.criterion = ContrastLoss(contrast, self_adjoint, standardize=False)
        self.self_adjoint = self.criterion.contrast.self_adjoint
        self.whitening = Whitening(
            n_channels, n_components, self.self_adjoint, momentum=momentum, eps=eps, sync=sync
        )
        self.n_channels, self.n_components = n_channels, self.whitening.n_components
        # Drawn on the CPU in double precision, so that a seed gives one start everywhere.
        with torch.device("cpu"):
            self.rotation = nn.Parameter(torch.eye(self.n_components, dtype=torch.float64))
            geotorch.orthogonal(self, "rotation", triv=_cayley)
        self.to(device or torch.get_default_device(), dtype or torch.get_default_dtype())

    def reset_parameters(self) -> None:
        self.whitening.reset_parameters()
        self._set_rotation(_nearest_rotation(torch.randn(self.n_components, self.n_components)))

    def forward(self, x: Tensor) -> Tensor:
        with without_autocast(x.device):
            centered, whitening = self.whitening._prepare(x)
            return styled_like(mix_batch(self.rotation.double() @ whitening, centered), x)

    def loss(self, y: Tensor) -> Tensor:
        """The mean contrast of the layer's output."""
        return self.criterion(y)

    @property
    def unmixing(self) -> Tensor:
        """(s, p). In training it is that of the latest batch; in `eval()`, of the running ones."""
        return self._matrices(self.whitening._current()[1])[0]

    @property
    def mixing(self) -> Tensor:
        """(p, s), the inverse of `unmixing`."""
        return self._matrices(self.whitening._current()[1])[1]

    def inverse(self, y: Tensor) -> Tensor:
        """Mixes components back into channels, and restores their means."""
        mean, factors = self.whitening._current()
        return remix(y, self._matrices(factors)[1], mean, self.self_adjoint)

    def initialize(self, start: Tensor | Result) -> FCA:
        """Starts from a `Result`, or from the answer on one batch."""
        with solving(self.rotation.device):
            if isinstance(start, Result):
                self._adopt_result(start)
            else:
                self._solve(start, self.criterion.contrast)
        return self

    def freeze(self) -> FrozenFCA:
        """What the layer does in `eval()`, as a plain module that pickles."""
        factors = self.whitening._factors(self.whitening.running_covariance)
        return FrozenFCA(*self._matrices(factors), self.whitening.running_mean, self.self_adjoint)

    def extra_repr(self) -> str:
        return f"{self.n_channels}, {self.n_components}"

    def _matrices(self, factors: Factors) -> tuple[Tensor, Tensor]:
        with without_autocast(factors.whitening.device):
            rotation = self.rotation
            # Not the transpose: after a change of precision, it is only roughly orthogonal.
            inverse = torch.linalg.inv_ex(rotation.double()).inverse
            matrices = rotation.double() @ factors.whitening, factors.coloring @ inverse
        return matrices[0].to(rotation.dtype), matrices[1].to(rotation.dtype)

    def _solve(self, x: Tensor, contrast: Contrast) -> None:
        check_batch(x, self.n_channels, self.self_adjoint)
        check_finite(x, "the batch")
        mean, covariance, centered = self.whitening._moments(at_least_single(x))
        white = mix_batch(self.whitening._adopt(mean, covariance).whitening, centered)
        white = center(white, self.self_adjoint)
        solution = orthogonal(white.transpose(0, 1)[None], contrast, Stopping(500, 1e-5))
        self._set_rotation(solution.weights[0, solution.values[0].argsort(stable=True)])

    def _adopt_result(self, result: Result) -> None:
        expected = (self.n_channels, self.n_components)
        if result.mixing.shape != expected:
            raise InputError(
                f"the result has a mixing of shape {tuple(result.mixing.shape)}, but the layer "
                f"needs {expected}; build it with the result's numbers of channels and sources"
            )
        sources = in_double(result.sources).to(self.rotation.device)
        is_matrix = self.self_adjoint and sources.shape[-2] == sources.shape[-1]
        matrices = sources if is_matrix else sources.flatten(1).unsqueeze(1)
        means = matrix_mean(matrices, is_matrix)
        deviations = squared(subtract_mean(matrices, means, is_matrix)).mean((1, 2)).sqrt()
        mixing = result.mixing.to(deviations)
        scaled = mixing * deviations
        factors = self.whitening._adopt(mixing @ means.real, scaled @ scaled.T)
        self._set_rotation(_nearest_rotation((factors.whitening @ scaled).T))

    def _set_rotation(self, rotation: Tensor) -> None:
        """In place, so that an optimizer keeps hold of the parameter."""
        chart = self.parametrizations.rotation
        with torch.no_grad():
            chart[0].base.copy_(rotation)
            chart.original.zero_()


def _cayley(skew: Tensor) -> Tensor:
    """geotorch's own maps both wait for the GPU, to check for errors or to read a norm."""
    half = at_least_single(skew) / 2
    return torch.linalg.solve_ex(identity(half) - half, identity(half) + half).result.to(skew.dtype)


def _nearest_rotation(matrix: Tensor) -> Tensor:
    left, _, right = torch.linalg.svd(matrix.double())
    return left @ right
