"""Images with a shared margin, and colour images whose chroma is damaged."""

import io

import numpy as np
import pytest
import torch
from helpers import BLEND, error, report
from PIL import Image

from torchfca import separate
from torchfca._io import demo_data as samples
from torchfca.nn import InstanceFCA


def blended(sources):
    """The mixing of sources with variance 1, and their blend."""
    return BLEND * sources.flatten(1).std(1), torch.tensordot(BLEND, sources, 1)


def by_layer(z):
    return InstanceFCA(2).unmix(z[None].float()).mixing[0]


@pytest.fixture(scope="module")
def colour():
    """Two photographs (2, 3, H, W), off their own JPEG grid."""
    images = [Image.open(path).resize((330, 250)) for path in samples.photo_paths()[2:4]]
    return torch.from_numpy(np.stack(images)).movedim(-1, 1).double()


def as_jpeg(image, file):
    Image.fromarray(image.movedim(0, -1).round().byte().numpy()).save(file, "JPEG", quality=90)
    return torch.from_numpy(np.array(Image.open(file))).movedim(-1, 0)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("margin", [(80, 80, 80, 80), (3, 3, 3, 3), (0, 0, 60, 60), (120, 0, 0, 0)])
def test_a_shared_margin(margin, noise, photos):
    sources = torch.nn.functional.pad(128 + 35 * photos[2:, 50:230, 90:270], margin, value=255)
    mixing, z = blended(sources)
    assert error(mixing, separate(z + noise * torch.randn_like(z))) < 0.015


def test_a_shared_round_outline(photos):
    places = torch.arange(280) - 140
    is_inside = places**2 + places[:, None] ** 2 < 120**2
    mixing, z = blended((128 + 35 * photos[2:, :280, :280]).where(is_inside, 255))
    assert error(mixing, separate(z.round())) < 0.015


@pytest.mark.parametrize("unmix", [separate, by_layer])
def test_colour_jpeg(unmix, colour):
    mixing, z = blended(colour)
    assert error(mixing, unmix(torch.stack([as_jpeg(image, io.BytesIO()) for image in z]))) < 0.03


def test_colour_jpeg_files(colour, cli, tmp_path):
    mixing, z = blended(colour)
    paths = [tmp_path / name for name in ("a.jpg", "b.jpg")]
    for image, path in zip(z, paths, strict=True):
        as_jpeg(image, path)
    cli("separate", *paths, "--out", tmp_path / "out")
    found = report(tmp_path / "out")
    assert error(mixing, torch.tensor(found["mixing"])) < 0.03 and not found["warnings"]


@pytest.mark.parametrize("unmix", [separate, by_layer])
def test_a_source_that_the_luma_does_not_show(unmix, colour):
    hues = 128 + colour[1] - colour[1].mean(0)
    mixing, z = blended(torch.stack([colour[0], hues]))
    assert error(mixing, unmix(z + 0.3 * torch.randn_like(z))) < 0.03


def test_the_gradient_on_colour_images_agrees_with_finite_differences(colour):
    z = blended(colour[..., 100:140, 100:140])[1][None] / 255
    z = (z + 0.01 * torch.randn_like(z)).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: InstanceFCA(2).unmix(x).mixing, z, fast_mode=True)
