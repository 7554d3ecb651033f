import io
import warnings

import numpy as np
import pytest
import scipy
import torch
from helpers import BLEND, correlation, error, mixed
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from skimage import data

from torchfca import separate
from torchfca._core import sampling
from torchfca._io import demo_data as samples
from torchfca.errors import FCAWarning, IdentifiabilityWarning, InputError, ModelMismatchWarning


def eight_bits(z):
    return ((z - z.min()) / (z.max() - z.min()) * 255).round()


def noisy(z):
    return z + 0.02 * z.std() * torch.randn_like(z)


@pytest.mark.parametrize(
    ("spoil", "most"), [(torch.clone, 0.002), (eight_bits, 0.005), (noisy, 0.006)]
)
@pytest.mark.parametrize("kind", ["photos", "voices"])
def test_photos_and_voices(kind, spoil, most, request, device):
    mixing, z = mixed(request.getfixturevalue(kind)[:2])
    z = spoil(z).to(device)
    before, state = z.clone(), torch.get_rng_state()
    result = separate(z)
    assert error(mixing, result) < most and result.method == "tiles" and result.converged
    assert torch.equal(z, before) and torch.equal(state, torch.get_rng_state())
    assert (result.sources.dtype, result.sources.device) == (z.dtype, z.device)
    torch.testing.assert_close(result.rebuild(), z)
    torch.testing.assert_close(result.sources.flatten(1).var(1, correction=0), z.new_ones(2))
    assert torch.equal(separate(z).mixing, result.mixing)


def test_the_method_follows_the_data(generator, device):
    mixing, z = mixed(samples.free_matrices(3, 120, 180, generator))
    result = separate(z.to(device))
    assert result.method == "free" and error(mixing, result) < 0.006
    mixing, z = mixed([torch.rand(150, 150), torch.empty(150, 150).exponential_()])
    result = separate(z.to(device))
    assert result.method == "ica" and error(mixing, result) < 0.01


@pytest.mark.parametrize(("least", "most"), [(0, 1e-4), (0.02, 5e-3)])
def test_free_matrices_keep_their_accuracy_at_any_conditioning(least, most, generator):
    grid = (torch.arange(200, dtype=torch.float64) + 0.5) / 200
    bases = [(samples.haar(200, 200, generator), samples.haar(300, 200, generator)) for _ in "ab"]
    sources = [u * (grid**power + least) @ v.T for (u, v), power in zip(bases, (2, 5), strict=True)]
    mixing, z = mixed(samples.standardized(sources))
    assert error(mixing, separate(z)) < most


def test_a_result_can_take_part_in_autograd(photos):
    result = separate(eight_bits(mixed(photos[:2])[1]))
    tensors = [value for value in vars(result).values() if isinstance(value, torch.Tensor)]
    assert tensors and not any(tensor.is_inference() for tensor in tensors)


@pytest.mark.parametrize("seed", range(4))
def test_steady_gaussian_signals_are_told_apart_by_their_colour(seed):
    noise = np.random.default_rng(seed).normal(size=(3, 20_000))
    coloured = [
        scipy.signal.lfilter([1], [1, -r], x) for r, x in zip((0.9, 0.5, -0.3), noise, strict=True)
    ]
    mixing, z = mixed(torch.from_numpy(np.stack(coloured)), seed=seed)
    assert error(mixing, separate(z)) < 0.05


def test_self_adjoint_and_complex_input(generator, voices):
    mixing, z = mixed(samples.wigner_and_wishart(200, generator))
    assert error(mixing, separate(z)) < 0.03
    mixing, z = mixed(voices)
    assert error(mixing, separate(torch.complex(*z.chunk(2, 1)))) < 0.005


def test_method_and_embedding_can_be_named(photos):
    mixing, z = mixed(photos[:2])
    result = separate(z, method="free")
    assert result.method == "free" and error(mixing, result) < 0.02
    result = separate(z, method="ica", embedding="differences")
    assert result.method == "ica" and error(mixing, result) < 0.03
    assert error(mixing, separate(z, method="tiles", embedding="dct")) < 0.005


def test_the_estimate_tracks_the_error(photos):
    ratios = []
    for seed in range(20):
        mixing, z = mixed(photos[torch.randperm(4)[:2]], seed=seed)
        result = separate((eight_bits, noisy)[seed % 2](z))
        ratios.append(result.error_estimate / error(mixing, result))
    assert sum(0.2 < ratio < 5 for ratio in ratios) >= 16


def test_colour_planes_all_count():
    colour = torch.from_numpy(np.stack([data.coffee()[:200, :300], data.chelsea()[:200, :300]]))
    sources = colour.movedim(-1, 1).double()
    sources[:, :2] = torch.randn(2, 2, 200, 300)  # only the last plane tells them apart
    mixing, z = mixed(sources)
    result = separate(z)
    assert result.sources.shape == z.shape and error(mixing, result) < 0.01


HARD_PHOTOS = {
    "small": (lambda x: x[:, 100:164, 200:264], 0.03),
    "saturated": (lambda x: x.clamp(-0.5, 0.3), 0.005),
    "shared border": (lambda x: torch.nn.functional.pad(x, (37,) * 4, value=-2.0), 0.005),
    "aligned": (lambda x: torch.stack([x[0], x[0].flip(1)]), 0.005),
}


@pytest.mark.parametrize(("change", "most"), HARD_PHOTOS.values(), ids=HARD_PHOTOS)
def test_hard_photos(photos, change, most):
    mixing, z = mixed(change(photos[:2]))
    assert error(mixing, separate(z)) < most


def test_blank_stretches_do_not_hide_the_noise(photos, voices):
    for sources, padding in ((photos[:2], (37,) * 4), (voices, (50_001, 70_000))):
        mixing, z = mixed(sources)
        assert error(mixing, separate(torch.nn.functional.pad(noisy(z), padding))) < 0.008


def test_jpeg_compression_does_not_pull_towards_the_channels(photos):
    def saved(image):
        file = io.BytesIO()
        Image.fromarray(image.byte().numpy()).save(file, "JPEG", quality=90)
        return np.asarray(Image.open(file))

    z = eight_bits(torch.tensordot(BLEND, samples.standardized(list(photos[:2])), 1))
    assert error(BLEND, separate([saved(image) for image in z])) < 0.03


@pytest.mark.parametrize(
    "shapes",
    [
        ("cosine", "square"),
        ("square", "sawtooth"),
        ("cosine", "cosine"),
        ("cosine", "square", "sawtooth"),
    ],
)
@pytest.mark.parametrize("length", [3000, 16_000])
def test_periodic_waveforms(shapes, length):
    cycles = (43.3, 25.1, 10.7)
    mixing, z = mixed(
        [samples.waveform(*wave, length) for wave in zip(shapes, cycles, strict=False)]
    )
    assert error(mixing, separate(z)) < 0.01


@pytest.mark.parametrize(
    ("rows", "dtype"),
    [
        ([[1, 1], [1, 1 + 1e-7]], torch.float64),
        ([[1, 1], [1, 1.001]], torch.float32),
        ([[1e-4, 3e-5], [4e4, 1e5]], torch.float32),
    ],
)
def test_nearly_equal_mixtures_and_extreme_gains(photos, rows, dtype):
    mixing = torch.tensor(rows, dtype=torch.float64)
    z = torch.tensordot(mixing, photos[:2], 1).to(dtype)
    assert error(mixing, separate(z)) < 0.005


def test_more_channels_than_sources(photos):
    mixing, z = mixed(photos[:2], channels=5)
    assert error(mixing, separate(noisy(z), 2)) < 0.01
    assert separate(z, 1).sources.shape == (1, 288, 384)


@pytest.mark.parametrize("count", [32, 64])
def test_many_sources(count, generator):
    mixing, z = mixed(samples.voices(count, 40_000, generator))
    result = separate(z)
    assert error(mixing, result) < 0.05 and result.method == "tiles"


def test_large_input_keeps_a_source_that_is_heard_only_briefly(monkeypatch, generator):
    monkeypatch.setattr(sampling, "ENOUGH_SAMPLES", 1 << 16)
    sources = samples.voices(2, 1 << 19, generator)
    start = 4 * sampling.SIGNAL_PIECE
    sources[1, :start] = sources[1, start + 8000 :] = 0
    mixing, z = mixed(sources)
    assert sampling.representative_pieces(z)[0].numel() < z.shape[1] / 3
    assert error(mixing, separate(z)) < 0.005


@pytest.mark.parametrize("shape", [(2, 100, 120), (2, 10_000), (3, 64, 64)])
@pytest.mark.parametrize("seed", range(3))
def test_gaussian_sources_are_never_trusted(shape, seed):
    torch.manual_seed(seed)
    with pytest.warns(IdentifiabilityWarning):
        assert separate(mixed(torch.randn(shape))[1]).error_estimate > 0.1


@pytest.mark.parametrize("delay", [1, 7, 500])
def test_delays_and_echoes_warn(voices, delay):
    direct = BLEND @ voices
    late = torch.stack([direct[0], direct[1].roll(delay)])
    for z in (late, direct + 0.5 * BLEND.flip(0) @ voices.roll(delay, 1)):
        with pytest.warns(ModelMismatchWarning):
            assert separate(z).error_estimate > 0.05


@pytest.mark.parametrize(
    "move",
    [
        lambda x: x.roll(1, 1),
        lambda x: x.roll((12, 7), (0, 1)),
        lambda x: torch.from_numpy(scipy.ndimage.rotate(x, 10, reshape=False)),
        lambda x: torch.from_numpy(scipy.ndimage.rotate(x, 1, reshape=False)),
    ],
)
def test_misaligned_images_warn(photos, move):
    z = torch.tensordot(BLEND, photos[:2], 1)
    with pytest.warns(ModelMismatchWarning):
        separate(torch.stack([z[0], move(z[1])]))


def test_apply_and_rebuild(voices):
    z = BLEND @ voices
    result = separate(z[:, :16_000])
    new = result.apply(z[:, 16_000:].numpy())
    unwanted = int(correlation(new[1], voices[1, 16_000:]) > 0.999)
    assert correlation(new[unwanted], voices[1, 16_000:]) > 0.999
    expected = BLEND[:, :1] * voices[0]
    torch.testing.assert_close(result.rebuild(z, without=[unwanted]), expected, atol=0.02, rtol=0)
    with pytest.raises(InputError, match="same channels"):
        result.apply(z.T)
    with pytest.raises(InputError, match="index"):
        result.rebuild(without=[2])


@given(st.lists(st.integers(5, 70), min_size=1, max_size=2), st.sampled_from([0, 1, 2]))
def test_any_small_input_gives_finite_numbers(sides, kind):
    z = torch.randn(3, *sides[:-1], sides[-1] + 5, generator=torch.Generator().manual_seed(kind))
    z = (z, z.sign(), z.cumsum(-1))[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FCAWarning)
        result = separate(z)
    assert result.error_estimate >= 0
    torch.testing.assert_close(result.rebuild(), z, atol=1e-2, rtol=0)


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (torch.randn(100), {}, "must have shape"),
        (torch.randn(5000, 2), {}, "transpose"),
        (torch.randn(2, 40, 40, 3), {}, "colours last"),
        (torch.randn(1, 100), {}, "at least 2"),
        (torch.randn(2, 5), {}, "only 5 samples"),
        (torch.randn(2, 100).log(), {}, "NaN"),
        (torch.eye(2)[:, :1] * torch.randn(100), {}, "channel 1 is constant"),
        (torch.randn(2, 100), {"method": "tile"}, "did you mean 'tiles'"),
        (torch.randn(2, 40, 40), {"embedding": "stft"}, "does not take"),
    ],
)
def test_bad_input(z, options, message):
    with pytest.raises(InputError, match=message):
        separate(z, **options)
