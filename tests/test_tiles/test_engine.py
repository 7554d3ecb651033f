import pytest
import torch
from helpers import error
from hypothesis import given
from hypothesis import strategies as st

from torchfca._core.fill import outside_fill
from torchfca._core.likelihood import Blocks, Moments
from torchfca._core.tiles import pair_sums
from torchfca._tiles.engine import TileProblem, minimize
from torchfca._tiles.pyramid import Level
from torchfca._tiles.statistics import Reading, Statistics
from torchfca.nn._implicit_gradient import minimize_differentiably


def mixed_tiles(problems, count, tiles):
    sources = torch.randn(problems, count, tiles, 16, dtype=torch.float64)
    sources *= torch.rand(problems, count, tiles, 1) ** 3 * 7**0.5
    mixing = torch.linalg.qr(torch.randn(problems, count, count, dtype=torch.float64)).Q
    return mixing, torch.einsum("bps,bste->bpet", mixing, sources)


def solved(tiles, **options):
    return TileProblem(Statistics.of_tiles(tiles), **options).solve(30)[0].weights


@given(st.integers(2, 6))
def test_pair_sums_come_in_the_order_of_the_upper_triangle(count):
    first, second = torch.randn(2, 1, count, 4, 5)
    rows, columns = torch.triu_indices(count, count, 1)
    expected = torch.einsum("biet,bjet->bijt", first, second)[:, rows, columns]
    torch.testing.assert_close(pair_sums(first, second), expected)


def test_it_finds_each_problems_mixing():
    mixing, tiles = mixed_tiles(6, 4, 400)
    weights = solved(tiles)
    assert max(map(error, mixing, weights.inverse())) < 0.01
    torch.testing.assert_close(solved(tiles[2:3]), weights[2:3])


def test_the_noise_term_removes_most_of_the_bias():
    mixing, tiles = mixed_tiles(8, 2, 3000)
    shared_noise = 0.1 * (mixing.sum(-1)[..., None, None] * torch.randn(8, 1, 16, 3000))
    tiles = tiles + shared_noise + 0.1 * torch.randn_like(tiles)
    with_it, without = (
        sum(map(error, mixing, solved(tiles, fits_noise=fits).inverse())) for fits in (True, False)
    )
    assert with_it < without / 3


def smooth_problem(count):
    tiles = mixed_tiles(2, count, 40)[1]
    covariances = torch.einsum("biet,bjet->bijt", tiles, tiles) / 16
    return covariances + 0.03 * torch.eye(count)[..., None], tiles.new_full((2, 1, 40), 1 / 40)


@pytest.mark.parametrize("count", [2, 5])
def test_the_start_is_a_stationary_point_of_the_stated_likelihood(count):
    covariances, shares = smooth_problem(count)
    weights, converged, _ = minimize(covariances, shares, 100)
    energy = torch.einsum("bip,bpqt,biq->bit", weights.requires_grad_(), covariances, weights)
    likelihood = energy.log().mean(-1).sum() / 2 - weights.slogdet().logabsdet.sum()
    assert converged.all() and torch.autograd.grad(likelihood, weights)[0].abs().max() < 1e-7


@pytest.mark.parametrize("count", [2, 4])
def test_the_start_is_differentiable(count):
    covariances, shares = smooth_problem(count)

    def minimum(covariances):
        symmetric = (covariances + covariances.transpose(1, 2)) / 2
        return minimize_differentiably(symmetric, shares, 100)[0]

    covariances.requires_grad_()
    assert torch.autograd.gradcheck(minimum, covariances, fast_mode=True, check_forward_ad=True)


def with_leaks(*leaks):
    """The exact covariances of one scale for each leak, which is that of source 1 into output 0."""
    parts = []
    for leak in leaks:
        energy = torch.rand(1, 2, 2000, dtype=torch.float64) ** 4 + 1e-3
        gains = torch.tensor([[1, leak], [0, 1]], dtype=torch.float64)
        parts.append(torch.einsum("ik,jk,bkt->bijt", gains, gains, energy))
    covariances = torch.cat(parts, -1)[:, :, :, None]
    problem = TileProblem(Statistics(covariances, [], [2000] * len(leaks)), fits_noise=False)
    return problem.step(torch.eye(2).double()[None]).leakage[0]


def test_a_step_finds_a_known_leak():
    # These energies have no sampling error, for which the step makes up by 20/18.
    expected = torch.tensor([[0, 0.002 * 20 / 18], [0, 0]]).double()
    torch.testing.assert_close(with_leaks(0.002), expected, atol=5e-5, rtol=0)


def test_a_finer_scale_counts_only_while_it_agrees():
    assert with_leaks(0.0, 0.001)[0, 1] == pytest.approx(0.00055, rel=0.2)
    assert with_leaks(0.0, 0.05)[0, 1] < 0.001


@given(st.integers(9, 40), st.integers(9, 40), st.sampled_from([2, 5]))
def test_the_finest_tiles_hold_the_covariances_of_haar_details(height, width, count):
    images = torch.randn(1, count, 1, height, width, dtype=torch.float64)
    statistics = Statistics.of_images(Level(images, None), Reading())
    window = images[0, :, 0, :5, :5]
    across = ((window[:, 1:] + window[:, :-1]).diff(dim=2) / 2).flatten(1)
    found = statistics.covariances[0, :, :, 0, -statistics.sizes[-1]]
    torch.testing.assert_close(found, across @ across.T / 16)


def test_the_likelihood_of_tiles_is_that_of_matrices_with_one_row():
    tiles = mixed_tiles(1, 3, 50)[1][0].mT
    found = Moments(*(x / 50 for x in Blocks.raised(tiles[:, :, None], 0, 0.01).sums()))
    energy, covariance = tiles.square().mean(-1) + 0.01, (tiles[:, None] * tiles).mean(-1)
    torch.testing.assert_close(found.log_gram, energy.log().mean(-1))
    quiet = (covariance / energy / energy[:, None]).mean(-1)
    torch.testing.assert_close(found.quiet_covariance, quiet)


@given(st.integers(0, 12), st.integers(0, 12), st.integers(1, 6), st.integers(4, 8), st.booleans())
def test_fill_is_any_rectangle_that_is_constant_in_all_channels(top, left, height, width, turned):
    images, expected = torch.randn(1, 2, 3, 20, 20), torch.ones(20, 20, dtype=torch.bool)
    images[..., top : top + height, left : left + width] = torch.randn(2, 3, 1, 1)
    expected[top : top + height, left : left + width] = False
    images[0, 0, 0, 19] = 0  # One flat channel is no fill.
    if turned:
        images, expected = images.mT, expected.T
    assert torch.equal(outside_fill(images)[0, 0, 0], expected)


def test_a_drawing_has_no_fill():
    drawing = torch.rand(1, 2, 1, 4, 4).repeat_interleave(8, -1).repeat_interleave(8, -2)
    assert outside_fill(drawing).all()
