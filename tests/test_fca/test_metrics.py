import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchfca import freeness, unmixing_error
from torchfca._io import demo_data as samples
from torchfca.errors import InputError
from torchfca.evaluation import plot_freeness


@given(st.integers(1, 5), st.integers(0, 1000))
def test_error_is_the_minimum_over_all_permutations_and_scales(count, seed):
    truth, estimate = samples.gaussian(
        2, count, count, generator=torch.Generator().manual_seed(seed)
    )
    gains = torch.linalg.solve(estimate, truth)
    distances = []
    for order in itertools.permutations(range(count)):
        rows = gains[list(order)]
        best_scales = rows.diagonal() / rows.square().sum(1)
        distances.append((best_scales[:, None] * rows - torch.eye(count)).norm())
    torch.testing.assert_close(unmixing_error(truth, estimate), min(distances))


def test_tiny_errors_and_extreme_units_survive():
    units = torch.tensor([[1e-9], [1e9]], dtype=torch.float64)
    estimate = torch.tensor([[1, 1e-12], [0, 1]], dtype=torch.float64)
    assert unmixing_error(units * torch.eye(2), units * estimate).item() == pytest.approx(
        1e-12, rel=1e-3
    )


def test_batches_of_tall_mixings():
    truth = torch.randn(4, 70, 64)
    errors = unmixing_error(truth, -2 * truth.flip(-1))
    assert errors.shape == (4,) and errors.max() < 1e-6


@pytest.mark.parametrize(
    ("estimate", "message"),
    [(torch.eye(3), "shape"), (torch.ones(2, 2), "dependent"), (torch.eye(2) / 0, "infinity")],
)
def test_bad_estimates(estimate, message):
    with pytest.raises(InputError, match=message):
        unmixing_error(torch.eye(2), estimate)


def test_freeness_tells_isotropic_from_shared_vectors(generator):
    a, b = samples.free_matrices(2, 100, 150, generator)
    assert freeness(a, b) > 0.95
    assert freeness(a, a.flip(1)) < 0.05
    picture = plot_freeness(a, a.flip(1)).axes[0].images[0].get_array()
    assert picture.diagonal().mean() == pytest.approx(100, rel=0.01)
