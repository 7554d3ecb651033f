"""The fast code for patch matrices against the plain formulas, and subclasses against parents."""

from functools import partial

import pytest
import torch
from helpers import BLEND, bursts, error

from torchfca import FCA, contrasts, factorize, freeness, functional
from torchfca._core.layouts import Stack
from torchfca._fca.descent import _from_grams
from torchfca._fca.gram_products import Grams
from torchfca._fca.whitening import center
from torchfca.contrasts._base import for_layout
from torchfca.embeddings import Differences, Patches
from torchfca.errors import InputError
from torchfca.nn import InstanceFCA

PLAIN = {
    "entropy": functional.stack_entropy,
    "log-det": functional.stack_log_det,
    "spectral": functional.stack_spectral,
    "kurtosis": functional.stack_kurtosis,
    "cumulant": functional.stack_cumulant,
}


@pytest.fixture(scope="module")
def mixtures(photos):
    z = torch.tensordot(BLEND, photos[:2, 100:150, 150:212], 1)
    return z + 0.01 * torch.randn(z.shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", PLAIN)
def test_the_layers_loss_is_the_plain_formula(name, mixtures):
    y = mixtures[None].clone().requires_grad_()
    found = FCA(2, contrast=name, embedding="patches").loss(y)
    expected = PLAIN[name](Patches()(y)).mean()
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(*(torch.autograd.grad(value, y) for value in (found, expected)))


@pytest.mark.parametrize("name", ["entropy", "log-det", "spectral"])
def test_the_fast_path_of_factorize_is_the_plain_formula(name, mixtures):
    white, weights = center(Patches()(mixtures), False), torch.randn(2, 2).double()
    form = for_layout(contrasts.resolve(name), Stack()).gram_form()
    values, gradient, *_ = _from_grams(form, Grams(white[None], True), weights[None], None)
    step = torch.zeros_like(weights, requires_grad=True)
    expected = PLAIN[name](torch.tensordot(weights + step @ weights, white, 1))
    torch.testing.assert_close(values[0], expected)
    torch.testing.assert_close(gradient[0], torch.autograd.grad(expected.sum(), step)[0])


def test_the_layer_subtracts_the_plain_noise_term(mixtures):
    with_term, without = (
        FCA.for_images(2, noise_weight=k).loss(mixtures[None]) for k in (2, 1e-99)
    )
    stacks = Patches(downsample=3)(mixtures)
    stacks = stacks / stacks.square().mean((1, 2, 3), keepdim=True).sqrt()
    torch.testing.assert_close(2 * (without - with_term), functional.stack_noise_term(stacks))


def test_the_constants_are_arguments():
    x = center(torch.randn(3, 4, 8, 36).double(), False)
    exact = functional.stack_entropy(x, smoothing=0, ridge=0, floor=0)
    torch.testing.assert_close(exact, functional.free_entropy(x).mean(-1))
    eigenvalues = torch.linalg.svdvals(x).square() / 36
    raised = eigenvalues + 0.5 * eigenvalues.mean(-1, keepdim=True) + 2
    found = functional.stack_log_det(x, ridge=0.5, floor=2)
    torch.testing.assert_close(found, raised.log().mean((1, 2)) / 2)
    with pytest.raises(InputError, match="K, N, M"):
        functional.stack_entropy(x[0, 0])


@pytest.mark.parametrize("name", ["entropy", "log-det", "spectral", "cumulant"])
def test_the_built_in_contrasts_keep_their_start(name):
    assert isinstance(contrasts.resolve(name).starter(), contrasts.Kurtosis)


def empty_subclass(parent):
    return type("Child", (parent,), {})


@pytest.mark.parametrize("contrast", [contrasts.Entropy, contrasts.Kurtosis, contrasts.LogDet])
def test_empty_subclasses_behave_as_their_parents_in_factorize(contrast, mixtures):
    parent = factorize(mixtures, contrast(), embedding=Patches(max_blocks=30))
    child = factorize(
        mixtures, empty_subclass(contrast)(), embedding=empty_subclass(Patches)(max_blocks=30)
    )
    assert torch.equal(parent.mixing, child.mixing)


def test_empty_subclasses_behave_as_their_parents_in_the_layers():
    x = bursts(2, 2, 32, 32)

    def outputs(kind):
        layer = FCA(2, None, kind(contrasts.Tiles)(), embedding="differences", orthogonal=False)
        y = layer.double().initialize(x)(x)
        return y, layer.loss(y), InstanceFCA(2, embedding=kind(Differences)())(x)

    torch.testing.assert_close(outputs(empty_subclass), outputs(lambda parent: parent))


@pytest.mark.parametrize("parent", [contrasts.Entropy, contrasts.LogDet, contrasts.Tiles])
def test_a_new_formula_inherits_no_shortcut(parent, mixtures):
    child = type("Child", (parent,), {"__call__": lambda self, x: x.abs().mean((-2, -1)).log()})
    for shortcut in ("value_and_score", "curvature", "starter", "quartic", "gram_form"):
        assert getattr(child, shortcut) is getattr(contrasts.Contrast, shortcut)
    fit = partial(factorize, mixtures, embedding="differences", solver="unconstrained")
    if parent is not contrasts.Entropy:  # Its log-determinant has another weight.
        layer = FCA(2, None, child(), embedding="differences", orthogonal=False).double()
        assert error(fit(child()).mixing, layer.initialize(mixtures[None]).mixing) < 0.01


@pytest.mark.parametrize("solver", ["orthogonal", "unconstrained"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_unsmoothed_entropy_on_a_flat_corner_names_the_remedy(dtype, solver, photos):
    """Only the descent reaches the flat corner's −∞, if that lies in one source alone."""
    for flat in ([0], [1], [0, 1]):
        sources = photos[:2, 100:220, 100:220].clone()
        sources[flat, :40, :40] = 0
        z = torch.tensordot(BLEND, sources, 1).to(dtype)
        try:
            result = factorize(z, contrasts.Entropy(0), embedding="patches", solver=solver)
        except InputError as refusal:
            assert "give it some smoothing" in str(refusal)
        else:
            assert len(flat) == 1 and result.mixing.isfinite().all()


def test_freeness_takes_a_batch():
    a, b = torch.randn(2, 3, 2, 20, 30)
    one_by_one = [freeness(x, y) for x, y in zip(a.flatten(0, 1), b.flatten(0, 1), strict=True)]
    torch.testing.assert_close(freeness(a, b), torch.stack(one_by_one).view(3, 2))
