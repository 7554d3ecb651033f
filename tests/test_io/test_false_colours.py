"""Grey channels that a microscope's software exported in colours."""

import json

import numpy as np
import pytest
import tifffile
import torch
from helpers import BLEND, error, report
from PIL import Image

from torchfca._io.formats import open_mixtures
from torchfca._io.images.files import READ_AS_GREY
from torchfca._io.options import ReadOptions

GREEN, RED, BLUE, GREY = (0, 1, 0), (1, 0, 0), (0, 0, 1), (1, 1, 1)
CYAN, MAGENTA, ORANGE = (0, 1, 1), (1, 0, 1), (1, 0.5, 0)


@pytest.fixture
def channels(photos):
    sources = photos[:2, :160, :160]
    sources = (sources - sources.min()) / (sources.max() - sources.min())
    return (255 * torch.tensordot(BLEND, sources, 1)).round().numpy()


def coloured(channels, colours):
    return (channels[..., None] * np.array(colours)[:, None, None]).round().astype(np.uint8)


def export(pictures, folder, suffix=".png"):
    paths = [folder / f"{name}{suffix}" for name in "ab"]
    for path, picture in zip(paths, pictures, strict=True):
        Image.fromarray(picture).save(path, quality=95)
    return paths


@pytest.mark.parametrize("colours", [(GREEN, RED), (CYAN, MAGENTA), (BLUE, ORANGE), (GREY, GREEN)])
def test_they_are_unmixed_and_rebuilt_in_their_colours(colours, channels, cli, tmp_path):
    pictures = coloured(channels, colours)
    paths = export(pictures, tmp_path)
    said = cli("separate", *paths, "--out", tmp_path / "o")
    assert "false colours" in said and "warning" not in said
    assert error(BLEND, torch.tensor(report(tmp_path / "o")["mixing"])) < 0.02
    open_mixtures(paths, ReadOptions()).write_rebuilt(torch.eye(2).double(), tmp_path)
    for number, picture in enumerate(pictures, 1):
        rebuilt = np.asarray(Image.open(tmp_path / f"rebuilt_{number}.png"))
        np.testing.assert_allclose(rebuilt, picture, atol=1)


@pytest.mark.parametrize("form", ["JPEG", "scale bar", "pages"])
def test_other_forms_give_the_same_intensities(form, channels, tmp_path):
    pictures = coloured(channels, (GREEN, MAGENTA))
    if form == "scale bar":
        pictures[:, -20:-10, 10:150] = channels[:, -20:-10, 10:150] = 255
    paths = export(pictures, tmp_path, ".jpg" if form == "JPEG" else ".png")
    if form == "pages":
        paths = [tmp_path / "z.tif"]
        tifffile.imwrite(paths[0], pictures, photometric="rgb", metadata=None)
    read = 255 * open_mixtures(paths, ReadOptions()).load().numpy()
    assert np.abs(read - channels).mean() < (4 if form == "JPEG" else 1e-3)


@pytest.mark.parametrize("colour", [GREEN, CYAN])
def test_channels_of_one_colour_keep_it(colour, channels, cli, tmp_path):
    paths = export(coloured(channels, (colour, colour)), tmp_path)
    assert "false colours" not in cli("separate", *paths, "--out", tmp_path / "o")
    assert error(BLEND, torch.tensor(report(tmp_path / "o")["mixing"])) < 0.02


def test_colour_photographs_keep_their_colours(tmp_path):
    from skimage import data

    pictures = [x[:200, :200] for x in (data.coffee(), data.rocket())]
    assert open_mixtures(export(pictures, tmp_path), ReadOptions()).load().shape[1] == 3


def test_a_report_that_was_fitted_to_the_luma_is_applied_to_it(channels, cli, tmp_path):
    paths = export(coloured(channels, (GREY, GREEN)), tmp_path)
    cli("separate", *paths, "--out", tmp_path / "o")
    luma = torch.tensor([[1], [0.587]]) * BLEND
    stored = {"mixing": luma.tolist(), "unmixing": luma.inverse().tolist(), "notes": [READ_AS_GREY]}
    (tmp_path / "old.json").write_text(json.dumps(report(tmp_path / "o") | stored))
    cli("apply", tmp_path / "old.json", *paths, "--out", tmp_path / "again")
    found = np.asarray(Image.open(tmp_path / "again/source_1.png"))
    truth = np.tensordot(BLEND.inverse(), channels, 1)[0]
    assert np.corrcoef(found.ravel(), truth.ravel())[0, 1] > 0.999
