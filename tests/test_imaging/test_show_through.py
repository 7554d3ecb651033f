"""torchfca separate --two-sided"""

import numpy as np
import pytest
import torch
from helpers import report
from PIL import Image
from scipy import ndimage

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


def test_the_surround_of_a_page_stays_as_it_is(generator, cli, tmp_path):
    scans, true = sheet(generator, degrees=0)
    framed = np.pad(scans, ((0, 0), (50, 50), (60, 60)), constant_values=60)
    framed = framed[..., None] * np.array([1.0, 0.95, 0.8])
    printed, sides = clean(cli, tmp_path, framed)
    front = np.asarray(sides[0])
    np.testing.assert_array_equal(front[:45], framed[0, :45].round())
    assert ghost(front[50:-50, 60:-60, 0], true[0]) < ghost(scans[0], true[0]) / 2
    assert "warning" not in printed


def test_a_picture_at_the_edge_is_no_surround(generator, cli, tmp_path):
    pages = [samples.printed_page(420, 340, size, generator) for size in (18, 23)]
    pages[1][:100] = 0.2
    scans, true = (255 * x.numpy() for x in samples.scanned(*pages, 0.2, 0, generator))
    front = np.asarray(clean(cli, tmp_path, scans)[1][0])
    assert ghost(front[:90], true[0, :90]) < ghost(scans[0, :90], true[0, :90]) / 4


def test_a_curled_page_gets_a_warning(generator, cli, tmp_path):
    scans = sheet(generator)[0]
    rows, columns = np.mgrid[:420, :340].astype(float)
    places = [rows + 5 * np.sin(columns / 60), columns + 5 * np.sin(rows / 80)]
    scans[1] = ndimage.map_coordinates(scans[1], places, order=1, mode="nearest")
    assert "little of the show-through was removed" in clean(cli, tmp_path, scans)[0]
