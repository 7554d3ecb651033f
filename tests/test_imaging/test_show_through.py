"""torchfca separate --two-sided"""

import numpy as np
import pytest
import torch
from helpers import report
from PIL import Image

from torchfca._io import demo_data as samples


def sheet(generator, leak=0.2, degrees=0.8):
    sides = (samples.printed_page(420, 340, size, generator) for size in (18, 23))
    return [255 * x.numpy() for x in samples.scanned(*sides, leak, degrees, generator)]


def clean(cli, folder, scans, suffix="png", **options):
    files = [folder / f"{name}.{suffix}" for name in ("front", "back")]
    for scan, path in zip(scans, files, strict=True):
        Image.fromarray(scan.round().astype(np.uint8)).save(path, **options)
    printed = cli("separate", *files, "--two-sided", "--out", folder / "out")
    return printed, [Image.open(folder / f"out/source_{n}.{suffix}") for n in (1, 2)]


def ghost(side, true):
    """How far blank paper is from its true tone, in grey levels."""
    return np.abs((np.asarray(side) - true)[true > 0.99 * true.max()]).mean()


@pytest.mark.parametrize("is_turned_over_the_top", [False, True])
def test_each_side_comes_back_clean_as_it_lay(is_turned_over_the_top, generator, cli, tmp_path):
    scans, true = sheet(generator)
    if is_turned_over_the_top:
        scans[1], true[1] = scans[1, ::-1, ::-1], true[1, ::-1, ::-1]
    printed, sides = clean(cli, tmp_path, scans)
    for side, scan, expected in zip(sides, scans, true, strict=True):
        noise = 0.8  # the mean size of the scanner's
        assert ghost(side, expected) - noise < (ghost(scan, expected) - noise) / 4
        assert np.abs(np.asarray(side) - expected).mean() < 1.5
    assert "warning" not in printed
    assert report(tmp_path / "out")["page"]["leaks"] == pytest.approx([0.2, 0.2], abs=0.04)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_colour_size_and_resolution_are_kept(suffix, generator, cli, tmp_path):
    scans, true = sheet(generator)
    tint = np.array([1.0, 0.95, 0.8])
    front, back = scans[0, ..., None] * tint, scans[1, 6:-10, :-7]
    _, sides = clean(cli, tmp_path, [front, back], suffix, dpi=(300, 150))
    assert [(side.mode, side.size) for side in sides] == [("RGB", (340, 420)), ("L", (333, 404))]
    assert [float(each) for each in sides[1].info["dpi"]] == pytest.approx([300, 150], abs=0.0254)
    paper = np.asarray(sides[0])[true[0] > 0.99 * true.max()].mean(0)
    np.testing.assert_allclose(paper, true.max() * tint, atol=2.5)


def test_sides_of_different_sheets_stay_as_they_are(generator, cli, tmp_path):
    scans = [sheet(generator)[0][0], sheet(generator)[0][1]]
    printed, sides = clean(cli, tmp_path, scans)
    assert "no show-through was found" in printed
    np.testing.assert_array_equal(np.stack(sides), np.stack(scans).round())


def test_blank_sides_and_bad_use(cli, tmp_path):
    assert "no show-through" in clean(cli, tmp_path, np.full((2, 90, 90), 250.0))[0]
    files, out = [tmp_path / "front.png", tmp_path / "back.png"], ["--out", tmp_path / "no"]
    cli("separate", files[0], "--two-sided", *out, fails="a front and a back")
    cli("separate", *files, "--two-sided", "--method", "ica", *out, fails="no --method")
    cli("apply", tmp_path / "out/report.json", *files, *out, fails="--two-sided on the new")
    torch.save(torch.rand(90, 90), tmp_path / "a.pt")
    cli("separate", files[0], tmp_path / "a.pt", "--two-sided", *out, fails="no image")
    Image.new("L", (20, 20)).save(files[0])
    cli("separate", *files, "--two-sided", *out, fails="at least 64")
