"""The layer among other layers, and under PyTorch's tools."""

import copy

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torchfca import FCA
from torchfca._core.devices import resolve_device
from torchfca.errors import InputError
from torchfca.nn import Whitening

each_kind = pytest.mark.parametrize(
    "options", [{}, {"embedding": "differences", "orthogonal": False}], ids=["rotation", "free"]
)


def mean_variance(y):
    return float(y.detach().float().transpose(0, 1).flatten(1).var(1).mean())


@pytest.mark.parametrize("module", [FCA, Whitening])
@pytest.mark.parametrize("is_cast", [True, False])
@pytest.mark.parametrize(("dtype", "scale"), [(torch.bfloat16, 1), (torch.float16, 300)])
def test_eval_agrees_with_training_in_half_precision(module, is_cast, dtype, scale, device):
    layer = module(64).to(device, dtype) if is_cast else module(64, device=device, dtype=dtype)
    mixing = torch.eye(64) + 0.1 * torch.randn(64, 64)
    x = (scale * mixing @ torch.randn(8, 64, 256)).to(device, dtype)
    y = layer(x)
    assert mean_variance(y) == pytest.approx(1, abs=0.02)
    torch.testing.assert_close(layer.eval()(x), y, atol=0.04, rtol=0)


@pytest.mark.parametrize("steps", [5, 30])
@pytest.mark.parametrize("options", [{"contrast": "kurtosis"}, {"hold_statistics": False}, {}])
def test_eval_agrees_with_training_after_a_layer_of_low_rank(options, steps):
    model = nn.Sequential(nn.Conv2d(3, 64, 3), FCA(64, **options))
    optimizer = torch.optim.Adam(model.parameters(), 0.001)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(torch.randn(8, 3, 12, 12)) - 1).abs().mean().backward()
        optimizer.step()
    x = torch.randn(8, 3, 12, 12)
    running, batch = model.eval()(x), model.train()(x)
    if options:
        assert mean_variance(batch) == pytest.approx(27 / 64, abs=0.02)
        assert mean_variance(running) == pytest.approx(27 / 64, rel=0.3)
    else:  # A held whitening fills every output, and its running variances lag as BatchNorm's do.
        assert mean_variance(batch) == pytest.approx(1, abs=0.02)
        assert 1 / 3 < mean_variance(running) < 3


@pytest.mark.parametrize("batches", [1, 30])
@pytest.mark.parametrize("shape", [(2, 64, 2, 3), (32, 64), (100, 64)])
def test_eval_agrees_with_training_on_few_entries(shape, batches):
    layer = FCA(64)
    for _ in range(batches):
        y = layer(torch.randn(shape))
    assert 0.5 < mean_variance(layer.eval()(torch.randn(shape))) / mean_variance(y) < 2


@each_kind
def test_inverse_undoes_the_layer_in_its_gradient_too(options):
    layer = FCA(3, dtype=torch.float64, **options)
    x, probe = torch.randn(2, 4, 3, 5, 6).double()
    y = layer(x.requires_grad_())
    rebuilt = layer.inverse(y)
    (rebuilt * probe).sum().backward()
    torch.testing.assert_close(x.grad, probe)
    layer.inverse(y.detach()).sum().backward()  # the batch's graph is used up by now
    tangent = torch.func.jvp(lambda x: layer.inverse(layer(x)), (x.detach(),), (probe,))[1]
    torch.testing.assert_close(tangent, probe)
    torch.testing.assert_close(layer.inverse(y), x)


def assert_loads_and_runs(layer, options):
    twin, x = FCA(3, 2, **options), torch.randn(4, 3, 5, 6)
    twin.load_state_dict(layer.state_dict())
    torch.testing.assert_close(twin.eval()(x), layer.eval()(x))
    torch.testing.assert_close(layer.rotation @ layer.rotation.T, torch.eye(2))


@each_kind
def test_deferred_initialisation(options):
    with torch.device("meta"):
        layer = FCA(3, 2, **options)
    FCA(3, 2, device="meta", **options).load_state_dict(layer.state_dict())
    layer.to_empty(device="cpu")
    for tensor in layer.state_dict().values():
        tensor.fill_(77)
    layer.reset_parameters()
    assert_loads_and_runs(layer, options)


@each_kind
@pytest.mark.parametrize("include_buffers", [False, True])
def test_accelerates_empty_weights(options, include_buffers):
    accelerate = pytest.importorskip("accelerate")
    with accelerate.init_empty_weights(include_buffers):
        layer = FCA(3, 2, **options)
    assert all(parameter.is_meta for parameter in layer.parameters())
    layer.load_state_dict(FCA(3, 2, **options).state_dict(), assign=True)
    assert_loads_and_runs(layer, options)


def test_device_0_is_the_first_card():
    class Placed(Exception):
        pass

    class Spy(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            if (options or {}).get("device") is not None:
                raise Placed(options["device"])
            return function(*arguments, **(options or {}))

    with pytest.raises(Placed, match=r"^0$"), Spy():
        FCA(2, device=0)


def test_resolve_device(monkeypatch):
    assert resolve_device(torch.device("cpu")) == torch.device("cpu")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert resolve_device(1) == resolve_device(torch.device("cuda", 1)) == torch.device("cuda:1")
    monkeypatch.setenv("LOCAL_RANK", "2")
    with pytest.raises(InputError, match=r"no GPU of its own.*--nproc-per-node"):
        resolve_device("auto")


@each_kind
@pytest.mark.parametrize("training", [True, False])
def test_function_transforms(options, training):
    layer = FCA(3, dtype=torch.float64, **options)
    x, probe = torch.randn(2, 2, 3, 5, 5).double()
    layer(x)
    with torch.no_grad():  # Until its weights move, a layer takes its start from every batch.
        for parameter in layer.parameters():
            parameter += 0.1 * torch.randn_like(parameter)
    layer.train(training)
    state = copy.deepcopy(layer.state_dict())

    def loss(x):
        return layer.loss(layer(x))

    mapped = torch.vmap(layer)(torch.stack([x, probe]))
    slope = torch.func.jvp(loss, (x,), (probe,))[1]
    bend = torch.func.hessian(lambda t: loss(x + t * probe))(x.new_zeros(()))
    torch.testing.assert_close(layer.state_dict(), state)
    torch.testing.assert_close(mapped[1], layer(probe))
    low, middle, high = (loss(x + t * probe) for t in (-1e-4, 0, 1e-4))
    torch.testing.assert_close(slope, (high - low) / 2e-4, atol=1e-5, rtol=1e-4)
    torch.testing.assert_close(bend, (high + low - 2 * middle) / 1e-8, atol=1e-4, rtol=1e-4)


def test_the_frozen_layer_exports_to_onnx(tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    layer, x = FCA(3, 2, embedding="differences", orthogonal=False), torch.randn(4, 3, 9, 9)
    frozen = layer.initialize(x).freeze().eval()
    shapes = [{0: torch.export.Dim.DYNAMIC}]
    torch.onnx.export(frozen, (x,), tmp_path / "fca.onnx", dynamo=True, dynamic_shapes=shapes)
    (y,) = runtime.InferenceSession(tmp_path / "fca.onnx").run(None, {"x": x[:3].numpy()})
    torch.testing.assert_close(torch.from_numpy(y), layer.eval()(x[:3]))


@each_kind
@pytest.mark.parametrize("is_initialized", [False, True])
def test_equal_parameters_mean_an_equal_layer(options, is_initialized):
    first, second = (FCA(5, **options, hold_statistics=False) for _ in range(2))
    if is_initialized:
        for layer in (first, second):
            layer.initialize(torch.randn(4, 5, 12, 12) ** 3)
    nn.utils.vector_to_parameters(
        nn.utils.parameters_to_vector(first.parameters()), second.parameters()
    )
    x = torch.randn(4, 5, 12, 12)
    torch.testing.assert_close(first(x), second(x))


@given(st.integers(1, 9), st.booleans())
def test_any_rotation_can_be_set(size, is_permutation):
    layer = FCA(size, dtype=torch.float64)
    rotation = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64)).Q
    rotation = -torch.eye(size).double()[torch.randperm(size)] if is_permutation else rotation
    layer.rotation = rotation
    torch.testing.assert_close(layer.rotation, rotation)
    assert next(layer.parameters()).abs().max() <= 2 * size


@pytest.mark.parametrize("components", [8, 4])
@pytest.mark.parametrize("bad", [torch.inf, torch.nan, 1e30])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_batch_that_overflows_leaves_no_trace(components, bad, is_first):
    layer, x = FCA(8, components), torch.randn(4, 8, 6, 6)
    if not is_first:
        layer(x)
    state, spoiled = copy.deepcopy(layer.state_dict()), x.clone()
    spoiled[0, 3, 2, 2] = bad
    layer(spoiled)
    torch.testing.assert_close(layer.state_dict(), state)
    assert layer(x).isfinite().all() and layer.eval()(x).isfinite().all()


def test_the_principal_basis_is_the_nearest_to_the_one_before():
    layer, x = Whitening(6, 3, dtype=torch.float64), torch.randn(500, 6).double().cumsum(1)
    layer(x)
    leading = torch.linalg.eigh(x.T.corrcoef()).eigenvectors[:, 3:]
    left, _, right = torch.linalg.svd(leading[:3].T)
    torch.testing.assert_close(layer.basis, leading @ left @ right)
    layer(x * (torch.arange(6) >= 3))  # now the old basis may miss a direction wholly
    torch.testing.assert_close(layer.basis.T @ layer.basis, torch.eye(3).double())
