import pytest
import torch
from helpers import error
from hypothesis import given
from hypothesis import strategies as st

from torchfca._core.tiles import condensed, pair_sums
from torchfca._separation.angle_search import scan_pair
from torchfca._tiles.implicit_gradient import solve_differentiably
from torchfca._tiles.likelihood import (
    GEOMETRY,
    Stage,
    TiledLikelihood,
    annealing,
    solve_tiles,
    uniform_tile_weights,
)
from torchfca._tiles.multiscale import Estimate, TileSums
from torchfca._tiles.smooth_likelihood import SmoothLikelihood

real_and_complex = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def mixed_tiles(problems, count, tiles, dtype):
    sources = torch.randn(problems, count, tiles, 16, dtype=dtype)
    sources *= torch.rand(problems, count, tiles, 1) ** 3 * 7**0.5
    mixing = torch.linalg.qr(torch.randn(problems, count, count, dtype=dtype)).Q
    return mixing, torch.einsum("bps,bste->bpet", mixing, sources)


@real_and_complex
@given(st.integers(1, 10))
def test_condensing_keeps_the_covariances(dtype, count):
    tiles = torch.randn(2, count, 16, 5, dtype=dtype)
    tiles[..., 0], tiles[..., 1] = 0, tiles[:, :1, :, 1].clone()  # blank, and of rank one

    def covariances(x):
        return torch.einsum("biet,bjet->bijt", x, x.conj()) / x.shape[2]

    torch.testing.assert_close(covariances(condensed(tiles)), covariances(tiles))


@given(st.integers(2, 6))
def test_pair_sums_come_in_the_order_of_the_upper_triangle(count):
    first, second = torch.randn(2, count, 4, 5)
    rows, columns = torch.triu_indices(count, count, 1)
    expected = torch.einsum("iet,jet->ijt", first, second)[rows, columns]
    torch.testing.assert_close(pair_sums(first, second), expected)


@real_and_complex
@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("fits_noise", [False, True])
def test_the_slopes_are_those_of_the_objective(dtype, count, fits_noise):
    mixing, tiles = mixed_tiles(2, count, 30, dtype)
    likelihood = TiledLikelihood(tiles, uniform_tile_weights(tiles), 1e-3, fits_noise)
    weights = mixing.mH + 0.1 * torch.randn_like(mixing)
    step = torch.zeros_like(weights, requires_grad=True)
    point = likelihood(weights + step @ weights)
    point.objective.sum().backward()
    torch.testing.assert_close(GEOMETRY.gradient(point.derivatives), step.grad)


@real_and_complex
def test_it_finds_each_problems_mixing(dtype):
    mixing, tiles = mixed_tiles(6, 4, 400, dtype)
    tiles = condensed(tiles)
    weights = solve_tiles(tiles, annealing(40)).weights
    assert (weights @ mixing).abs().sort().values[..., :-1].max() < 0.01
    torch.testing.assert_close(solve_tiles(tiles[2:3], annealing(40)).weights, weights[2:3])


def test_the_noise_term_removes_most_of_the_bias():
    mixing, tiles = mixed_tiles(8, 2, 3000, torch.float64)
    shared_noise = 0.1 * (mixing.sum(-1)[..., None, None] * torch.randn(8, 1, 16, 3000))
    tiles = condensed(tiles + shared_noise + 0.1 * torch.randn_like(tiles))

    def leak(stages):
        return (solve_tiles(tiles, stages).weights @ mixing).abs().amin(-1).mean()

    stages = annealing(30)
    assert leak(stages) < leak([stage._replace(fits_noise=False) for stage in stages]) / 3


def smooth_problem(count):
    tiles = mixed_tiles(2, count, 40, torch.float64)[1]
    covariances = torch.einsum("biet,bjet->bijt", tiles, tiles) / 16
    return covariances + 0.03 * torch.eye(count)[..., None], tiles.new_full((2, 1, 40), 1 / 40)


@pytest.mark.parametrize("count", [2, 5])
def test_the_smooth_slopes_are_those_of_the_objective(count):
    weights = torch.eye(count) + 0.1 * torch.randn(2, count, count, dtype=torch.float64)
    step = torch.zeros_like(weights, requires_grad=True)
    point = SmoothLikelihood(*smooth_problem(count))(weights + step @ weights)
    point.objective.sum().backward()
    torch.testing.assert_close(GEOMETRY.gradient(point.derivatives), step.grad)


@pytest.mark.parametrize("count", [2, 4])
def test_the_smooth_minimum_is_differentiable(count):
    covariances, shares = smooth_problem(count)

    def minimum(covariances):
        symmetric = (covariances + covariances.transpose(1, 2)) / 2
        return solve_differentiably(symmetric, shares, 60, 1e-8)[0]

    covariances.requires_grad_()
    assert torch.autograd.gradcheck(minimum, covariances, fast_mode=True, check_forward_ad=True)


def test_the_tiles_sums_give_a_known_leak():
    energy = torch.rand(1, 2, 500, dtype=torch.float64) ** 4 + 1e-3
    leak = torch.tensor([[0, 0.002], [-0.001, 0]], dtype=torch.float64)
    gains = torch.eye(2) + leak
    covariance = torch.einsum("ik,jk,bkt->bijt", gains, gains, energy)
    sums = TileSums.from_covariances(
        covariance, covariance.diagonal(0, 1, 2).mT, lambda x: x.sum(-1)
    )
    found = sums.estimate(noise_gain=0.0).leakage[0].fill_diagonal_(0)
    torch.testing.assert_close(found, leak, atol=5e-5, rtol=0)


@pytest.mark.parametrize(("finest", "expected"), [(0.001, 0.00083), (0.1, 0.0)])
def test_a_scale_that_disagrees_loses_its_weight(finest, expected):
    leakage = torch.tensor([finest, 0.0]).view(2, 1, 1) * (1 - torch.eye(2))
    variance = torch.tensor([2e-6, 5e-6]).view(2, 1, 1).expand(2, 2, 2)
    found = Estimate(leakage, variance).with_bias().mean().leakage[0, 1]
    assert found == pytest.approx(expected, abs=0.05 * finest)


def test_the_scan_of_two_sources_finds_the_solvers_minimum():
    tiles = torch.randn(2, 16, 900) * torch.rand(2, 1, 900) ** 2
    tiles = torch.tensordot(torch.tensor([[2.0, 1.0], [-0.5, 2.0]]), tiles, 1)[None]
    scanned = scan_pair(tiles[0], uniform_tile_weights(tiles)[0], floors=(0.03, 1e-3, 1e-3))
    solved = solve_tiles(tiles, [Stage(1e-3, 50)]).weights[0]
    assert error(solved.inverse(), scanned.inverse()) < 0.003
