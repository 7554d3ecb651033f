import copy
import io
import pickle

import pytest
import torch
from helpers import WAITING, Operations, error, mixed
from torch import nn
from torch._subclasses import FakeTensorMode

from torchfca import FCA, factorize, separate
from torchfca import functional as F
from torchfca._core.geometry import perturbed_identity
from torchfca._core.linalg import eigh
from torchfca._io import demo_data as samples
from torchfca.embeddings import STFT
from torchfca.errors import InputError
from torchfca.nn import FreeEntropyLoss, FreeKurtosisLoss, Whitening

each_contrast = pytest.mark.parametrize("contrast", ["kurtosis", "entropy", "log-det"])
each_width = pytest.mark.parametrize("components", [4, 2])


def batch(*shape, **options):
    x = torch.randn(*shape, **options)
    return torch.einsum("ij,bjnm->binm", torch.randn(shape[1], shape[1], **options), x) + 2


def covariance(y):
    return y.transpose(0, 1).flatten(1).cov(correction=0)


@each_width
@pytest.mark.parametrize("module", [FCA, Whitening])
def test_batch_statistics_in_training_and_running_ones_in_eval(module, components, device):
    layer = module(4, components, momentum=0.5, device=device)
    first, second = batch(8, 4, 10, 12, device=device), batch(8, 4, 10, 12, device=device)
    y = layer(first)
    torch.testing.assert_close(
        covariance(y), torch.eye(components, device=device), atol=5e-3, rtol=0
    )
    layer(second)
    statistics = getattr(layer, "whitening", layer)
    torch.testing.assert_close(
        statistics.running_covariance, (covariance(first) + covariance(second)) / 2
    )
    state = copy.deepcopy(layer.eval().state_dict())
    torch.testing.assert_close(layer(first)[:1], layer(first[:1]))
    torch.testing.assert_close(layer.state_dict(), state)


@pytest.mark.parametrize("training", [True, False])
def test_inverse_and_matrices(training):
    layer = FCA(4, 2).double()
    for _ in range(2):
        x = (
            torch.einsum(
                "ij,bjnm->binm", torch.arange(8.0).view(4, 2).sin(), torch.randn(5, 2, 6, 7)
            ).double()
            + 1
        )
        layer(x)
    y = layer.train(training)(x)
    torch.testing.assert_close(layer.inverse(y), x, atol=1e-5, rtol=0)
    torch.testing.assert_close(
        layer.unmixing @ layer.mixing, torch.eye(2).double(), atol=1e-12, rtol=0
    )
    torch.testing.assert_close(y[0] - y[1], torch.tensordot(layer.unmixing, x[0] - x[1], 1))


@each_contrast
@each_width
def test_gradients_pass_through_the_whitening(contrast, components, device):
    layer = FCA(4, components, contrast, eps=1e-12, device=device, dtype=torch.float64)
    x = batch(2, 4, 3, 4, dtype=torch.float64, device=device).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: layer.loss(layer(x)), x)


def test_the_reduced_basis_does_not_flip_between_batches():
    layer, mixing = FCA(4, 2), torch.linalg.qr(torch.randn(4, 2)).Q
    matrices = []
    for _ in range(10):
        layer(torch.einsum("ij,bjnm->binm", mixing, torch.randn(8, 2, 30, 30)))
        matrices.append(layer.unmixing.detach())
    assert torch.stack(matrices).std(0).max() < 0.05


def already_white(x):
    return (
        torch.linalg.qr((x - x.mean((0, 2, 3), keepdim=True)).movedim(1, -1).flatten(0, 2))
        .Q.view(3, 6, 8, 4)
        .movedim(-1, 1)
    )


DEGENERATE = {
    "dead channel": lambda x: x * torch.tensor([1, 0, 1, 1]).view(4, 1, 1),
    "all zero": torch.zeros_like,
    "constant": lambda x: torch.full_like(x, 0.1),
    "duplicates": lambda x: x[:, [0, 0, 1, 1]] * 1e4,
    "low rank": lambda x: x[..., :1] * x[..., :1, :],
    "repeated eigenvalues": lambda x: torch.eye(6, 8) * x[..., :1, :1],
    "already white": already_white,
    "batch of one": lambda x: x[:1],
    "one row": lambda x: x[:, :, :1],
    "one entry": lambda x: x[:1, :, :1, :1],
    "tiny": lambda x: x * 1e-20,
}


@each_contrast
@each_width
@pytest.mark.filterwarnings("ignore:.*cannot tell sources")  # single rows are tested elsewhere
@pytest.mark.filterwarnings("ignore:.*one value in each channel")  # and so are single entries
@pytest.mark.parametrize("make", DEGENERATE.values(), ids=DEGENERATE)
def test_degenerate_batches_stay_finite(make, contrast, components, device):
    x = make(torch.randn(3, 4, 6, 8)).to(device).requires_grad_()
    layer = FCA(4, components, contrast, device=device)
    y = layer(x)
    loss = layer.loss(y) + y.sin().mean() + FreeEntropyLoss()(x) + FreeKurtosisLoss()(x)
    loss.backward()
    for tensor in (
        y,
        loss,
        x.grad,
        *(p.grad for p in layer.parameters()),
        layer.eval()(x),
        layer.mixing,
    ):
        assert tensor.isfinite().all()


def test_losses_are_the_statistics_of_standardised_matrices():
    x = torch.randn(2, 3, 5, 8, dtype=torch.float64) * 7 + 1
    unit = (x - x.mean((2, 3), keepdim=True)) / x.std((2, 3), keepdim=True, correction=0)
    each = FreeKurtosisLoss(reduction="none")(x)
    torch.testing.assert_close(each, -F.free_kurtosis(unit / 8**0.5).abs())
    torch.testing.assert_close(FreeKurtosisLoss(reduction="sum")(x), each.sum())
    torch.testing.assert_close(FreeEntropyLoss(smoothing=0)(x), F.free_entropy(unit).mean())


def test_starting_from_a_result_or_a_batch_keeps_the_optimizer(generator):
    z = mixed(samples.free_matrices(2, 60, 80, generator), channels=3)[1]
    result = factorize(z, n_components=2)
    for start in (result, z[None]):
        layer = FCA(3, 2, "kurtosis").double()
        optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
        assert error(result.mixing, layer.initialize(start).eval().mixing) < 1e-5
        torch.testing.assert_close(
            layer(z[None]).var((0, 2, 3)), torch.ones(2).double(), atol=1e-3, rtol=0
        )
        layer(z[None])[:, 0].pow(3).mean().backward()
        before = layer.rotation.detach().clone()
        optimizer.step()
        assert not torch.equal(layer.rotation, before)


def test_an_unconstrained_result_is_kept_exactly_in_eval(photos):
    result = separate(mixed(photos[:2])[1])
    assert error(result.mixing, FCA(2).initialize(result).eval().mixing) < 1e-5


@each_width
def test_state_dict_deepcopy_and_freezing(components):
    layer, x = FCA(4, components), batch(4, 4, 5, 6)
    layer(x)
    expected = layer.eval()(x)
    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    loaded = FCA(4, components).eval()
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    frozen = pickle.loads(pickle.dumps(layer.freeze()))
    for twin in (loaded, copy.deepcopy(layer), frozen):
        torch.testing.assert_close(twin(x), expected)
        torch.testing.assert_close(twin.inverse(expected), layer.inverse(expected))
    assert not list(frozen.parameters())
    with pytest.raises(InputError, match="upgrade"):
        loaded.load_state_dict(layer.state_dict() | {"whitening.format_version": torch.tensor(3)})


@each_contrast
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_precisions(contrast, dtype, device):
    layer, x = FCA(4, contrast=contrast).to(device), torch.randn(4, 4, 6, 7, device=device)
    expected = layer(x)
    y = layer.to(dtype)(x.to(dtype))
    layer.loss(y).backward()
    assert y.dtype == layer.unmixing.dtype == layer.eval()(x.to(dtype)).dtype == dtype
    torch.testing.assert_close(y.float(), expected, atol=0.06, rtol=0)


@each_contrast
def test_autocast_and_channels_last_change_nothing(contrast, device):
    layer, x = FCA(4, contrast=contrast, device=device), batch(4, 4, 6, 7, device=device)
    expected = layer.loss(layer(x))
    with torch.autocast(device.type, dtype=torch.bfloat16):
        y = layer(x.to(memory_format=torch.channels_last))
        torch.testing.assert_close(layer.loss(y), expected)
    assert y.is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize(("contrast", "components"), [("kurtosis", 4), ("entropy", 2)])
def test_compile_and_export(contrast, components):
    layer, x = FCA(4, components, contrast), batch(4, 4, 6, 7).requires_grad_()
    twin = copy.deepcopy(layer)
    compiled = torch.compile(lambda x: twin.loss(twin(x)), fullgraph=True, backend="aot_eager")
    gradients = [torch.autograd.grad(loss, x)[0] for loss in (compiled(x), layer.loss(layer(x)))]
    torch.testing.assert_close(*gradients)
    torch.testing.assert_close(twin.state_dict(), layer.state_dict())
    exported = torch.export.export(
        layer.eval(), (x.detach(),), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}]
    )
    torch.testing.assert_close(exported.module()(x[:3].detach()), layer(x[:3]))


@each_contrast
@each_width
def test_nothing_leaves_the_device_or_waits_for_it(contrast, components):
    # A meta tensor has no values, so any read by the host raises.
    layer = FCA(4, components, contrast, device="meta")
    x = torch.empty(3, 4, 6, 8, device="meta", requires_grad=True)
    with Operations() as seen:
        y = layer(x)
        (layer.loss(y) + layer.inverse(y).sum()).backward()
    assert seen.devices == {"meta"} and x.grad.shape == x.shape
    needs_eigenvalues = contrast == "entropy" or components < 4
    assert seen.names & WAITING <= ({"_linalg_eigh"} if needs_eigenvalues else set())


def test_the_waits_of_a_checked_solve_can_be_seen():
    matrix = torch.empty(3, 3, device="meta")
    with Operations() as checked:
        torch.linalg.solve(matrix, matrix)
    with Operations() as ours:
        perturbed_identity(3, matrix.device)
    assert checked.names & WAITING and not ours.names & WAITING


@pytest.mark.parametrize("embedding", ["rectangular", "symmetric"])
def test_scattered_embeddings_draw_their_places_once(embedding):
    layer = FCA(2, embedding=embedding, device="meta")
    x = torch.empty(3, 2, 50, device="meta", requires_grad=True)
    with torch.inference_mode():
        layer.embedding(x.detach()[0])
    with Operations() as seen:
        layer.loss(layer(x)).backward()
    assert seen.devices == {"meta"}


def test_eigh_on_cuda_takes_a_large_batch_in_parts_and_in_double_precision(monkeypatch):
    calls, original = [], torch.linalg.eigh
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda x: calls.append((len(x), x.dtype)) or original(x)
    )
    with FakeTensorMode():
        values, vectors = eigh(torch.empty(2, 20_000, 2, 2, device="cuda"))
    assert all(count <= 32_000 and dtype == torch.float64 for count, dtype in calls) and calls
    assert values.shape == (2, 20_000, 2) and vectors.dtype == torch.float32


def test_eigenvalues_on_cuda_are_found_in_double_precision(monkeypatch):
    precisions, eigvalsh = [], torch.linalg.eigvalsh
    monkeypatch.setattr(
        torch.linalg, "eigvalsh", lambda x: precisions.append(x.dtype) or eigvalsh(x)
    )
    with FakeTensorMode():
        loss = FreeEntropyLoss().contrast(torch.empty(3, 1, 8, device="cuda"))
    assert precisions == [torch.float64] and loss.is_cuda and loss.dtype == torch.float32


def test_waveforms_to_stft_to_fca(voices):
    model = nn.Sequential(STFT(), FCA(2))
    waves = voices.float()[None].requires_grad_()
    y = model(waves)
    model[1].loss(y).backward()
    assert y.is_complex() and y.shape[:3] == (1, 2, 129) and waves.grad.abs().max() > 0
    compiled = torch.compile(model[0], fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(waves), model[0](waves))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FCA(2, 3), "from 1 to 2"),
        (lambda: FCA(2)(torch.randn(2, 5, 5)), "batch axis"),
        (lambda: FCA(2)(torch.ones(1, 2, 5, 5).byte()), "floating-point"),
        (lambda: FCA(2, self_adjoint=True)(torch.randn(1, 2, 5, 6)), "square"),
        (lambda: FCA(3).initialize(factorize(torch.randn(2, 9, 9))), r"needs \(3, 3\)"),
        (lambda: FreeKurtosisLoss(reduction="avg"), "reduction"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
