import math

import pytest
import torch
from helpers import error, mixed
from hypothesis import given
from hypothesis import strategies as st

from torchfca import FCA, Trainer, factorize
from torchfca._fca.angle_search import scan_rotation
from torchfca._fca.gram_products import Grams
from torchfca._io import demo_data as samples
from torchfca.contrasts import Contrast, Entropy, LogDet, Negentropy, Spectral
from torchfca.contrasts._quartic import free_kurtosis_tensor
from torchfca.errors import InputError

shapes = st.tuples(st.integers(2, 9), st.integers(2, 9))
dtypes = st.sampled_from([torch.float64, torch.complex128])


@given(shapes, dtypes)
def test_values_follow_the_singular_values(shape, dtype):
    x = torch.randn(3, *shape, dtype=dtype)
    x = x / x.abs().square().mean((1, 2), keepdim=True).sqrt()
    values = torch.linalg.svdvals(x).square() / max(shape)
    torch.testing.assert_close(Spectral("sqrt")(x), values.sqrt().mean(1))
    torch.testing.assert_close(LogDet()(x), (values + 0.01).log().mean(1) / 2)
    torch.testing.assert_close(Spectral(LogDet().function)(x), LogDet()(x))
    torch.testing.assert_close(LogDet()(3 * x), LogDet()(x) + math.log(3))


@pytest.mark.parametrize("contrast", [LogDet(), Spectral("log1p")])
def test_gradients(contrast):
    assert torch.autograd.gradcheck(contrast, torch.randn(2, 3, 4).double().requires_grad_())
    for x in (torch.zeros(4, 5), torch.ones(4, 5), torch.eye(4)):
        assert all(part.isfinite().all() for part in contrast.value_and_score(x))


@pytest.mark.parametrize("contrast", [LogDet(), Spectral("tanh"), Entropy()])
@given(shapes, dtypes)
def test_the_products_give_what_the_matrices_do(contrast, shape, dtype):
    white, weights = torch.randn(2, 3, 2, *shape, dtype=dtype), torch.randn(2, 3, 3).double()
    grams = Grams(white, needs_double=True)
    found = contrast.gram_form().evaluate(grams.mixture_grams(weights), grams.columns)
    values = contrast(torch.einsum("pis,ps...->pi...", weights.requires_grad_().to(dtype), white))
    (derivatives,) = torch.autograd.grad(values.mean(-1).sum(), weights)
    torch.testing.assert_close(found.values, values)
    torch.testing.assert_close(
        2 * (weights[:, :, None] @ grams.traces_with(found.scores))[:, :, 0], derivatives
    )
    torch.testing.assert_close(grams.kurtosis(), free_kurtosis_tensor(white))


def test_the_negentropys_own_gradient_is_autograds():
    x = torch.rand(2, 3, 5, 6).double() ** 3
    torch.testing.assert_close(
        Negentropy().value_and_score(x), Contrast.value_and_score(Negentropy(), x)
    )


def flat_and_noise(generator):
    return [samples.haar(200, 120, generator), samples.gaussian(200, 120, generator=generator)]


def spread(generator):
    return samples.free_matrices(3, 140, 200, generator)


def complex_matrices(generator):
    phases = torch.exp(2j * torch.pi * torch.rand(3, 1, 200, generator=generator))
    return torch.fft.fft(spread(generator) * phases, norm="ortho")


@pytest.mark.parametrize("contrast", ["log-det", "spectral", Spectral("square")])
@pytest.mark.parametrize("solver", ["orthogonal", "deflation"])
@pytest.mark.parametrize("make", [spread, flat_and_noise, complex_matrices])
def test_they_unmix(contrast, solver, make, generator):
    sources = torch.stack(list(make(generator)))
    sources = sources / sources.std((1, 2), keepdim=True)
    mixing = samples.random_mixing(len(sources), len(sources), generator)
    result = factorize(
        torch.tensordot(mixing.to(sources.dtype), sources, 1), contrast, solver=solver
    )
    assert error(mixing, result) < 0.05


@pytest.mark.parametrize("contrast", ["log-det", "spectral"])
def test_self_adjoint_matrices(contrast, generator):
    axes, noise = samples.haar(200, 200, generator), samples.gaussian(200, 200, generator=generator)
    mixing, z = mixed([axes * torch.linspace(-1, 1, 200).double() ** 3 @ axes.T, noise + noise.T])
    assert error(mixing, factorize(z, contrast, True)) < 0.05


def test_only_log_det_can_be_solved_unconstrained(generator):
    mixing, z = mixed(spread(generator))
    assert error(mixing, factorize(z, "log-det", solver="unconstrained")) < 0.05
    with pytest.raises(InputError, match="needs the orthogonality"):
        factorize(z, "spectral", solver="unconstrained")


def test_the_entropy_reaches_its_own_minimum_from_the_log_det_start(photos):
    class FromKurtosis(Entropy):
        def __call__(self, x):
            return super().__call__(x)

    z = mixed(photos[:2, :200, :210])[1]
    assert error(factorize(z, FromKurtosis()).mixing, factorize(z, "entropy")) < 1e-4


@pytest.mark.parametrize("orthogonal", [True, False])
def test_in_the_layer(orthogonal, generator):
    mixing, z = mixed(samples.free_matrices(2, 60, 80, generator))
    layer = FCA(2, contrast="log-det", orthogonal=orthogonal)
    Trainer(layer, warm_start=False, progress=False).fit(z[None].float())
    assert error(mixing, layer.mixing) < 0.05


@pytest.mark.parametrize(
    "settings",
    [
        ["contrast=log-det", "contrast_options.ridge=0.03"],
        ["contrast=spectral", "contrast_options.function=log1p"],
    ],
)
def test_in_a_config(settings, cli, tmp_path):
    (tmp_path / "a.yaml").write_text("data: {synthetic: matrices, size: [60, 80]}\nepochs: 5")
    assert (
        float(
            cli("train", tmp_path / "a.yaml", *settings, "--out", tmp_path / "o")
            .split("error ")[1]
            .split(";")[0]
        )
        < 0.05
    )


def test_bad_options():
    for make, message in ((lambda: LogDet(0), "ridge"), (lambda: Spectral("sqr"), "did you mean")):
        with pytest.raises(InputError, match=message):
            make()


@pytest.mark.parametrize("angle", [0.0, 0.3, 0.8, 1.4])
def test_the_scan_of_a_few_rows_finds_the_rotation(angle, generator):
    sources = samples.standardized(list(samples.free_matrices(2, 160, 200, generator)))
    cos, sin = math.cos(angle), math.sin(angle)
    mixing, start = sources.new_tensor([[cos, -sin], [sin, cos]]), torch.eye(2).double()[None]
    grams = Grams(torch.tensordot(mixing, sources, 1)[None, :, None], needs_double=True)
    found = scan_rotation(grams, start, LogDet())
    assert error(mixing, found[0].inverse()) < 0.05
    assert torch.equal(found, start) == (angle == 0)
