"""The scale, the order and the signs of the layers' outputs."""

import itertools
import math

import pytest
import torch
from helpers import BLEND, WAITING, Operations, bursts, mixed
from hypothesis import given
from hypothesis import strategies as st

from torchfca import FCA, Trainer, separate
from torchfca.errors import FCAWarning, InputError
from torchfca.nn import InstanceFCA
from torchfca.nn._fitting import orient
from torchfca.nn._scale import match_columns

FORMS = [
    {},
    {"embedding": "differences", "orthogonal": False},
    {"embedding": "patches", "contrast": "log-det", "orthogonal": False},
]
THREE = torch.tensor([[0.6, 0.3, 0.1], [0.2, 0.7, 0.1], [0.3, 0.2, 0.5]], dtype=torch.float64)


@pytest.fixture(scope="module")
def pictures(photos):
    """(1, 3, 144, 192), with means well above 0."""
    return photos[None, :3, ::2, ::2] + 3


def blend(mixing, sources):
    return torch.einsum("ps,bs...->bp...", mixing, sources)


def fitted_outputs(kind, scale, x):
    if kind == "instance":
        found = InstanceFCA(x.shape[1], scale=scale).unmix(x)
        return found.sources, found.mixing[0]
    layer = FCA(x.shape[1], embedding="differences", orthogonal=False, scale=scale, dtype=x.dtype)
    layer.initialize(separate(x[0]) if kind == "result" else x)
    return layer.eval()(x), layer.mixing


@pytest.mark.parametrize("kind", ["batch", "result", "instance"])
@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_blend_gives_the_very_pictures(kind, order, pictures):
    sources = pictures[:, order]
    outputs, mixing = fitted_outputs(kind, "blend", blend(THREE, sources))
    torch.testing.assert_close(mixing, THREE, atol=0.01, rtol=0)
    assert (outputs - sources).square().mean().sqrt() < 0.02 * sources.std()


@pytest.mark.parametrize("kind", ["batch", "result", "instance"])
def test_sum_keeps_units_and_means(kind, pictures):
    mixing = THREE * torch.tensor([[1, -1, 1], [1, 1, 1], [-1, 1, 1]])
    sums = mixing.abs().sum(0)
    outputs, found = fitted_outputs(kind, "sum", blend(mixing, pictures))
    torch.testing.assert_close(found, mixing / sums, atol=0.01, rtol=0)
    torch.testing.assert_close(
        outputs.mean((2, 3)), pictures.mean((2, 3)) * sums, atol=0, rtol=0.03
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("components", [2, 3])
@pytest.mark.parametrize("scale", ["sum", "blend"])
def test_everything_follows_the_scale(scale, components, form):
    x = blend(THREE[:, :components], bursts(1, components, 32, 32)) + torch.rand(3, 1, 1).double()
    layer, plain = (FCA(3, components, scale=each, **form).double() for each in (scale, "variance"))
    for mode in (True, False):
        y = layer.train(mode)(x)
        torch.testing.assert_close(y, blend(layer.unmixing, x))
        torch.testing.assert_close(layer.inverse(y), x)
    frozen = layer.freeze()
    torch.testing.assert_close(frozen(x), y)
    torch.testing.assert_close(frozen.inverse(y), x)

    plain.eval().load_state_dict(layer.state_dict())
    gains = layer.unmixing @ plain.mixing
    torch.testing.assert_close(gains, gains.diagonal().diag())
    torch.testing.assert_close(layer.loss(y), plain.loss(plain(x)), atol=1e-4, rtol=0)


def test_a_frozen_layer_keeps_its_scale_in_onnx(pictures, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    x = blend(THREE, pictures).float()
    layer = FCA.for_images(3, scale="blend").initialize(x).eval()
    torch.onnx.export(layer.freeze().eval(), (x,), tmp_path / "layer.onnx", dynamo=True)
    session = runtime.InferenceSession(tmp_path / "layer.onnx")
    (y,) = session.run(None, {session.get_inputs()[0].name: x.numpy()})
    torch.testing.assert_close(torch.from_numpy(y), layer(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize("degrees", [30, 45, 100])
def test_a_rotation_is_no_blend(degrees, pictures):
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    x = blend(torch.tensor([[cos, sin], [-sin, cos]]), pictures[:, :2].float())
    for fit in (lambda layer: layer.initialize(x), lambda layer: Trainer(layer).fit(x)):
        layer = FCA.for_images(2, scale="blend")
        with pytest.warns(FCAWarning, match="no weighted mean.*scale='sum'"):
            fit(layer)
        assert layer.eval()(x).abs().max() < 10 * x.abs().max()
    assert InstanceFCA(2, scale="blend")(x).abs().max() < 10 * x.abs().max()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("fit", ["initialize", "warm", "cold"])
def test_no_output_is_a_negative(fit, form, pictures):
    x = blend(BLEND, pictures[:, :2, :64, :64]).float()
    for seed in range(4):
        torch.manual_seed(seed)
        layer = FCA(2, **form)
        if fit == "initialize":
            layer.initialize(x)
        else:
            Trainer(layer, warm_start=fit == "warm", max_epochs=5, tol=0).fit(x)
        mixing = layer.mixing / layer.whitening.running_covariance.diagonal().sqrt()[:, None]
        assert (mixing.amax(0) > -mixing.amin(0)).all()


@pytest.mark.parametrize("scale", ["variance", "sum"])
@pytest.mark.parametrize("has_own_signs", [False, True])
def test_a_second_fit_keeps_the_order_and_the_signs(has_own_signs, scale, pictures):
    """In the new data the other source is the more structured, and the mixing has drifted."""
    first, layer = FCA.for_images(2, scale=scale), FCA.for_images(2, scale=scale)
    Trainer(first).fit(blend(BLEND, pictures[:, :2]).float())
    if has_own_signs:  # Training in a loop of one's own can leave any order and signs.
        orient(first, like=-first.unmixing.flip(0))
    layer.load_state_dict(first.state_dict())
    drifted = BLEND + torch.tensor([[-0.08, 0.08], [0.05, -0.05]])
    Trainer(layer).fit(blend(drifted, pictures[:, [1, 0]]).float())
    before, after = (
        torch.nn.functional.normalize(each.unmixing @ mixing.float())
        for each, mixing in ((first, BLEND), (layer, drifted))
    )
    torch.testing.assert_close(after, before, atol=0.03, rtol=0)


def test_a_second_fit_of_a_rotation_keeps_them_too(voices):
    (mixing, z), layer = mixed(voices), FCA(2, embedding="stft")
    Trainer(layer).fit(z)
    orient(layer, like=-layer.unmixing.flip(0))
    before = layer.unmixing @ mixing.float()
    Trainer(layer).fit(mixed(voices.flip(0))[1])
    torch.testing.assert_close(layer.unmixing @ mixing.float(), before, atol=0.15, rtol=0)


def test_signs_outlast_weight_decay(pictures):
    x = blend(BLEND, pictures[:, :2]).float()
    layer = FCA.for_images(2).initialize(x).eval()
    orient(layer, like=-layer.unmixing)
    expected = layer(x)
    layer.parametrizations.rotation.original.data.diagonal().mul_(-0.01)
    torch.testing.assert_close(layer(x), expected)


@given(st.integers(1, 5), st.integers(0, 999))
def test_matching_ignores_the_scales_of_rows_and_columns(count, seed):
    generator = torch.Generator().manual_seed(seed)
    weights = torch.eye(count) + 0.5 * torch.rand(count, count, generator=generator)
    rows, columns = 10 ** (4 * torch.rand(2, count, generator=generator))
    matrix = (rows[:, None] * weights * columns)[:, torch.randperm(count, generator=generator)]
    best = max(
        itertools.permutations(range(count)),
        key=lambda order: matrix[:, order].diagonal().log().sum(),
    )
    assert tuple(match_columns(matrix).tolist()) == best


@pytest.mark.parametrize("scale", ["sum", "blend"])
def test_each_sample_is_rescaled_without_waiting(scale):
    x, mask = bursts(3, 3, 16, 16), torch.rand(3, 16, 16) < 0.9
    x[1, 2], x[2] = x[1, 0], 1  # One sample lacks a source, and one is blank.
    with Operations() as seen:
        found = InstanceFCA(3, scale=scale).unmix(x.requires_grad_(), mask=mask)
        found.sources.square().sum().backward()
    assert not seen.names & WAITING and x.grad.isfinite().all()
    rebuilt = (found.mixing @ found.sources.flatten(2) + found.mean[..., None]).view_as(x)
    torch.testing.assert_close(rebuilt * mask[:, None], x * mask[:, None], atol=1e-4, rtol=0)


@pytest.mark.parametrize("build", [FCA, InstanceFCA])
def test_an_unknown_scale(build):
    with pytest.raises(InputError, match="did you mean 'blend'"):
        build(2, scale="blended")
