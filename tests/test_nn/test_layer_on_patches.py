"""The layers with an embedding that gives a stack of matrices."""

import pytest
import torch
from helpers import WAITING, Operations, as_saved, error, mixed

from torchfca import FCA, Trainer, factorize
from torchfca.embeddings import Patches
from torchfca.nn import FreeEntropyLoss, InstanceFCA

KINDS = [
    *[(name, True) for name in ("kurtosis", "cumulant", "spectral", "entropy", "ica-negentropy")],
    *[(name, False) for name in ("entropy", "log-det", "tiles")],
]
SHAPES = [(400,), (20, 21), (3, 14, 14)]


def patch_layer(contrast="entropy", orthogonal=False, **options):
    return FCA(2, contrast=contrast, embedding="patches", orthogonal=orthogonal, **options)


@pytest.mark.parametrize(("contrast", "orthogonal"), KINDS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("blank", ["nothing", "a part", "everything"])
def test_values_and_gradients_are_finite(contrast, orthogonal, shape, blank, device):
    x = torch.randn(3, 2, *shape, device=device)
    start = {"nothing": shape[-1], "a part": shape[-1] // 3, "everything": 0}[blank]
    x[..., start:] = 7
    layer = patch_layer(contrast, orthogonal, device=device)
    with torch.autocast(device.type):
        loss = layer.loss(layer(x.requires_grad_()))
    gradients = torch.autograd.grad(loss, [x, *layer.parameters()])
    assert loss.dtype == torch.float32
    assert all(each.isfinite().all() for each in (loss, *gradients))


def test_the_bare_loss_is_finite_on_flat_patches():
    x = torch.nn.functional.pad(torch.randn(2, 2, 20, 20), (0, 20)).requires_grad_()
    FreeEntropyLoss()(Patches()(x)).backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize(("contrast", "orthogonal"), KINDS)
def test_the_gradient_agrees_with_finite_differences(contrast, orthogonal):
    layer = patch_layer(contrast, orthogonal, dtype=torch.float64)
    x = torch.randn(2, 2, 14, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: layer.loss(layer(x)), x, fast_mode=True)


@pytest.mark.parametrize(("contrast", "orthogonal"), [("kurtosis", True), *KINDS[3:4], *KINDS[5:7]])
def test_the_solver_ends_where_autograd_finds_no_slope(contrast, orthogonal, photos):
    x = mixed(photos[:2, :128, :128])[1][None]
    layer = patch_layer(contrast, orthogonal, dtype=torch.float64)

    def slope():
        gradients = torch.autograd.grad(layer.loss(layer(x)), list(layer.parameters()))
        return max(each.abs().max() for each in gradients)

    at_random = slope()
    layer.initialize(x)
    assert slope() < 0.02 * at_random


@pytest.mark.parametrize("kind", ["photos", "voices"])
def test_trainer(kind, request):
    sources = request.getfixturevalue(kind)[:2]
    mixing, z = mixed(sources[:, :160, :160] if kind == "photos" else sources)
    layer = patch_layer()
    Trainer(layer).fit(z.float())
    assert error(mixing, layer) < 0.004
    solved = factorize(z, "entropy", embedding=Patches(max_blocks=999), solver="unconstrained")
    assert error(solved.mixing, layer) < 0.002


def test_a_plain_loop_from_a_random_start(photos):
    mixing, z = mixed(photos[:2, 100:196, 100:196])
    layer, x = patch_layer(), as_saved(z)[None]
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.05, betas=(0.8, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 150)
    for _ in range(150):
        optimizer.zero_grad()
        layer.loss(layer(x)).backward()
        optimizer.step()
        schedule.step()
    assert error(mixing, layer) < 0.02


@pytest.mark.parametrize("shape", SHAPES)
def test_log_det_never_waits_for_the_device_and_compiles(shape):
    layer, x = patch_layer("log-det", device="meta"), torch.empty(3, 2, *shape, device="meta")
    with Operations() as seen:
        layer.loss(layer(x)).backward()
    assert seen.devices == {"meta"} and not seen.names & WAITING

    layer, x = patch_layer("log-det"), torch.randn(3, 2, *shape)
    compiled = torch.compile(lambda x: layer.loss(layer(x)), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(x), layer.loss(layer(x)))


def test_an_empty_batch():
    layer = patch_layer()
    assert layer.loss(layer(torch.empty(0, 2, 20, 20))).isfinite()


def test_the_instance_layer_takes_the_embedding(photos):
    mixing, z = mixed(photos[:2, :160, :160])
    assert error(mixing, InstanceFCA(2, embedding="patches").unmix(z[None]).mixing[0]) < 0.02
