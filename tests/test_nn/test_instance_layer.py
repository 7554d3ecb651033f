import pickle

import pytest
import scipy
import torch
from helpers import BLEND, WAITING, Operations, as_saved, bursts, error, in_order_of, mixed
from hypothesis import given
from hypothesis import strategies as st

from torchfca import separate
from torchfca.errors import InputError
from torchfca.nn import InstanceFCA


@pytest.mark.parametrize("kind", ["photos", "voices"])
def test_each_sample_gets_the_answer_of_separate(kind, request, device):
    cases = [mixed(request.getfixturevalue(kind)[:2], seed=seed) for seed in range(3)]
    x = torch.stack([z for _, z in cases]).float().to(device) + 3
    found = InstanceFCA(2).unmix(x)
    for (mixing, z), estimate in zip(cases, found.mixing.cpu(), strict=True):
        assert error(mixing, estimate) < 0.005
        expected = in_order_of(separate(z).mixing, estimate.double())
        torch.testing.assert_close(estimate.double(), expected, atol=0.01, rtol=0)
    y, centered = found.sources.flatten(2), x.flatten(2) - found.mean[..., None]
    torch.testing.assert_close(y, found.unmixing @ centered, atol=1e-4, rtol=0)
    torch.testing.assert_close(found.mixing @ y, centered, atol=1e-4, rtol=0)
    torch.testing.assert_close(y.var(2, correction=0), torch.ones_like(y[..., 0]))
    assert y.mean(2).abs().max() < 1e-5


@given(st.permutations(range(3)), st.lists(st.integers(-12, 12), min_size=3, max_size=3))
def test_the_channels_units_do_not_matter_and_their_order_is_that_of_the_outputs(order, exponents):
    torch.manual_seed(0)
    x, layer = bursts(1, 3, 24, 24).float(), InstanceFCA(3)
    gains = 10.0 ** torch.tensor(exponents).view(3, 1, 1)
    torch.testing.assert_close(layer(x[:, order] * gains), layer(x)[:, order], atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    "shape", [(2, 2, 13, 16), (1, 3, 400), (1, 5, 24, 24), (1, 2, 2, 9, 12), (1, 2, 65, 68)]
)
def test_the_gradient_agrees_with_finite_differences(shape, device):
    x, layer = bursts(*shape).to(device).requires_grad_(), InstanceFCA(shape[1])
    assert torch.autograd.gradcheck(
        lambda x: layer.unmix(x)[:4], x, fast_mode=True, check_forward_ad=True
    )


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
    assert not seen.names & WAITING


@pytest.mark.parametrize(("count", "forward", "both"), [(2, 500, 1050), (16, 1500, 2500)])
def test_a_training_step_launches_few_operations(count, forward, both):
    x = torch.empty(8, count, 224, 224, device="meta", requires_grad=True)
    with Operations() as seen:
        y = InstanceFCA(count)(x)
        assert seen.launches <= forward
        y.sum().backward()
    assert seen.launches <= both


@pytest.mark.filterwarnings("ignore::torchfca.errors.FCAWarning")
@pytest.mark.parametrize("damage", [{"noise": 3.0}, {"quality": 85}], ids=["noise", "JPEG"])
def test_noise_and_jpeg_leave_the_layer_and_separate_right(damage, photos):
    x = torch.stack(
        [as_saved(torch.tensordot(BLEND, pair, 1), **damage) for pair in photos.split(2)]
    )
    for z, found in zip(x, InstanceFCA(2).unmix(x).mixing, strict=True):
        assert error(BLEND, found) < 0.02 and error(BLEND, separate(z)) < 0.02


def weak_evidence(channels):
    """Short windows of coloured noises, with 40 tiles each."""
    return torch.randn(4, channels, 640, dtype=torch.float64).cumsum(-1)


def test_few_tiles_converge_and_have_the_right_gradient():
    x, layer = weak_evidence(12).requires_grad_(), InstanceFCA(12)
    assert layer.unmix(x).converged.all()
    assert torch.autograd.gradcheck(layer, x, fast_mode=True, atol=1e-4)


def test_a_sample_that_has_not_converged_says_so_and_has_a_bounded_gradient():
    x, sizes = weak_evidence(12).requires_grad_(), []
    for steps in (5, None):
        found = InstanceFCA(12, steps=steps).unmix(x)
        assert found.converged.tolist() == [steps is None] * 4
        sizes.append(torch.autograd.grad(found.sources.abs().sum(), x)[0].flatten(1).norm(dim=1))
    assert sizes[0].max() < 20 * sizes[1].median()


def test_the_result_is_a_tuple_of_six_that_pickles():
    found = pickle.loads(pickle.dumps(InstanceFCA(2).unmix(bursts(3, 2, 16, 16))))
    sources, _, _, mean, converged, errors = found._replace(mixing=None)
    assert sources is found.sources and mean.shape == (3, 2)
    assert converged.shape == errors.shape == (3,) and errors is found.error_estimate


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_rounding_is_no_source(dtype, photos):
    grey = (0.45 + 0.2 * photos[:2, None, :64, :64]).to(dtype)
    means, deviations = torch.tensor([[0.485, 0.456, 0.406], [0.229, 0.224, 0.225]]).to(dtype)
    y = InstanceFCA(3)((grey - means[:, None, None]) / deviations[:, None, None])
    expected = torch.tensor([1.0, 0, 0]).expand(2, 3)
    torch.testing.assert_close(y.float().var((2, 3)), expected, atol=0.01, rtol=0)


@pytest.mark.parametrize("place", [0, 2])
def test_a_resized_constant_gets_no_gradient(place):
    x = bursts(2, 3, 24, 24).float()
    x[:, place] = 0.7
    resized = torch.nn.functional.interpolate(x, (37, 41), mode="bilinear").requires_grad_()
    assert resized[:, place].std() > 0
    y = InstanceFCA(3)(resized)
    y.abs().sum().backward()
    assert not y[:, 2].any() and not resized.grad[:, place].any() and y[:, :2].std() > 0.9


def test_padded_speech_with_an_offset_is_unmixed_inside_its_mask(voices):
    mixing, z = mixed(voices[:, :16_000])
    mask = torch.arange(16_000) < torch.tensor([[6000], [11_111], [16_000]])
    x = ((z + torch.tensor([[3.0], [-2.0]])) * mask[:, None]).float()
    found = InstanceFCA(2).unmix(x, mask=mask)
    for sources, estimate, counts in zip(found.sources, found.mixing, mask, strict=True):
        assert error(mixing, estimate) < 0.02 and not sources[:, ~counts].any()
        variance, mean = torch.var_mean(sources[:, counts], 1, correction=0)
        assert (variance - 1).abs().max() < 1e-3 and mean.abs().max() < 1e-3


@pytest.mark.parametrize("planes", [(), (2,)])
def test_what_a_mask_hides_changes_nothing(planes, photos):
    mixing, z = mixed(photos[:2, :160, :160])
    x = z.view(1, 2, *[1] * len(planes), 160, 160).expand(2, 2, *planes, -1, -1).float()
    mask = torch.rand(2, 160, 160) < 0.95
    mask[0, 30:90, 50:], mask[1] = False, False
    hidden = ~mask.view(2, 1, *[1] * len(planes), 160, 160).expand_as(x)
    spoiled = x.masked_fill(hidden, torch.nan).requires_grad_()
    found = InstanceFCA(2).unmix(spoiled, mask=mask)
    found.sources.sin().sum().backward()
    torch.testing.assert_close(found.sources, InstanceFCA(2)(x, mask=mask))
    assert error(mixing, found.mixing[0].detach()) < 0.01 and found.converged.tolist() == [
        True,
        False,
    ]
    assert spoiled.grad.isfinite().all() and not spoiled.grad[hidden].any()


def test_complex_input():
    parts = bursts(1, 2, 2, 32, 32)
    found = InstanceFCA(2).unmix(torch.complex(*parts.unbind(2)))
    assert error(InstanceFCA(2).unmix(parts).mixing[0], found.mixing[0]) < 1e-3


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
        (lambda: InstanceFCA(2, source_model="learnt"), "must be a module"),
        (lambda: InstanceFCA(2)(torch.randn(3, 2, 90), mask=torch.ones(3, 90)), "bools"),
        (lambda: InstanceFCA(2)(torch.randn(3, 2, 90), mask=torch.ones(90) > 0), r"needs \(3, 90"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("side", [128, 256])
def test_fine_textures_that_vanish_at_coarse_scales(side):
    envelopes = torch.nn.functional.interpolate(torch.rand(6, 3, side // 4, side // 4) ** 3, side)
    mixing = torch.eye(3) + 0.3 * torch.randn(6, 3, 3)
    x = torch.einsum("bps,bshw->bphw", mixing, envelopes * torch.randn_like(envelopes))
    assert max(map(error, mixing, InstanceFCA(3).unmix(x).mixing)) < 0.02


def test_a_slow_source_among_voices(voices):
    blinks = scipy.ndimage.gaussian_filter1d((torch.rand(24_000) < 0.002).double(), 12)
    mixing, z = mixed([*voices, torch.from_numpy(blinks)])
    assert error(mixing, InstanceFCA(3).unmix(z[None].float()).mixing[0]) < 0.02


def test_the_estimate_doubts_wrong_samples_and_few_others(photos):
    crops = photos.unfold(1, 48, 48).unfold(2, 48, 48).flatten(1, 2)
    pairs = torch.cat([torch.stack([crops[k], crops[k - 1].flip(0)], 1) for k in range(4)])
    x = torch.einsum("ps,bshw->bphw", BLEND, pairs) + 0.02 * torch.randn_like(pairs)
    found = InstanceFCA(2).unmix(x.float())
    errors = torch.tensor(list(map(error, BLEND * pairs.std((2, 3))[:, None], found.mixing)))
    is_doubted = found.error_estimate > 0.05
    assert (errors > 0.1).float().mean() > 0.05
    assert ((errors > 0.1) & ~is_doubted).sum() < (errors > 0.1).sum() / 4
    assert is_doubted[errors < 0.02].float().mean() < 0.15


@pytest.mark.parametrize("shape", [(64, 64), (8000,)])
def test_gaussian_sources_are_doubted(shape):
    assert InstanceFCA(2).unmix(torch.randn(8, 2, *shape)).error_estimate.min() > 0.05


@pytest.mark.parametrize("scale", ["variance", "sum"])
def test_more_channels_than_sources(scale, photos):
    mixing, z = mixed(photos[:2], channels=5)
    x = (z + 0.01 * torch.randn_like(z))[None].float()
    found = InstanceFCA(5, n_components=2, scale=scale).unmix(x)
    assert found.sources.shape == (1, 2, 288, 384) and error(mixing, found.mixing[0]) < 0.01
    rebuilt = found.mixing @ found.sources.flatten(2) + found.mean[..., None]
    assert (rebuilt - x.flatten(2)).std() < 0.01


def test_the_gradient_with_fewer_components():
    x = torch.einsum("ps,bshw->bphw", torch.randn(4, 2).double(), bursts(1, 2, 16, 20))
    x = (x + 0.01 * torch.randn_like(x)).requires_grad_()
    assert torch.autograd.gradcheck(InstanceFCA(4, n_components=2), x, fast_mode=True)


def test_a_long_sample_of_low_rank_gets_empty_outputs():
    sources = torch.randn(4, 3, 1 << 16) ** 3
    y = InstanceFCA(4)(torch.randn(4, 4, 3) @ sources)
    assert y.isfinite().all() and not y[:, 3].any()


def test_a_new_batch_size_needs_no_new_graph():
    graphs = []
    layer = torch.compile(InstanceFCA(2), backend=lambda graph, _: graphs.append(graph) or graph)
    for size in (3, 5, 8):
        torch._dynamo.mark_dynamic(x := bursts(size, 2, 64, 64).float(), 0)
        layer(x)
    assert len(graphs) == 1


def test_it_exports_to_onnx(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    layer, x = InstanceFCA(2).eval(), bursts(3, 2, 32, 32).float()
    torch.onnx.export(layer, (x,), tmp_path / "layer.onnx", dynamo=True, verbose=False)
    (found,) = onnxruntime.InferenceSession(tmp_path / "layer.onnx").run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), layer(x), atol=2e-3, rtol=0)
