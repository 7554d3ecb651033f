"""`denoise`, against known sources and known noise."""

import io

import numpy as np
import pytest
import torch
from helpers import BLEND
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage
from skimage import data

from torchfca import FCA, denoise
from torchfca._denoising import batches, wiener
from torchfca._denoising.denoise import measure_noise
from torchfca._imaging.jpeg_noise import jpeg_variances
from torchfca.errors import InputError


@pytest.fixture(scope="module")
def sources():
    """Two photographs (2, 170, 170), from 20 to 224."""
    pair = torch.from_numpy(np.stack([data.camera(), data.astronaut()[..., 1]])).double()
    return 20 + 0.8 * torch.nn.functional.avg_pool2d(pair, 3)


def blended(sources, mixing=BLEND):
    return torch.tensordot(mixing, sources, 1)


def through_jpeg(images, quality):
    files = [io.BytesIO() for _ in images]
    for image, file in zip(images, files, strict=True):
        pixels = image.round().byte().movedim(0, -1) if image.ndim == 3 else image.round().byte()
        Image.fromarray(pixels.numpy()).save(file, "JPEG", quality=quality)
    saved = torch.from_numpy(np.stack([np.asarray(Image.open(file)) for file in files])).double()
    return saved.movedim(-1, 1) if saved.ndim == 4 else saved


def gain(sources, z, mixing=BLEND, **options):
    """In dB over the plain inverse, with no allowance for scale or mean."""
    plain, clean = blended(z, mixing.pinverse()), denoise(z, mixing, **options).cpu()
    return float(20 * ((plain.cpu() - sources).norm() / (clean - sources).norm()).log10())


def measured(z, mixing=BLEND):
    pictures = batches.as_pictures(z[None])
    noise = measure_noise(pictures, mixing[None])
    return noise, noise.levels(pictures)[0]


CAMERAS = {
    "8-bit": (lambda light: (light + 0.5 * torch.randn_like(light)).round(), 1.5),
    "noise 5": (lambda light: light + 5 * torch.randn_like(light), 6),
    "shot noise": (lambda light: torch.poisson(8 * light) / 8, 5),
    "JPEG 90": (lambda light: through_jpeg(light, 90), 2.5),
}


@pytest.mark.parametrize("camera", CAMERAS)
def test_it_gains_without_being_told_the_noise(camera, sources, device):
    record, least = CAMERAS[camera]
    assert gain(sources, record(blended(sources)).to(device), BLEND.to(device)) > least


@pytest.mark.parametrize("levels", [(3, 3), (1, 6)])
@pytest.mark.parametrize("mixing", [BLEND, torch.eye(2).double()])
def test_it_finds_each_channels_level(mixing, levels, sources):
    levels = torch.tensor(levels).double()
    z = blended(sources, mixing) + levels[:, None, None] * torch.randn_like(sources)
    torch.testing.assert_close(measured(z, mixing)[1], levels, atol=0.3, rtol=0.12)
    assert gain(sources, z, mixing) > gain(sources, z, mixing, noise=levels) - 0.3


def test_it_finds_how_shot_noise_grows(sources):
    z = torch.poisson(2 * blended(sources)) / 2
    noise = measured(z)[0]
    expected = torch.stack(z.flatten(1).aminmax(dim=1), 1) / 2
    found = noise.sensor[0, 0] * noise.ranges[0, :, None] ** 2
    torch.testing.assert_close(found, expected, atol=10, rtol=0.25)


@pytest.mark.parametrize("quality", [80, 95])
@pytest.mark.parametrize("unit", [1, 1 / 255])
def test_jpegs_error_is_found_in_the_busy_blocks(unit, quality, sources):
    light = blended(sources)[:1, :168, :168]
    saved = through_jpeg(light, quality)
    true = torch.nn.functional.avg_pool2d((saved - light).square(), 8).flatten()
    found = jpeg_variances((saved * unit).float()).flatten() / unit**2
    assert torch.stack([true, found]).corrcoef()[0, 1] > 0.7
    assert 0.4 < found.mean() / true.mean() < 2
    assert jpeg_variances((light.round() * unit).float()) is None


def test_mixtures_with_no_noise_are_left_alone(sources):
    assert (denoise(blended(sources), BLEND) - sources).square().mean().sqrt() < 0.5
    torch.testing.assert_close(denoise(blended(sources), BLEND, noise=0), sources)


def test_texture_is_not_taken_for_noise():
    sources = torch.from_numpy(np.stack([data.grass(), data.gravel()])[:, :160, :160]).double()
    assert gain(sources, (blended(sources) + 0.5 * torch.randn_like(sources)).round()) > -0.2


def test_the_joint_filter_beats_one_for_each_output(sources):
    z = blended(sources) + 4 * torch.randn_like(sources)
    inverse = BLEND.inverse()
    apart = denoise(blended(z, inverse), noise=4 * inverse.norm(dim=1))
    assert (denoise(z, BLEND, noise=4) - sources).norm() < 0.95 * (apart - sources).norm()


def test_colours_help_each_other_and_slices_stay_apart():
    pair = np.stack([data.astronaut()[:240:2, :240:2], data.chelsea()[:240:2, :240:2]])
    sources = torch.from_numpy(pair).double().movedim(-1, 1)
    z = blended(sources) + 4 * torch.randn_like(sources)
    apart = torch.stack([denoise(plane, BLEND, noise=4) for plane in z.unbind(1)], 1)
    assert (denoise(z, BLEND) - sources).norm() < 0.9 * (apart - sources).norm()
    torch.testing.assert_close(denoise(z[:, :2], BLEND, noise=4), apart[:, :2])


def test_a_noisy_spare_channel_does_no_harm(sources):
    mixing = torch.cat([BLEND, torch.tensor([[0.9, 0.1]])])
    z = blended(sources, mixing)
    z += torch.tensor([2.0, 2, 20])[:, None, None] * torch.randn_like(z)
    assert (denoise(z, mixing) - sources).norm() < 1.03 * (denoise(z[:2], BLEND) - sources).norm()


@pytest.mark.parametrize("count", [1, 2, 5])
def test_the_elimination_solves_the_filters_equations(count):
    roots, signal, y = torch.randn(7, count, count), *torch.rand(2, 7, count).double()
    noise = roots.double() @ roots.double().mT
    expected = torch.linalg.solve(noise + signal.diag_embed(), y)
    torch.testing.assert_close(wiener._solve(noise, signal, y), expected)


def test_a_ramp_keeps_its_values_and_pure_noise_goes():
    ramp = torch.linspace(0, 100, 64).expand(1, 64, 64)
    assert (denoise(ramp, noise=0.1) - ramp).abs().max() < 0.05
    assert denoise(torch.randn(1, 64, 64)).std() < 0.2


def test_faint_counts_above_a_black_level(sources):
    light = (sources[:1] - 60).relu() / 40
    z = 4 + 10 * torch.poisson(light) + 0.3 * torch.randn_like(light)
    assert gain(4 + 10 * light, z, torch.eye(1).double()) > 7


def test_the_correlated_noise_of_a_camera_is_found():
    photo = torch.from_numpy(data.astronaut()[:256, 100:356]).movedim(2, 0).double()[None]
    z = (
        photo
        + 6
        * torch.from_numpy(ndimage.gaussian_filter(torch.randn_like(photo), (0, 0, 0.8, 0.8)))
        / 0.35
    )
    assert gain(photo, z, torch.eye(1).double()) > 2


def test_clean_mixtures_of_16_bits_lose_nothing(sources):
    assert gain(sources, (257 * blended(sources)).round() / 257) > -1


def test_tiles_leave_no_seams(sources, monkeypatch):
    z = (blended(sources) + 4 * torch.randn_like(sources))[:, :101]
    whole = denoise(z, BLEND)
    monkeypatch.setattr(batches, "_TILE_EXTENT", 100)
    torch.testing.assert_close(denoise(z, BLEND), whole)


@given(st.integers(8, 30), st.integers(8, 30), st.integers(-12, 12), st.integers(1, 3))
def test_units_and_offsets_do_not_matter(height, width, exponent, channels):
    z = torch.randn(
        channels, height, width, generator=torch.Generator().manual_seed(width)
    ).double()
    units = 10.0**exponent * torch.tensor([1, 1e3, 1e-3])[:channels, None, None].double()
    torch.testing.assert_close(denoise(units * (z + 7)) / units - 7, denoise(z), atol=1e-4, rtol=0)


@pytest.mark.parametrize("noise", [None, 0.3])
def test_the_gradient_matches_finite_differences(noise):
    z = (torch.randn(2, 16, 24).double().cumsum(2) / 4).requires_grad_()
    assert torch.autograd.gradcheck(lambda z: denoise(z, BLEND, noise=noise), z, fast_mode=True)


@pytest.mark.parametrize("noise", [None, 0, 0.1])
@pytest.mark.parametrize("flat", [slice(0, 20), slice(None)])
def test_flat_regions_have_finite_gradients(flat, noise):
    z = torch.rand(2, 40, 40)
    z[:, flat] = 0.5
    clean = denoise(z.requires_grad_(), BLEND, noise=noise)
    clean.square().sum().backward()
    assert z.grad.isfinite().all()
    torch.testing.assert_close(clean[:, :8], torch.full((2, 8, 40), 0.5))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_it_keeps_the_precision_and_takes_a_layers_mixing(dtype, sources):
    z = (blended(sources) + 3 * torch.randn_like(sources)).to(dtype)
    layer = FCA.for_images(2, scale="blend").initialize(z[None].float())
    with torch.autocast("cpu"):
        clean = denoise(z, layer.mixing)
    assert clean.dtype == dtype and clean.requires_grad
    assert (clean - denoise(z.double(), layer.mixing)).abs().mean() < 255 * torch.finfo(
        dtype
    ).eps + 0.01


@pytest.mark.parametrize(
    ("z", "options", "message"),
    [
        (torch.rand(2, 20, 20), {"mixing": [[1, 2], [2, 4]]}, "singular"),
        (torch.rand(2, 20, 20), {"mixing": [[1, 0], [2, 0]]}, "singular"),
        (torch.rand(2, 20, 20), {"mixing": torch.eye(3)}, "a row for each channel"),
        (torch.rand(2, 20, 20), {"mixing": torch.rand(2, 3)}, "at most as many sources"),
        (torch.rand(2, 20, 20), {"mixing": torch.eye(2) / 0}, "mixing holds"),
        (torch.rand(2, 20, 20), {"noise": -1}, "at least 0"),
        (torch.rand(2, 20, 20), {"noise": [1, 2, 3]}, "each of the 2 channels"),
        (torch.rand(20, 20), {}, r"z\[None\]"),
        (torch.rand(2, 20, 20, dtype=torch.complex64), {}, "real images"),
        (torch.rand(20, 20, 3), {}, "smaller than a block of 8×8"),
        (torch.randn(2, 20, 20).log(), {}, "z holds NaN"),
    ],
)
def test_bad_input(z, options, message):
    with pytest.raises(InputError, match=message):
        denoise(z, **options)
