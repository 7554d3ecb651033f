import numpy as np
import pytest
import torch
from helpers import error, mixed
from hypothesis import given
from hypothesis import strategies as st

from torchfca import contrasts, embeddings, factorize, patch_bases
from torchfca import functional as F
from torchfca._io import demo_data as samples
from torchfca.errors import ConvergenceWarning, InputError, RankWarning

each_free_contrast = pytest.mark.parametrize("contrast", ["kurtosis", "entropy"])


@pytest.fixture(scope="module")
def problem():
    return mixed(samples.free_matrices(3, 100, 140, torch.Generator().manual_seed(0)))


@each_free_contrast
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("tall", [False, True])
def test_rectangular(problem, contrast, dtype, tall, device):
    mixing, z = problem
    z = (z.mT if tall else z).to(device, dtype) + 3
    before, state = z.clone(), torch.get_rng_state()
    result = factorize(z, contrast)
    assert error(mixing, result) < 0.05 and result.converged is True
    assert torch.equal(z, before) and torch.equal(state, torch.get_rng_state())
    for tensor in (result.sources, result.mixing, result.unmixing):
        assert (tensor.dtype, tensor.device) == (z.dtype, z.device)
    torch.testing.assert_close(torch.tensordot(result.mixing, result.sources, 1), z)
    torch.testing.assert_close(torch.tensordot(result.unmixing, z, 1), result.sources)
    covariance = result.sources.flatten(1).cov(correction=0) * 140
    torch.testing.assert_close(covariance, torch.eye(3).to(z), atol=1e-4, rtol=0)


@each_free_contrast
def test_self_adjoint(contrast, generator, device):
    mixing = samples.random_mixing(2, 2, generator)
    sources = samples.wigner_and_wishart(300, generator) + 2 * torch.eye(300)
    assert (
        error(mixing, factorize(torch.tensordot(mixing, sources, 1).to(device), contrast, True))
        < 0.05
    )


@pytest.mark.parametrize("contrast", ["kurtosis", "ica-kurtosis"])
@pytest.mark.parametrize("seed", range(4))
def test_a_plane_is_solved_globally(contrast, seed):
    torch.manual_seed(seed)
    z = torch.randn(2, 100, 103, dtype=torch.float64) ** (1 + seed % 2 * 2)
    white = factorize(z, contrast).sources * 103**0.5
    white = white - white.mean((1, 2), keepdim=True)
    objective = contrasts.resolve(contrast)
    angles = torch.linspace(0, torch.pi / 2, 60, dtype=torch.float64)[:, None, None]
    c, s = angles.cos(), angles.sin()
    totals = objective(c * white[0] + s * white[1]) + objective(c * white[1] - s * white[0])
    assert totals[0] <= totals.min() + 1e-12


def test_sources_are_sorted_and_positive_weights_keep_polarity(photos):
    sources = torch.stack([torch.randn_like(photos[0]), photos[1]])
    result = factorize(torch.tensordot(torch.tensor([[1.0, 0.5], [0.3, 1.0]]).double(), sources, 1))
    assert (result.mixing > 0).all()
    assert torch.stack([result.sources[0], photos[1]]).flatten(1).corrcoef()[0, 1] > 0.99


@each_free_contrast
def test_a_batch_equals_a_loop(contrast, generator):
    z = torch.stack(
        [mixed(samples.free_matrices(3, 30, 40, generator), seed=n)[1] for n in range(4)]
    )
    together = factorize(z.unflatten(0, (2, 2)), contrast)
    assert together.converged.shape == (2, 2) and together.converged.all()
    alone = torch.stack([factorize(each, contrast).mixing for each in z])
    torch.testing.assert_close(together.mixing.flatten(0, 1), alone, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(together.rebuild(), z.unflatten(0, (2, 2)))


@pytest.mark.parametrize(
    ("count", "contrast", "most"),
    [(8, "entropy", 0.1), (8, "kurtosis", 0.2), (16, "kurtosis", 0.4)],
)
def test_many_sources(count, contrast, most, generator):
    mixing, z = mixed(samples.free_matrices(count, 120, 150, generator))
    assert error(mixing, factorize(z, contrast)) < most


@given(st.lists(st.integers(-9, 9), min_size=3, max_size=3))
def test_units_of_channels_do_not_matter(problem, exponents):
    units = 10.0 ** torch.tensor(exponents, dtype=torch.float64)
    scaled = factorize(problem[1] * units[:, None, None])
    torch.testing.assert_close(scaled.sources, factorize(problem[1]).sources, atol=1e-5, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_more_channels_than_sources(dtype, generator):
    mixing, z = mixed(samples.free_matrices(2, 80, 100, generator), channels=5)
    z = z.to(dtype) + 10
    assert error(mixing, factorize(z, n_components=2)) < 0.05
    with pytest.warns(RankWarning, match="rank 2"):
        assert factorize(z).sources.shape == (2, 80, 100)


def test_duplicate_channels_give_one_source():
    with pytest.warns(RankWarning, match="rank 1"):
        assert factorize(torch.randn(1, 9, 9).repeat(2, 1, 1), "entropy").mixing.shape == (2, 1)


def test_numpy_and_integer_input(problem):
    mixing, z = problem
    pixels = (z.numpy() * 30 + 128).round().astype(np.uint8)[:, ::-1]
    pixels.flags.writeable = False
    for data in (pixels, list(pixels), pixels.astype(">u2")):
        assert error(mixing, factorize(data)) < 0.05


def test_callers_modes_change_nothing(problem):
    z = problem[1].float()
    with torch.inference_mode(), torch.autocast("cpu"):
        inside = factorize(z.clone(), "entropy")
    torch.testing.assert_close(inside.mixing, factorize(z.requires_grad_(), "entropy").mixing)


def test_running_out_of_iterations_warns(problem):
    with pytest.warns(ConvergenceWarning):
        assert factorize(problem[1], "entropy", max_iter=1).converged is False


@each_free_contrast
@pytest.mark.parametrize(("length", "most"), [(24_000, 0.05), (400, 0.1)])
def test_stft(contrast, length, most, device):
    waves = [samples.waveform("cosine", length / period, length) for period in (7.3, 17.9)]
    mixing, z = mixed([waves[0], waves[1] + torch.randn(length)])
    result = factorize(z.to(device) + 5, contrast, embedding="stft")
    assert result.sources.shape == z.shape and error(mixing, result) < most


def test_deflation_finds_the_largest_component_first(problem):
    mixing, z = problem
    result = factorize(z, solver="deflation")
    assert error(mixing, result) < 0.08
    white = result.sources - result.sources.mean((1, 2), keepdim=True)
    for k in range(2):
        nudges = torch.randn(200, 3 - k).double() * torch.logspace(-3, 1, 200)[:, None]
        weights = torch.nn.functional.normalize(nudges + torch.eye(3 - k)[0])
        others = F.free_kurtosis(torch.tensordot(weights, white[k:], 1)).abs()
        assert F.free_kurtosis(white[k]).abs() >= others.max() - 1e-8


def test_only_the_sixth_cumulant_separates_sources_of_zero_kurtosis(generator):
    # Eigenvalues 0 and ±√2, half of them 0, have m₂ = 1 and m₄ = 2, so κ₄ = 0 but κ₆ = −1.
    values = torch.tensor([0, 0, 2**0.5, -(2**0.5)], dtype=torch.float64).repeat(75)
    sixth, fourth = [], []
    for _ in range(3):
        turns = [samples.haar(300, 300, generator) for _ in range(2)]
        sources = torch.stack([turn * values @ turn.T for turn in turns])
        assert F.free_kurtosis(sources, True).abs().max() < 1e-9
        z = torch.tensordot(samples.ROTATION, sources, 1)
        sixth.append(error(samples.ROTATION, factorize(z, contrasts.Cumulant(6), True)))
        fourth.append(error(samples.ROTATION, factorize(z, "kurtosis", True)))
    assert max(sixth) < 0.05 and max(fourth) > 0.3


@pytest.mark.parametrize("contrast", ["ica-kurtosis", "ica-negentropy"])
def test_ica_baselines_separate_independent_entries(contrast):
    mixing, z = mixed([torch.rand(150, 150), torch.empty(150, 150).exponential_()])
    assert error(mixing, factorize(z, contrast)) < 0.05


def test_dropping_the_constraint_separates_correlated_photos(photos):
    mixing, z = mixed(photos[:2])
    assert error(mixing, factorize(z, "entropy")) > 0.04
    assert error(mixing, factorize(z, "entropy", solver="unconstrained")) < 0.02
    for embedding in ("differences", "dct"):
        assert error(mixing, factorize(z, "tiles", embedding=embedding)) < 0.005


def test_fitting_on_a_region_applies_to_the_whole(problem):
    mixing, z = problem
    spoiled = torch.cat([z, 9 * torch.randn(3, 100, 50)], 2)
    result = factorize(spoiled, region=np.s_[:, :140])
    assert result.sources.shape == spoiled.shape
    torch.testing.assert_close(result.mixing, factorize(z).mixing)
    assert error(mixing, factorize(spoiled)) > 0.1


def test_a_users_own_contrast_and_embedding(problem):
    class NuclearNorm(contrasts.Contrast, name="test-nuclear"):
        def __call__(self, x):
            return torch.linalg.svdvals(x).mean(-1)

    mixing, z = problem
    result = factorize(
        z.flatten(1), "test-nuclear", embedding=lambda x: x.unflatten(-1, (100, 140))
    )
    assert error(mixing, result) < 0.05 and result.method == "test-nuclear"


@pytest.mark.parametrize(
    "embedding", ["rectangular", "symmetric", embeddings.Symmetric(300, seed=3)]
)
@pytest.mark.parametrize("flat", [False, True])
def test_scattering_embeddings(embedding, flat):
    wave = samples.waveform("cosine", 3.3, 40_000)
    mixing, z = mixed([wave, torch.randn(40_000)])
    assert error(mixing, factorize(z if flat else z.view(2, 100, 400), embedding=embedding)) < 0.05


def test_patch_bases_are_an_orthogonal_basis_of_rank_one_patterns(photos):
    result = patch_bases(photos[0], size=4, n_patches=20_000)
    bases = result.sources
    assert bases.shape == (15, 4, 4) and len(result.mixing) > 15_000
    torch.testing.assert_close(bases.flatten(1) @ bases.flatten(1).T, 4 * torch.eye(15).double())
    assert (torch.linalg.svdvals(bases)[:, 0].square() / 4).mean() > 0.9


def spoiled(index, value):
    z = torch.randn(2, 6, 7)
    z[index] = value
    return z


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (spoiled((1, 2, 3), torch.nan), {}, r"NaN at index \(1, 2, 3\)"),
        (spoiled((0, 0, 0), torch.inf), {}, "infinity"),
        (spoiled(1, 0.1), {}, "channel 1 is constant"),
        (spoiled(1, 0.1).flatten(1), {"embedding": "stft"}, "channel 1 is constant"),
        (torch.randn(2, 50), {}, "embedding='stft'"),
        (torch.randn(50, 2), {"embedding": "stft"}, "transpose"),
        (torch.randn(1, 5, 5), {}, "at least 2"),
        (torch.randn(2, 0, 5), {}, "empty"),
        (torch.randn(2, 5, 5).double() * 1e200, {}, "too large"),
        (torch.randn(2, 5, 5), {"self_adjoint": True}, "not self-adjoint"),
        (torch.randn(2, 5, 6), {"self_adjoint": True}, "square"),
        ([torch.randn(5, 5), torch.randn(5, 6)], {}, "unequal sizes"),
        ("a.png", {}, "array of numbers"),
        (torch.randn(2, 5, 5), {"contrast": "kurtosys"}, "did you mean 'kurtosis'"),
        (torch.randn(2, 5, 5), {"n_components": 3}, "from 1 to 2"),
        (torch.randn(2, 5, 5), {"solver": "unconstrained"}, "orthogonality"),
        (torch.randn(2, 5, 5), {"embedding": torch.flatten}, "one matrix for each channel"),
        (torch.randn(2, 5, 5), {"region": np.s_[9:, :]}, "outside"),
        (
            torch.stack([torch.randn(2, 5, 5), torch.randn(1, 5, 5).repeat(2, 1, 1)]),
            {},
            "problem 1",
        ),
    ],
)
def test_bad_input(z, options, message):
    with pytest.raises(InputError, match=message):
        factorize(z, **options)


@pytest.mark.parametrize(
    "name", ["kurtosis", "ica-kurtosis", "ica-negentropy", "entropy", "log-det"]
)
def test_a_subclass_is_solved_with_its_own_value(name, generator):
    class Squares:
        def __call__(self, x):
            return -x[..., :10, :].square().mean((-2, -1)).square()

    class Custom(Squares, type(contrasts.resolve(name))):
        pass

    sources = torch.randn(2, 60, 80, generator=generator, dtype=torch.float64)
    sources[0, :10] *= 6
    z = mixed(sources)[1]
    plain = type("Plain", (Squares, contrasts.Contrast), {})
    assert error(factorize(z, plain()).mixing, factorize(z, Custom(), tol=1e-7)) < 1e-3
