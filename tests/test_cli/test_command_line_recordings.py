"""--align, --mask, and the command line's own words for doubts."""

import numpy as np
import pytest
import tifffile
import torch
from helpers import BLEND, correlation, error, mixed, report, shots
from PIL import Image


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_align_and_apply(cli, photos, tmp_path):
    z = (shots(photos[:2], 1, 1, (2.5, -3.2))[0] * 35 + 110).clamp(0, 255).round().byte().numpy()
    for name, image in zip(("a.png", "b.png"), z, strict=True):
        Image.fromarray(image).save(name)
    assert "--align" in cli("separate", "a.png", "b.png", "--out", "plain")
    tifffile.imwrite("both.tif", z, photometric="minisblack")
    output = cli("separate", "both.tif", "--out", "single")
    assert "warning" in output and "align" not in output

    assert "warning" not in cli("separate", "a.png", "b.png", "--align", "--out", "out")
    found = report(tmp_path / "out")
    assert error(BLEND, found["mixing"]) < 0.02
    assert np.linalg.norm(found["source_errors"]) == pytest.approx(found["error_estimate"])
    cli("apply", "out/report.json", "a.png", "b.png", "--out", "again")
    first, again = (np.array(Image.open(f"{out}/source_1.png")) for out in ("out", "again"))
    assert np.array_equal(first, again)
    assert max(correlation(first[20:-20, 20:-20], x[20:-20, 20:-20]) for x in photos[:2]) > 0.99


def test_a_mask_for_images_with_nan(cli, photos, tmp_path):
    mixing, z = mixed(photos[:2])
    mask = np.ones(z.shape[1:], bool)
    z[:, 50:150, 60:200], mask[50:150, 60:200] = torch.nan, False
    tifffile.imwrite("z.tif", z.float().numpy(), photometric="minisblack")
    Image.fromarray(mask).save("mask.png")
    cli("separate", "z.tif", "--out", "out", fails="--mask")
    cli("separate", "z.tif", "--mask", "mask.png", "--out", "out")
    cli("apply", "out/report.json", "z.tif", "--out", "again")
    assert error(mixing, report(tmp_path / "out")["mixing"]) < 0.005
    assert np.array_equal(np.isfinite(tifffile.imread("again/source_1.tif")), mask)


def test_a_mask_and_a_share_for_signals(cli, voices, tmp_path):
    mixing, z = mixed(voices, channels=3)
    z[:, :3000] = 50 * torch.randn(3, 3000)
    np.save("z.npy", z)
    np.savetxt("mask.csv", np.arange(z.shape[1]) >= 3000, "%d", header="good", comments="")
    cli("separate", "z.npy", "--mask", "mask.csv", "--components", "0.99", "--out", "out")
    assert error(mixing, report(tmp_path / "out")["mixing"]) < 0.005
    cli("separate", "z.npy", "--align", "--out", "other", fails="needs real images")


def test_sources_are_counted_as_the_files_are(cli, voices, tmp_path):
    np.save("z.npy", mixed([voices[0], *torch.randn(2, voices.shape[1])])[1])
    output = cli("separate", "z.npy", "--out", "out")
    number = np.argmin(report(tmp_path / "out")["source_errors"]) + 1
    assert f"below 0.05: {number};" in output
