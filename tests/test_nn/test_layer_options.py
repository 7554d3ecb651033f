"""The layer with an embedding, without the constraint, and on every shape."""

import copy

import pytest
import torch
from helpers import Operations, error, mixed
from torch.utils.data import DataLoader

from torchfca import FCA, Trainer, factorize, separate
from torchfca._io import demo_data as samples
from torchfca.embeddings import Differences
from torchfca.errors import FCAWarning, IdentifiabilityWarning, InputError
from torchfca.nn import FreeKurtosisLoss

KINDS = {"photos": "differences", "voices": "stft"}


def free_layer(channels=2, embedding="differences", **options):
    return FCA(channels, embedding=embedding, orthogonal=False, **options)


def noisy_mixtures(sources):
    mixing, z = mixed(sources)
    return mixing, (z + 0.02 * torch.randn_like(z) + 3).float()


@pytest.mark.parametrize("warm_start", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_the_trained_layer_unmixes_noisy_mixtures(kind, warm_start, request, device):
    mixing, z = noisy_mixtures(request.getfixturevalue(kind)[:2])
    layer = free_layer(2, KINDS[kind], device=device)
    Trainer(layer, warm_start=warm_start).fit(z)
    assert error(mixing, layer.mixing) < {"photos": 0.01, "voices": 0.005}[kind]
    x = z[None].to(device)
    torch.testing.assert_close(layer.inverse(layer(x)), x, atol=1e-4, rtol=0)
    torch.testing.assert_close(layer.freeze()(x), layer(x))


def test_small_batches_lose_no_accuracy(photos):
    mixing, z = noisy_mixtures(photos[:2])
    patches = z.unfold(1, 96, 96).unfold(2, 96, 96).flatten(1, 2).transpose(0, 1)
    whole, in_parts = free_layer(), free_layer()
    Trainer(whole).fit(patches)
    Trainer(in_parts).fit(DataLoader(patches, 3, shuffle=True))
    assert error(mixing, in_parts.mixing) < 1.5 * error(mixing, whole.mixing) < 0.015


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("channels", [2, 3])
def test_a_start_from_separate_survives_training(kind, channels, request):
    z = mixed(request.getfixturevalue(kind)[:2], channels)[1].float() + 3
    result = separate(z, 2)
    layer = free_layer(channels, KINDS[kind], n_components=2).initialize(result)
    y = layer(z[None])
    assert error(result.mixing, layer.mixing) < 1e-4 and (layer.mixing * result.mixing > 0).all()
    layer.loss(y).backward()
    torch.optim.SGD(layer.parameters(), 1e-3).step()
    assert error(result.mixing, layer.mixing) < 0.005


@pytest.mark.parametrize("orthogonal", [True, False])
def test_the_embedding_serves_the_statistics(orthogonal, photos):
    x = mixed(photos[:3])[1][None] + 5
    y = FCA(3, embedding="differences", orthogonal=orthogonal).double()(x)
    assert y.shape == x.shape and y.mean((0, 2, 3)).abs().max() < 1e-9
    edges = Differences()(y)[0].flatten(1)
    torch.testing.assert_close(
        edges @ edges.T / len(edges.T), torch.eye(3).double(), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("contrast", ["tiles", "entropy"])
def test_the_volume_term_is_the_log_determinant(contrast):
    """Two copies of the most structured source would lower any contrast."""
    layer, y = free_layer(contrast=contrast), torch.randn(2, 2, 20, 20).double() ** 3
    copies = torch.stack([y[:, 0], y[:, 0] + 1e-2 * y[:, 1]], 1)
    assert float(layer.loss(copies) - layer.loss(y)) > 0.5
    scaled = y * torch.tensor([5.0, 0.1]).view(2, 1, 1)
    torch.testing.assert_close(layer.loss(scaled), layer.loss(y))


@pytest.mark.parametrize(
    ("shape", "embedding"),
    [
        ((2, 3, 9, 9), "differences"),
        ((2, 3, 200), "stft"),
        ((30, 3), None),
        ((2, 3, 2, 5, 6), None),
    ],
)
def test_gradients_compiling_and_placement(shape, embedding):
    layer = free_layer(3, embedding, dtype=torch.float64)
    torch.nn.init.normal_(layer.shear, std=0.3)
    x = (torch.randn(shape).double() ** 3).requires_grad_()

    def loss(x):
        return layer.loss(layer(x))

    assert torch.autograd.gradcheck(loss, x, fast_mode=True, check_forward_ad=True)
    if embedding == "differences":
        compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
        torch.testing.assert_close(*(torch.autograd.grad(f(x), x) for f in (loss, compiled)))
    layer, x = layer.to("meta"), x.detach().to("meta").requires_grad_()
    with Operations() as seen:
        loss(x).backward()
    assert seen.devices == {"meta"}


@pytest.mark.parametrize("contrast", ["tiles", "entropy"])
@pytest.mark.parametrize(
    "spoil", [torch.zeros_like, lambda x: x[:, [0, 0, 1]], lambda x: x * (x[:, :1] > 2)]
)
def test_degenerate_batches_stay_finite(spoil, contrast):
    layer, x = free_layer(3, contrast=contrast), spoil(torch.randn(2, 3, 9, 9)).requires_grad_()
    loss = layer.loss(layer(x))
    loss.backward()
    assert all(each.isfinite().all() for each in (loss, x.grad, layer.shear.grad, layer.mixing))


@pytest.mark.parametrize("orthogonal", [True, False])
@pytest.mark.parametrize("shape", ["scalars", "signals", "stacks"])
def test_defaults_learn_on_every_shape(shape, orthogonal, generator):
    uniform = torch.rand(3, 6000)
    mixing, z = mixed([uniform[0], uniform[1].log(), uniform[2].logit(1e-6)])
    x = z.T if shape == "scalars" else z.view(3, 4, -1).transpose(0, 1)
    if shape == "stacks":
        planes = [samples.free_matrices(3, 30, 40, generator) for _ in range(4)]
        mixing, z = mixed(torch.stack(planes, 1))
        x = z.unflatten(1, (2, 2)).transpose(0, 1)
    layer = FCA(3, orthogonal=orthogonal)
    Trainer(layer, warm_start=False).fit(x.float())
    assert error(mixing, layer.mixing) < 0.06 and layer(x.float()).shape == x.shape
    assert error(mixing, FCA(3, orthogonal=orthogonal).initialize(x).eval().mixing) < 0.06


def test_a_rotation_with_an_embedding_is_the_papers_answer(voices):
    z = mixed(voices)[1]
    layer = FCA(2, embedding="stft")
    Trainer(layer).fit(z[None].float())
    assert error(factorize(z, embedding="stft").mixing, layer.mixing) < 2e-3


@pytest.mark.parametrize("contrast", ["kurtosis", "entropy", "cumulant"])
@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (50, 1)])
def test_a_blind_contrast_says_so(contrast, shape):
    layer = FCA(2, contrast=contrast)
    with pytest.warns(IdentifiabilityWarning, match=r"signals as \(B, p, T\)"):
        layer.loss(layer(torch.randn(8, 2, *shape)))


def test_it_says_so_outside_the_layer_too():
    with pytest.warns(IdentifiabilityWarning, match="cannot tell"):
        FreeKurtosisLoss()(torch.randn(8, 1, 50))
    with pytest.warns(IdentifiabilityWarning, match="stft"):
        factorize(torch.randn(2, 500), embedding="differences")


def test_the_loss_refuses_another_number_of_channels():
    with pytest.raises(InputError, match="add a batch axis"):
        FCA(2).loss(torch.randn(2, 5, 31))


def test_a_batch_of_p_signals_reads_two_ways():
    with pytest.warns(FCAWarning, match="pass it in a list"):
        Trainer(FCA(2), max_epochs=1, tol=0).fit(torch.randn(2, 2, 50))


def test_copies_and_state_dicts():
    layer, x = free_layer(), torch.randn(4, 2, 9, 9, requires_grad=True)
    layer.initialize(x)(x)
    loaded = free_layer()
    loaded.load_state_dict(layer.state_dict())
    for twin in (copy.deepcopy(layer), loaded):
        torch.testing.assert_close(twin.eval()(x), layer.eval()(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FCA(2, contrast="kurtosis", orthogonal=False), "entropy or tiles"),
        (lambda: free_layer()(torch.randn(9, 2)), r"none for \(B, p\)"),
        (lambda: FCA(2, self_adjoint=True)(torch.randn(2, 2, 2)), "no matrices"),
        (lambda: free_layer().loss(torch.randn(1, 1, 9, 9)), r"\(B, 2\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("orthogonal", [True, False])
def test_inference_follows_every_change_of_the_layer(orthogonal):
    layer, x = FCA(3, orthogonal=orthogonal), torch.randn(4, 3, 5, 6)
    layer(x)
    layer.eval()
    changes = [
        *(lambda p=p: p.data.add_(0.1 * torch.rand_like(p)) for p in layer.parameters()),
        lambda: layer.whitening.running_covariance.data.mul_(2),
        lambda: setattr(layer.whitening, "eps", 0.1),
        layer.double,
    ]
    for change in changes:
        with torch.no_grad():
            layer(x)
            with Operations() as seen:
                layer(x)
            assert not any("linalg" in name for name in seen.names)
            change()
            torch.testing.assert_close(layer(x), layer.freeze()(x))
