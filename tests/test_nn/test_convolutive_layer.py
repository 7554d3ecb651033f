import pickle
from itertools import combinations
from unittest import mock

import pytest
import torch
from helpers import WAITING, Operations
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import pad

from torchfca import separate_sound
from torchfca._audio import cacgmm
from torchfca._audio.frequency_bands import smooth_over_frequency
from torchfca._audio.permutation_alignment import _match_centroids, _swap_partners
from torchfca._io import demo_data as samples
from torchfca.errors import InputError
from torchfca.nn import ConvolutiveFCA, UnmixingLoss

RATE = 4000


def rooms(batch, count=2, microphones=2, seconds=3, seed=0):
    """Source images (batch, sources, microphones, T)."""
    generator = torch.Generator().manual_seed(seed)
    voices = (samples.voices(count, seconds * RATE, generator) for _ in range(batch))
    return torch.stack([samples.room(each, microphones, generator, 160) for each in voices])


def misfits(outputs, images):
    """Each source's relative distance from the nearest output."""
    truths = images[:, :, 0]
    return torch.cdist(truths, outputs.cpu().double()).amin(2) / truths.norm(dim=2)


def network():
    model = nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.SiLU(), nn.Conv2d(4, 2, 1))
    nn.init.zeros_(model[-1].weight)
    nn.init.zeros_(model[-1].bias)
    return model


@pytest.mark.parametrize(("count", "microphones"), [(2, 2), (3, 3), (2, 5)])
def test_it_separates_as_well_as_the_function(count, microphones, device):
    images = rooms(2, count, microphones, seconds=14)
    x = images.sum(1).float().to(device)
    y = ConvolutiveFCA(microphones, RATE, count)(x)
    assert (y.shape, y.dtype, y.device) == (images[:, :, 0].shape, x.dtype, x.device)
    assert misfits(y, images).max() < 0.2
    assert (y.norm(dim=2).diff() <= 0).all()
    looped = torch.stack([separate_sound(z, RATE, count).sources for z in x])
    decibels = 20 * (misfits(y, images) / misfits(looped, images)).log10()
    assert decibels.mean() < 1


@pytest.mark.parametrize("microphones", [2, 5])
def test_the_gradient_agrees_with_finite_differences(microphones):
    x = rooms(2, 2, microphones).sum(1)
    x = x + 0.01 * torch.randn_like(x)
    layer, direction = ConvolutiveFCA(microphones, RATE, 2), torch.randn_like(x)

    def losses(x):
        return (layer(x).square() + 0.01).sqrt().mean((1, 2))

    (gradient,) = torch.autograd.grad(losses(x.requires_grad_()).sum(), x)
    with torch.no_grad():
        derivatives = (losses(x + 1e-7 * direction) - losses(x - 1e-7 * direction)) / 2e-7
    torch.testing.assert_close((gradient * direction).sum((1, 2)), derivatives, rtol=1e-2, atol=0)


DAMAGE = {
    "silence": lambda x: 0 * x,
    "a pause": lambda x: x * (torch.arange(x.shape[2]) > RATE),
    "identical channels": lambda x: x[:, :1].expand_as(x),
    "a dead channel": lambda x: x * (torch.arange(x.shape[1]) > 0)[:, None],
    "an empty band": lambda x: torch.fft.irfft(torch.fft.rfft(x)[..., : RATE // 2], x.shape[2]),
    "a constant": lambda x: torch.ones_like(x),
    "a tone": lambda x: torch.arange(x.shape[2]).sin() * x[..., :1].sign(),
    "faint": lambda x: 1e-25 * x,
    "loud": lambda x: 1e25 * x,
}


@pytest.mark.parametrize("microphones", [2, 5])
def test_damaged_sound_has_bounded_outputs_and_gradients(microphones):
    sound = rooms(1, 2, microphones).sum(1).float()
    x = torch.cat([sound, *(damage(sound) for damage in DAMAGE.values())]).requires_grad_()
    y = ConvolutiveFCA(microphones, RATE, 2)(x)
    y.backward(torch.randn_like(y[:1]).expand_as(y))
    usual, *sizes = x.grad.flatten(1).norm(dim=1).tolist()
    for name, size in zip(DAMAGE, sizes, strict=True):
        assert size < 100 * usual, name
    assert (y.abs().amax((1, 2)) <= 3 * x.abs().amax((1, 2))).all()


@settings(max_examples=4)
@given(st.integers(0, 3000), st.integers(0, 3 * RATE))
def test_padding_under_a_mask_changes_nothing(before, after):
    x, layer = rooms(1).sum(1) + 0.3, ConvolutiveFCA(2, RATE)
    padded = pad(x, (before, after), value=torch.nan).requires_grad_()
    mask = ~padded[:, 0].isnan()
    y = layer(padded, mask)
    torch.testing.assert_close(y, pad(layer(x), (before, after)), atol=1e-6, rtol=0)
    y.abs().sum().backward()
    assert padded.grad.isfinite().all() and not padded.grad.mT[~mask].any()


@pytest.mark.parametrize("model", [None, network()], ids=["plain", "source model"])
def test_no_sample_affects_another(model):
    x, layer = rooms(3).sum(1), ConvolutiveFCA(2, RATE, source_model=model)
    x[1, 0, 5], x[2] = torch.nan, 1e9 * x[2]
    torch.testing.assert_close(layer(x)[:1], layer(x[:1]), atol=1e-6, rtol=0)


def test_an_empty_batch_and_a_clip_that_is_all_padding():
    x, layer = rooms(1, 2, 3).sum(1).requires_grad_(), ConvolutiveFCA(3, RATE, 2)
    for y in (layer(x[:0]), layer(x, torch.zeros_like(x[:, 0], dtype=torch.bool))):
        y.sum().backward()
        assert y.shape[1:] == (2, x.shape[2]) and not y.any() and x.grad.isfinite().all()


def test_autocast_half_precision_and_pickling():
    images = rooms(1, seconds=8)
    x, layer = images.sum(1).float(), ConvolutiveFCA(2, RATE, source_model=network())
    with torch.autocast("cpu", torch.bfloat16):
        y = pickle.loads(pickle.dumps(layer))(x)
    assert torch.equal(y, layer(x))
    halved = layer.bfloat16()(x.bfloat16())
    assert halved.dtype == torch.bfloat16 and misfits(halved, images).max() < 0.2


def test_nothing_leaves_the_device_or_waits_for_it():
    layer = ConvolutiveFCA(5, 1000, 2, source_model=network().to("meta"))
    x = torch.empty(2, 5, 3000, device="meta", requires_grad=True)
    with Operations() as seen:
        UnmixingLoss(n_fft=64)(layer(x, x[:, 0] > 0), x[:, :2]).backward()
    assert seen.devices == {"meta"} and not seen.names & WAITING


def test_a_source_model_that_returns_zero_changes_nothing():
    x = rooms(2).sum(1)
    corrected = ConvolutiveFCA(2, RATE, source_model=network())(x)
    torch.testing.assert_close(corrected, ConvolutiveFCA(2, RATE)(x), atol=1e-6, rtol=0)


def test_training_a_source_model_lowers_its_loss():
    images, model = rooms(2, seconds=2).float(), network()
    layer, criterion = ConvolutiveFCA(2, RATE, source_model=model), UnmixingLoss(n_fft=256)
    optimizer, losses = torch.optim.Adam(layer.parameters(), 0.03), []
    for _ in range(25):
        loss = criterion(layer(images.sum(1)), images[:, :, 0])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert all(parameter.grad.any() for parameter in model.parameters())
    assert losses[-1] < losses[0] - 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConvolutiveFCA(2, RATE, 3), "3 sources need as many microphones"),
        (lambda: ConvolutiveFCA(12, RATE), "set n_sources"),
        (lambda: ConvolutiveFCA(2, 16), "hertz"),
        (lambda: ConvolutiveFCA(2, RATE, source_model=abs), "must be a module"),
        (lambda: ConvolutiveFCA(2, RATE)(torch.zeros(2, RATE)), "add a batch axis"),
        (lambda: ConvolutiveFCA(2, RATE)(torch.zeros(1, RATE, 2)), "microphones second"),
        (lambda: ConvolutiveFCA(2, RATE)(torch.zeros(1, 2, 99)), "too short"),
        (lambda: ConvolutiveFCA(2, RATE)(torch.zeros(1, 2, RATE).short()), "floating-point"),
        (
            lambda: ConvolutiveFCA(2, RATE, source_model=nn.Conv2d(2, 2, 3))(rooms(1).sum(1)),
            "pad its convolutions",
        ),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_loss_sees_complex_leaks(dtype):
    sources = torch.randn(1, 2, 50_000, dtype=dtype)
    errors = UnmixingLoss().errors(sources + 0.6j * sources.flip(1), sources)
    assert errors.item() == pytest.approx((2 * 0.36 / 1.36) ** 0.5, abs=0.01)
    assert UnmixingLoss().errors(1j * sources, sources) < 1e-6


def test_the_loss_sees_delayed_leaks_at_each_frequency():
    sources = torch.randn(1, 2, 100_000)
    outputs = sources.roll(3, 2) + 0.6 * sources.flip(1).roll(20, 2)
    criterion = UnmixingLoss(n_fft=512)
    expected = (2 * 0.36 / 1.36) ** 0.5
    assert criterion.errors(outputs, sources).item() == pytest.approx(expected, abs=0.01)
    assert criterion.errors(sources.flip(1).roll(3, 2), sources) < 0.01
    with pytest.raises(InputError, match="lower n_fft"):
        criterion(outputs[..., :999], sources[..., :999])


@pytest.mark.parametrize("gains", [[1, 0.003], [0.003, 1], [1, 300, 0.01, 1, 0.003]])
def test_only_the_first_microphones_gain_matters(gains):
    x, layer = rooms(2, 2, len(gains)).sum(1), ConvolutiveFCA(len(gains), RATE, 2)
    scaled = layer(x * x.new_tensor(gains)[:, None])
    torch.testing.assert_close(scaled / gains[0], layer(x), atol=1e-6, rtol=0)


def test_the_alignment_is_not_repeated_in_the_backward_pass():
    x = rooms(1, 3, 3).sum(1).requires_grad_()
    loss = ConvolutiveFCA(3, RATE)(x).abs().mean()
    with mock.patch.object(cacgmm, "align_permutations") as align:
        loss.backward()
    assert not align.called and x.grad.isfinite().all()


@settings(max_examples=20)
@given(st.integers(1, 8), st.integers(0, 99))
def test_swaps_in_parallel_equal_swaps_one_at_a_time(count, seed):
    similarity = torch.rand(count, count, generator=torch.Generator().manual_seed(seed))
    expected = list(range(count))
    for i, j in list(combinations(range(count), 2)) * (1 if count == 2 else 2):
        advantage = similarity[:, i] - similarity[:, j]
        if advantage[expected[j]] > advantage[expected[i]]:
            expected[i], expected[j] = expected[j], expected[i]
    partners = _swap_partners(count, similarity.device)
    found = _match_centroids(similarity[None], torch.eye(count)[None], partners)
    assert found[0].tolist() == expected


def test_smoothing_over_frequency_averages_the_bins_that_exist():
    values = torch.rand(2, 9, 3, 4, dtype=torch.float64)
    expected = torch.stack([values[:, max(k - 2, 0) : k + 3].mean(1) for k in range(9)], 1)
    torch.testing.assert_close(smooth_over_frequency(values, 2, 9), expected)
