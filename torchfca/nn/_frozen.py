"""A fitted layer, reduced to its matrices. Older pickles name this module, so it must stay."""

import torch
from torch import Tensor

from ..errors import InputError
from ._base import PreciseBuffers, Versioned
from ._batches import remix, unmix

torch.fx.wrap("unmix")  # Its checks read the shape, which a symbolic trace does not have.


class FrozenFCA(Versioned, PreciseBuffers):
    r"""A fitted layer with no parameters or statistics, as `FCA.freeze` returns it.

    .. math:: y = W(x - \mu)

    Args:
        unmixing: W, ``(s, p)``.
        mixing: ``(p, s)``, which `inverse` applies.
        mean: μ, ``(p,)``.
        self_adjoint: subtract the mean from the diagonal alone.

    Shape:
        - Input: ``(B, p)``, ``(B, p, T)``, ``(B, p, N, M)`` or ``(B, p, D, N, M)``.
        - Output: the same, with s in place of p.

    >>> import torch
    >>> layer = FrozenFCA(2 * torch.eye(2), torch.eye(2) / 2, torch.ones(2))
    >>> layer(torch.tensor([[1.0, 3.0]]))
    tensor([[0., 4.]])
    """

    unmixing: Tensor
    mixing: Tensor
    mean: Tensor

    def __init__(
        self, unmixing: Tensor, mixing: Tensor, mean: Tensor, self_adjoint: bool = False
    ) -> None:
        super().__init__(mean.device)
        self.self_adjoint = self_adjoint
        for name, value in {"unmixing": unmixing, "mixing": mixing, "mean": mean}.items():
            self.register_buffer(name, value.detach().clone())

    def forward(self, x: Tensor) -> Tensor:
        if torch.jit.is_scripting():  # TorchScript cannot compile the checks of the other branch.
            precise = x.to(torch.promote_types(x.dtype, self.mean.dtype)).movedim(1, -1)
            means = self.mean.to(precise.dtype)
            if self.self_adjoint:
                means = (
                    torch.eye(x.shape[-1], dtype=means.dtype, device=x.device)[..., None] * means
                )
            y = (precise - means) @ self.unmixing.to(precise.dtype).T
            return y.movedim(-1, 1).to(x.dtype)
        return unmix(x, self.unmixing, self.mean, self.self_adjoint)

    def inverse(self, y: Tensor) -> Tensor:
        """Mixes outputs ``(B, s, ...)`` back into channels: ``mixing @ y + mean``."""
        return remix(y, self.mixing, self.mean, self.self_adjoint)

    def _initialize_missing(self) -> None:
        raise InputError(
            "from_pretrained has discarded the matrices of a FrozenFCA that the checkpoint lacks; "
            "add the layer to the model after loading"
        )

    def extra_repr(self) -> str:
        return "{}, {}".format(*self.mixing.shape)
