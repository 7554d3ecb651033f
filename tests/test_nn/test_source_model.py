"""`InstanceFCA` with a source model, and the loss that trains it."""

import pytest
import torch
from helpers import WAITING, Operations, bursts, error
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torchfca.errors import InputError
from torchfca.nn import InstanceFCA, SourceModel, UnmixingLoss


def opinionated():
    model = SourceModel(8)
    nn.init.normal_(model.answer.weight, std=0.3)
    return model


def with_shared_edges(count, side=32):
    """Mixtures, and sources that share a third of their detail, as stains of one cell do."""
    envelopes = torch.rand(count, 3, side // 4, side // 4) ** 3
    parts = nn.functional.interpolate(envelopes, side) * torch.randn(count, 3, side, side)
    sources = parts[:, :2] + 0.7 * parts[:, 2:]
    mixing = torch.eye(2) + 0.4 * torch.rand(count, 2, 2)
    return (mixing @ sources.flatten(2)).view_as(sources), sources


@pytest.mark.parametrize("shape", [(2, 40, 40), (3, 2000), (4, 2, 32, 36), (1, 16, 16)])
def test_untrained_it_gives_about_the_blind_answer(shape):
    x = bursts(2, *shape).float()
    blind = InstanceFCA(shape[0]).unmix(x)
    found = InstanceFCA(shape[0], source_model=SourceModel()).unmix(x).mixing.detach()
    changes = torch.tensor(list(map(error, blind.mixing, found)))
    assert (changes <= blind.error_estimate).all()


@pytest.mark.parametrize(
    "make", [SourceModel, lambda: nn.Conv2d(SourceModel.in_channels, 3, 1)], ids=["ours", "a conv"]
)
def test_it_learns_what_no_blind_method_can_see(make):
    layer, loss = InstanceFCA(2, source_model=make()), UnmixingLoss()
    optimizer = torch.optim.Adam(layer.parameters(), 0.02)
    for _ in range(60):
        x, sources = with_shared_edges(8)
        optimizer.zero_grad()
        loss(layer(x), sources).backward()
        optimizer.step()
    x, sources = with_shared_edges(32)
    blind, learnt = (loss.errors(each(x), sources).median() for each in (InstanceFCA(2), layer))
    assert learnt < 0.6 * blind


def test_the_outputs_follow_the_order_of_the_channels():
    x, layer = bursts(2, 3, 32, 32), InstanceFCA(3, source_model=opinionated())
    torch.testing.assert_close(layer(x[:, [2, 0, 1]]), layer(x)[:, [2, 0, 1]], atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", [(1, 2, 32, 32), (1, 3, 1200)])
def test_the_gradient_agrees_with_finite_differences(shape):
    layer = InstanceFCA(shape[1], source_model=opinionated()).double()
    x, weight = bursts(*shape).requires_grad_(), layer.source_model.nearby.weight

    def outputs(x, weight):
        return torch.func.functional_call(layer, {"source_model.nearby.weight": weight}, x)

    assert torch.autograd.gradcheck(outputs, (x, weight), fast_mode=True)


def test_autocast_half_precision_and_the_compiler():
    x, layer = bursts(2, 2, 32, 32).float(), InstanceFCA(2, source_model=opinionated())
    mask = torch.rand(2, 32, 32) < 0.98
    expected = layer.unmix(x, mask=mask)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(layer(x, mask=mask), expected.sources)

    def unmix(x):
        found = layer.unmix(x, mask=mask)
        return found.sources, found.converged

    sources, converged = torch.compile(unmix, fullgraph=True, backend="aot_eager")(x)
    gradients = [
        torch.autograd.grad(y.sin().sum(), list(layer.parameters()))
        for y in (expected.sources, sources)
    ]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
    assert torch.equal(converged, expected.converged)
    halved = layer.bfloat16()(x, mask=mask)
    torch.testing.assert_close(halved, expected.sources, atol=0.1, rtol=0)


def test_degenerate_samples_leave_the_gradients_finite():
    x, layer = bursts(3, 3, 32, 32).float(), InstanceFCA(3, source_model=opinionated())
    sources = x.clone()
    x[0], x[1, 1], sources[0] = 0, x[1, 0], 0
    UnmixingLoss()(layer(x.requires_grad_()), sources).backward()
    assert all(each.grad.isfinite().all() for each in (x, *layer.parameters()))


def test_nothing_leaves_the_device_or_waits_for_it():
    layer = InstanceFCA(2, steps=5, source_model=SourceModel(device="meta"))
    x = torch.empty(2, 2, 32, 32, device="meta")
    with Operations() as seen:
        UnmixingLoss()(layer(x, mask=x[:, 0] > 0), x).backward()
    assert seen.devices == {"meta"} and not seen.names & WAITING


def test_a_model_that_breaks_the_contract_is_told_how():
    layer = InstanceFCA(2, source_model=nn.Conv2d(SourceModel.in_channels, 3, 3))
    with pytest.raises(InputError, match="pad its convolutions"):
        layer(bursts(1, 2, 16, 16))


@given(st.permutations(range(4)), st.lists(st.integers(-9, 9), min_size=4, max_size=4))
def test_the_loss_is_the_unmixing_error_whatever_the_order_sign_and_scale(order, exponents):
    torch.manual_seed(0)
    sources = torch.randn(1, 4, 500, dtype=torch.float64)
    sources /= sources.std(-1, keepdim=True)
    gains = torch.eye(4) + 0.05 * torch.randn(4, 4, dtype=torch.float64)
    scales = (-10.0) ** torch.tensor(exponents)[:, None]
    y = (scales * (gains @ sources + 5))[:, order]
    expected = error(torch.eye(4).double(), gains.inverse())
    assert UnmixingLoss(floor=0.01)(y, 7 * sources).exp() - 0.01 == pytest.approx(
        expected, rel=1e-5
    )


def test_the_loss_counts_two_copies_of_a_source_as_a_failure_and_follows_a_mask():
    sources, loss = torch.randn(1, 2, 400), UnmixingLoss()
    assert loss.errors(sources[:, [0, 0]], sources) == pytest.approx(1, abs=1e-3)
    mask = (torch.arange(400) < 300)[None]
    assert loss.errors(sources.where(mask, torch.nan), sources, mask=mask) < 1e-4
    with pytest.raises(InputError, match="a source for each output"):
        loss(sources, sources[:, :1])
