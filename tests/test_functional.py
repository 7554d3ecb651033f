import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfca import functional as F
from torchfca._io import demo_data as samples
from torchfca.errors import InputError

STATISTICS = {
    "kurtosis": F.free_kurtosis,
    "entropy": F.free_entropy,
    "smooth entropy": lambda x, kind=False: F.free_entropy(x, kind, smoothing=0.05),
    "cumulant": lambda x, kind=False: F.free_cumulant(x, 6, kind),
}
each_statistic = pytest.mark.parametrize("statistic", STATISTICS.values(), ids=STATISTICS)


def test_semicircle(generator, device):
    wigner = samples.wigner_and_wishart(600, generator)[0].to(device)
    assert abs(F.free_kurtosis(wigner, True)) < 0.02
    assert F.free_entropy(wigner, True).item() == pytest.approx(-0.25, abs=0.015)
    assert F.free_cumulant(wigner, 2, True).item() == pytest.approx(1, abs=0.01)
    assert abs(F.free_cumulant(wigner, 6, True)) < 0.03


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_marchenko_pastur(dtype, device):
    rows, columns = 400, 800
    x = (torch.randn(rows, columns, dtype=dtype) / columns**0.5).to(device)
    ratio, alpha = rows / columns, rows / (rows + columns)
    volume = (1 - 1 / ratio) * math.log(1 - ratio) - 1
    # The logarithmic energy of the law follows from its equilibrium condition.
    energy = math.log(ratio) / 2 - 1 - (1 - ratio) / (2 * ratio) * (volume + 1) + 1 / (2 * ratio)
    expected = alpha**2 * energy + (1 - 2 * alpha) * alpha * volume
    assert F.free_entropy(x).item() == pytest.approx(expected, abs=0.003)
    assert abs(F.free_kurtosis(x)) < 0.01
    assert abs(F.free_cumulant(x, 8)) < 0.02
    for order in range(1, 6):
        assert F.free_cumulant(x @ x.mH, order, True).item() == pytest.approx(
            ratio ** (order - 1), abs=0.015
        )


def test_cumulants_of_signs_are_catalan_numbers():
    signs = torch.diag(torch.tensor([1.0, -1.0], dtype=torch.float64))
    found = [F.free_cumulant(signs, order, True).item() for order in range(1, 11)]
    assert found == pytest.approx([0, 1, 0, -1, 0, 2, 0, -5, 0, 14])
    assert [F.free_cumulant(signs, order).item() for order in range(1, 11)] == pytest.approx(found)


@pytest.mark.parametrize("order", [4, 6])
def test_cumulants_add_over_free_matrices(order, generator):
    a, b = samples.free_matrices(2, 1000, 1500, generator) / 1500**0.5
    total = F.free_cumulant(a, order) + F.free_cumulant(b, order)
    assert F.free_cumulant(a + b, order) == pytest.approx(total.item(), rel=0.04)
    turn, values = samples.haar(400, 400, generator), torch.linspace(-1, 2, 400).double()
    c, d = torch.diag(values), turn * values.sign() @ turn.T
    total = F.free_cumulant(c, order, True) + F.free_cumulant(d, order, True)
    assert F.free_cumulant(c + d, order, True) == pytest.approx(total.item(), abs=0.05)


@given(st.integers(1, 9), st.integers(0, 4))
def test_entropy_is_the_papers_sum(rows, extra):
    x = torch.randn(rows, rows + extra, dtype=torch.float64)
    values, alpha = torch.linalg.eigvalsh(x @ x.T).tolist(), rows / (2 * rows + extra)
    gaps = [math.log(abs(a - b)) for a, b in itertools.permutations(values, 2)]
    expected = alpha**2 * sum(gaps) / max(len(gaps), 1)
    expected += (1 - 2 * alpha) * alpha * sum(map(math.log, values)) / rows
    assert F.free_entropy(x).item() == pytest.approx(expected, abs=1e-7)
    assert F.free_entropy(x, smoothing=1e-7).item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("self_adjoint", [False, True])
def test_gradients_match_the_papers_table(self_adjoint):
    x, y = torch.randn(2, 6, 6 if self_adjoint else 9, dtype=torch.float64)
    if self_adjoint:
        x, y = x + x.T, y + y.T
    (n, m), gram = x.shape, x @ x.T
    kurtosis = (
        4 / n * (y @ x.T @ gram).trace() - (1 + n / m) * 4 / n**2 * gram.trace() * (y @ x.T).trace()
    )
    values, vectors = torch.linalg.eigh(x if self_adjoint else gram)
    derivatives = (vectors.T @ (y if self_adjoint else y @ x.T + x @ y.T) @ vectors).diagonal()
    entropy = ((derivatives[:, None] - derivatives) / (values[:, None] - values)).nansum() / (
        n * (n - 1)
    )
    if not self_adjoint:
        alpha = n / (n + m)
        entropy = alpha**2 * entropy + (1 - 2 * alpha) * alpha * (derivatives / values).mean()
    for statistic, expected in ((F.free_kurtosis, kurtosis), (F.free_entropy, entropy)):
        weight = torch.zeros((), dtype=torch.float64, requires_grad=True)
        statistic(x + weight * y, self_adjoint).backward()
        torch.testing.assert_close(weight.grad, expected)


@each_statistic
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradcheck(statistic, dtype, device):
    x = torch.randn(2, 4, 5, dtype=dtype, device=device, requires_grad=True)
    assert torch.autograd.gradcheck(statistic, x)
    assert torch.autograd.gradcheck(lambda x: statistic(x[..., :4] + x[..., :4].mH, True), x)
    assert torch.autograd.gradgradcheck(statistic, x[0, :3, :4])


@each_statistic
@given(st.integers(2, 7), st.integers(2, 7))
def test_only_singular_values_count(statistic, rows, columns):
    generator = torch.Generator().manual_seed(rows)
    x = samples.gaussian(rows, columns, generator=generator)
    turned = samples.haar(rows, rows, generator) @ x @ samples.haar(columns, columns, generator)
    torch.testing.assert_close(statistic(turned.T), statistic(x))


@each_statistic
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64, torch.complex64])
def test_leading_axes_device_and_precision(statistic, dtype, device):
    x = torch.randn(2, 3, 4, 6, dtype=dtype, device=device)
    values = statistic(x)
    assert (values.shape, values.dtype, values.device) == ((2, 3), x.real.dtype, x.device)
    torch.testing.assert_close(values[1, 2], statistic(x[1, 2]), rtol=1e-3, atol=1e-3)


def test_exact_entropy_is_minus_infinity_and_not_nan_when_degenerate():
    for x in (torch.zeros(3, 3), torch.zeros(2, 5), torch.eye(3)):
        assert F.free_entropy(x) == -math.inf


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.free_kurtosis(torch.ones(3)), "shape"),
        (lambda: F.free_entropy(torch.ones(2, 3), True), "square"),
        (lambda: F.free_entropy(torch.eye(2), smoothing=-1), "smoothing"),
        (lambda: F.free_cumulant(torch.eye(2), 0), "order"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
