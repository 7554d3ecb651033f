import pickle

import pytest
import torch
from helpers import Operations, error, mixed
from hypothesis import given
from hypothesis import strategies as st

from torchfca import separate
from torchfca.errors import InputError
from torchfca.nn import InstanceFCA


def bursts(batch, channels, *shape):
    """Mixtures of noises whose energy changes every 4 entries."""
    envelope = torch.rand(batch, channels, *shape[:-1], shape[-1] // 4).repeat_interleave(4, -1)
    sources = (torch.randn(batch, channels, *shape) * envelope**3).double()
    mixing = torch.eye(channels) + 0.3 * torch.randn(batch, channels, channels)
    return (mixing.double() @ sources.flatten(2)).view_as(sources) + 1


@pytest.mark.parametrize("kind", ["photos", "voices"])
def test_each_sample_gets_the_answer_of_separate(kind, request, device):
    cases = [mixed(request.getfixturevalue(kind)[:2], seed=seed) for seed in range(3)]
    x = torch.stack([z for _, z in cases]).float().to(device) + 3
    found = InstanceFCA(2).unmix(x)
    for (mixing, z), estimate in zip(cases, found.mixing.cpu(), strict=True):
        assert error(mixing, estimate) < 0.005
        torch.testing.assert_close(estimate.double(), separate(z).mixing, atol=0.01, rtol=0)
    y, centered = found.sources.flatten(2), x.flatten(2) - found.mean[..., None]
    torch.testing.assert_close(y, found.unmixing @ centered, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.mixing @ y, centered, atol=1e-4, rtol=0)
    torch.testing.assert_close(y.var(2, correction=0), torch.ones_like(y[..., 0]))
    assert y.mean(2).abs().max() < 1e-5


@given(st.permutations(range(3)), st.lists(st.integers(-12, 12), min_size=3, max_size=3))
def test_the_channels_order_and_units_do_not_matter(order, exponents):
    torch.manual_seed(0)
    x, layer = bursts(1, 3, 24, 24).float(), InstanceFCA(3)
    gains = 10.0 ** torch.tensor(exponents).view(3, 1, 1)
    torch.testing.assert_close(layer(x[:, order] * gains), layer(x), atol=2e-3, rtol=0)


@pytest.mark.parametrize("shape", [(2, 2, 13, 16), (1, 3, 400), (1, 5, 24, 24), (1, 2, 2, 9, 12)])
def test_the_gradient_agrees_with_finite_differences(shape, device):
    x, layer = bursts(*shape).to(device).requires_grad_(), InstanceFCA(shape[1])
    assert torch.autograd.gradcheck(layer.unmix, x, fast_mode=True, check_forward_ad=True)


def test_second_derivatives_and_vmap():
    x, layer = bursts(2, 2, 13, 16).requires_grad_(), InstanceFCA(2)
    assert torch.autograd.gradgradcheck(layer, x, fast_mode=True)
    each = torch.vmap(torch.func.grad(lambda x: layer(x[None]).sin().sum()))(x)
    torch.testing.assert_close(each, torch.autograd.grad(layer(x).sin().sum(), x)[0])


def test_memory_does_not_grow_with_the_steps():
    def saved(steps):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            InstanceFCA(2, steps=steps)(bursts(2, 2, 16, 16).requires_grad_())
        return sum(sizes)

    assert saved(10) == saved(50) > 0


DEGENERATE = {
    "blank": (torch.zeros_like, 0),
    "constant": (lambda x: torch.full_like(x, 0.1), 0),
    "duplicates": (lambda x: x[[0, 0, 1]], 2),
    "dead channel": (lambda x: torch.stack([x[0], 0 * x[1], x[2]]), 2),
    "one source": (lambda x: torch.stack([x[0], -2 * x[0], 0.3 * x[0] + 1]), 1),
}


@pytest.mark.parametrize("shape", [(20, 24), (800,)])
@pytest.mark.parametrize(("spoil", "rank"), DEGENERATE.values(), ids=DEGENERATE)
def test_a_degenerate_sample_stays_finite_and_alone(spoil, rank, shape, device):
    x, layer = bursts(3, 3, *shape).float().to(device), InstanceFCA(3)
    spoiled = torch.stack([x[0], spoil(x[1]), x[2]])
    runs = []
    for batch in (x.requires_grad_(), spoiled.requires_grad_()):
        y = layer(batch)
        runs.append((y, torch.autograd.grad(y.sin().sum(), batch)[0]))
    for whole, part in zip(*runs, strict=True):
        assert part.isfinite().all()
        torch.testing.assert_close(part[::2], whole[::2])
    variances = runs[1][0][1].flatten(1).var(1, correction=0).cpu()
    torch.testing.assert_close(variances, (torch.arange(3) < rank).float(), atol=1e-3, rtol=0)


def test_a_nan_shows_in_its_own_sample_only():
    x = bursts(2, 2, 16, 16)
    x[0, 0, 3, 3] = torch.nan
    y = InstanceFCA(2)(x)
    assert y[0].isnan().all() and y[1].isfinite().all()


@pytest.mark.parametrize("shape", [(2, 2, 16, 16), (2, 2, 400)])
def test_it_compiles_whole(shape):
    x, layer = bursts(*shape).float().requires_grad_(), InstanceFCA(2)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager", dynamic=False)
    gradients = [torch.autograd.grad(f(x).sin().sum(), x)[0] for f in (layer, compiled)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)


def test_nothing_leaves_the_device_or_waits_for_it():
    x = torch.empty(2, 2, 16, 16, device="meta", requires_grad=True)
    with Operations() as seen:
        InstanceFCA(2, steps=5)(x).sum().backward()
    assert seen.devices == {"meta"} and x.grad.shape == x.shape


def test_half_precision_channels_last_empty_batches_and_pickling():
    x, layer = bursts(2, 2, 32, 32).bfloat16(), pickle.loads(pickle.dumps(InstanceFCA(2)))
    y = layer(x.to(memory_format=torch.channels_last))
    assert y.is_contiguous(memory_format=torch.channels_last)
    torch.testing.assert_close(y, layer(x.float()).bfloat16(), atol=0.02, rtol=0.02)
    assert layer(x[:0]).shape == (0, 2, 32, 32)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: InstanceFCA(2)(torch.randn(9, 2)), "use FCA"),
        (lambda: InstanceFCA(2)(torch.randn(2, 9, 9)), "batch axis"),
        (lambda: InstanceFCA(2)(torch.randn(2, 2, 1, 90)), "axes of length 1"),
        (lambda: InstanceFCA(2, embedding="stft")(torch.randn(1, 2, 9, 9)), "does not take"),
        (lambda: InstanceFCA(2, steps=0), "steps"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
