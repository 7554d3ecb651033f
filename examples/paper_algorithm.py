"""
The paper's algorithm, literally
================================

This is Free Component Factorization as Wu and Nadakuditi state it, with autograd and nothing else.
``torchfca.factorize`` finds the same mixing with faster solvers.
"""

from collections.abc import Callable

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import torchfca


def kurtosis_contrast(x: Tensor) -> Tensor:
    """−|κ₄| of a matrix with N ≤ M (Table 2)."""
    n, m = x.shape
    gram = x @ x.T
    return -((gram @ gram).trace() / n - (1 + n / m) * (gram.trace() / n) ** 2).abs()


def entropy_contrast(x: Tensor) -> Tensor:
    """The free entropy of a matrix with N ≤ M (Table 2)."""
    n, m = x.shape
    alpha, beta = n / (n + m), m / (n + m)
    eigenvalues = torch.linalg.eigvalsh(x @ x.T)
    i, j = torch.triu_indices(n, n, 1)
    log_gaps = (eigenvalues[i] - eigenvalues[j]).abs().log()
    return alpha**2 * log_gaps.mean() + (beta - alpha) * alpha * eigenvalues.log().mean()


def free_whitening(z: Tensor) -> tuple[Tensor, Tensor]:
    """Algorithm 1. Returns the white matrices Y, and the square root UΣUᵀ of the covariance."""
    centered = z - z.mean((1, 2), keepdim=True)
    covariance = torch.einsum("inm,jnm->ij", centered, centered) / z.shape[1]
    variances, u = torch.linalg.eigh(covariance)
    root = u @ variances.sqrt().diag() @ u.T
    return torch.tensordot(root.inverse(), centered, 1), root


def factorize(z: Tensor, contrast: Callable[[Tensor], Tensor], steps: int = 300) -> Tensor:
    """Algorithm 2, by gradient descent over rotations. Returns the estimated mixing."""
    white, root = free_whitening(z)
    parameter = torch.zeros(len(z), len(z), dtype=z.dtype, requires_grad=True)
    optimizer = torch.optim.Adam([parameter], lr=0.05)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        rotation = torch.matrix_exp(parameter - parameter.T)
        values = torch.stack([contrast(x) for x in torch.tensordot(rotation.T, white, 1)])
        optimizer.zero_grad()
        values.sum().backward()
        optimizer.step()
        schedule.step()
    return (root @ rotation)[:, values.argsort()].detach()


# %%
# The entries of these two sources look Gaussian, so ICA cannot separate them. Their singular
# vectors are random, which makes them free, and their singular values differ from those of noise.


def free_source(power: float, n: int = 60, m: int = 120) -> Tensor:
    left, right = (torch.linalg.qr(torch.randn(rows, n).double()).Q for rows in (n, m))
    source = left * (torch.linspace(0, 1, n) ** power + 0.05) @ right.T
    return source / source.std()


torch.manual_seed(0)
sources = torch.stack([free_source(2), free_source(5)])
mixing = torch.tensor([[0.5, 0.5], [-0.5, 0.6]]).double()
mixtures = torch.tensordot(mixing, sources, 1)

for name, contrast in {"kurtosis": kurtosis_contrast, "entropy": entropy_contrast}.items():
    literal = factorize(mixtures, contrast)
    fast = torchfca.factorize(mixtures, name).mixing
    print(f"{name}: error {torchfca.unmixing_error(mixing, literal):.1e}", end=", ")
    print(f"distance from torchfca {torchfca.unmixing_error(literal, fast):.1e}")

# %%
# Mixing makes the singular values more like those of a Gaussian matrix. FCA undoes that.

figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
recovered = torch.tensordot(literal.inverse(), mixtures, 1)
for label, matrices, style in (("mixture", mixtures, "--"), ("recovered", recovered, "-")):
    for number, matrix in enumerate(matrices, 1):
        axes.plot(torch.linalg.svdvals(matrix / matrix.std()), style, label=f"{label} {number}")
axes.set(xlabel="index", ylabel="singular value")
axes.legend()
plt.show()
