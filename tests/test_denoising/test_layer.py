"""`Denoise`, and `InstanceFCA` with it."""

import pytest
import torch
from helpers import BLEND, WAITING, Operations

from torchfca import denoise
from torchfca.errors import InputError
from torchfca.nn import Denoise, InstanceFCA


@pytest.fixture
def blends(photos):
    """The sources, the mixing and the mixtures of two samples, with unequal noise."""
    sources = photos[:, 100:196, 100:200].unflatten(0, (2, 2)) / 6 + 0.5
    mixing = torch.stack([BLEND, BLEND.flip(0, 1)])
    noise = torch.tensor([0.01, 0.02]).view(2, 1, 1, 1) * torch.randn_like(sources)
    return sources, mixing, torch.einsum("bps,bshw->bphw", mixing, sources) + noise


@pytest.mark.parametrize("noise", [None, 0.01])
def test_each_sample_gets_the_result_of_the_function(noise, blends, device):
    _, mixing, x = (each.to(device) for each in blends)
    expected = [denoise(*sample, noise=noise) for sample in zip(x, mixing, strict=True)]
    torch.testing.assert_close(Denoise(noise)(x, mixing), torch.stack(expected))
    torch.testing.assert_close(Denoise(noise)(x, mixing[0])[0], expected[0])


@pytest.mark.parametrize("scale", ["variance", "blend"])
@pytest.mark.parametrize("is_masked", [False, True])
def test_the_instance_layer_gives_cleaner_sources_at_the_same_scale(is_masked, scale, blends):
    sources, mixing, x = blends
    valid = (torch.arange(100) < (80 if is_masked else 100)).expand(2, 96, 100)
    mask = {"mask": valid} if is_masked else {}
    plain = InstanceFCA(2, scale=scale).unmix(x, **mask)
    clean = torch.einsum("bps,bshw->bphw", mixing, sources) - plain.mean[..., None, None]
    truth = torch.einsum("bsp,bphw->bshw", plain.unmixing, clean) * valid[:, None]
    denoised = InstanceFCA(2, scale=scale, denoise=True)(x, **mask)
    assert (denoised - truth).norm() < 0.6 * (plain.sources - truth).norm()


@pytest.mark.parametrize("spoil", [lambda x: 0 * x, lambda x: x[:1], lambda x: 0 * x + 1])
@pytest.mark.parametrize("kind", ["instance", "known", "singular", "none"])
def test_a_degenerate_sample_stays_finite_and_alone(kind, spoil, blends):
    _, mixing, x = (each.float() for each in blends)
    mixing[0] = 0.5 if kind == "singular" else mixing[0]
    layer = {"instance": InstanceFCA(2, denoise=True), "none": Denoise()}.get(
        kind, lambda x: Denoise()(x, mixing)
    )
    expected = layer(x)[1]
    x[0] = spoil(x[0])
    y = layer(x.requires_grad_())
    y.square().sum().backward()
    assert y.isfinite().all() and x.grad.isfinite().all()
    torch.testing.assert_close(y[1], expected)


def test_the_gradient_by_the_mixing_matches_finite_differences():
    x = torch.randn(1, 3, 16, 16).double().cumsum(2)
    mixing = torch.rand(1, 3, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda m: Denoise(0.5)(x, m), mixing, fast_mode=True)


@pytest.mark.parametrize("sources", [None, 2, 3])
def test_it_never_waits_and_is_one_graph(sources):
    x = torch.rand(2, 3, 3, 24, 24, device="meta", requires_grad=True)
    mixing = sources and torch.rand(3, sources, device="meta")
    Denoise()(x, mixing)  # The first checkpoint imports modules, which run operations of their own.
    with Operations() as seen:
        Denoise()(x, mixing).sum().backward()
    assert not seen.names & WAITING and seen.devices == {"meta"}
    x, mixing = torch.rand(x.shape), sources and torch.eye(3, sources) + 0.4
    compiled = torch.compile(Denoise(), fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(x, mixing), Denoise()(x, mixing))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Denoise(-1), "at least 0"),
        (lambda: Denoise()(torch.rand(2, 2, 99)), "needs images"),
        (lambda: InstanceFCA(2, denoise=True)(torch.rand(2, 2, 999)), "needs images"),
        (lambda: Denoise()(torch.rand(2, 2, 9, 5)), "smaller than a block"),
        (lambda: Denoise()(torch.rand(3, 2, 9, 9), torch.rand(2, 2, 2)), "mixing has the shape"),
        (lambda: Denoise()(torch.rand(3, 2, 9, 9), torch.rand(2, 3)), "at most as many"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
