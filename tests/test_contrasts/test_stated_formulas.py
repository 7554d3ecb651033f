"""The formulas of the reference, written out in NumPy."""

import numpy as np
import pytest
import torch

from torchfca import FCA, contrasts, functional, nn

N, M = 8, 12
X = np.random.default_rng(0).laplace(size=(N, M))
X = (X - X.mean()) / X.std()
EIGENVALUES = np.linalg.eigvalsh(X @ X.T)
KURTOSIS = np.mean(EIGENVALUES**2) - (1 + N / M) * EIGENVALUES.mean() ** 2
ENTRY_KURTOSIS = np.mean(X**4) - 3
ENERGIES = np.square(X).reshape(2, 4, 3, 4).mean((1, 3))


def entropy(eigenvalues, smoothing):
    raised, alpha = eigenvalues + 0.001 * smoothing**2 * eigenvalues.mean(), N / (N + M)
    first, second = (raised[index] for index in np.triu_indices(N, 1))
    gaps = np.hypot(first - second, smoothing * (first + second))
    return alpha**2 * np.log(gaps).mean() + alpha * (1 - 2 * alpha) * np.log(raised).mean()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (contrasts.Kurtosis(), -abs(KURTOSIS) / M**2),
        (contrasts.Cumulant(4), -abs(KURTOSIS) / M**2),
        (nn.FreeKurtosisLoss(), -abs(KURTOSIS) / M**2),
        (contrasts.Entropy(0), entropy(EIGENVALUES, 0)),
        (nn.FreeEntropyLoss(), entropy(EIGENVALUES, 0.02)),
        (
            lambda x: functional.stack_entropy(x[None]),
            entropy(EIGENVALUES + 0.03 * EIGENVALUES.mean() + 0.0005 * M, 0.02),
        ),
        (contrasts.Spectral("sqrt"), np.sqrt(EIGENVALUES / M).mean()),
        (contrasts.LogDet(0.3), np.log(EIGENVALUES / M + 0.3).mean() / 2),
        (contrasts.Tiles(floor=0.2), np.log(ENERGIES + 0.2 * ENERGIES.mean()).mean() / 2),
        (contrasts.ClassicalKurtosis(), -abs(ENTRY_KURTOSIS)),
        (contrasts.Negentropy(), -(np.mean(X**3) ** 2) / 12 - ENTRY_KURTOSIS**2 / 48),
    ],
)
def test_contrasts_and_losses(function, expected):
    assert float(function(torch.from_numpy(X))) == pytest.approx(expected, abs=1e-7)


def test_whitening():
    x = X[:4]
    covariance = np.cov(x, bias=True)
    root = np.linalg.cholesky(covariance + 0.1 * np.diag(covariance.diagonal()))
    expected = np.linalg.solve(root, x - x.mean(1, keepdims=True))
    found = nn.Whitening(4, eps=0.1, dtype=torch.float64)(torch.from_numpy(x)[None])
    np.testing.assert_allclose(found[0], expected, atol=1e-9)


def test_the_layers_loss_up_to_a_term_of_the_input_alone():
    x = torch.randn(3, 2, N, M).double().cumsum(1)
    layer, rests = FCA(2, contrast="entropy", orthogonal=False).double(), []
    for shear in (0.0, 0.7):
        layer.shear.data.fill_(shear)
        y = layer(x).detach()
        mean_contrast = contrasts.Entropy()(y - y.mean((2, 3), keepdim=True)).mean()
        volume = 2 * N * M / (N + M) ** 2 * layer.unmixing.detach().det().abs().log() / 2
        rests.append(float(layer.loss(y) - mean_contrast + volume))
    assert rests[0] == pytest.approx(rests[1], abs=1e-5)
