"""Baselines, the order of samples, display palettes, mask pages and structured arrays."""

import numpy as np
import pytest
import soundfile
import tifffile
import torch
from helpers import BLEND, correlation, error, mixed, report
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from torchfca import separate
from torchfca._io import demo_data as samples
from torchfca._io.images.picture import is_display_table
from torchfca._io.tables.column_roles import roles


def without_first(cli, folder, *files, flags=()):
    cli("separate", *files, *flags, "--out", folder / "o")
    return cli("apply", folder / "o", *files, "--without", 1, "--out", folder / "r")


FORMATS = {
    "csv": (
        lambda p, z: np.savetxt(p, z.T, delimiter=","),
        lambda p: np.loadtxt(p, delimiter=",").T,
    ),
    "npy": (np.save, np.load),
    "wav": (lambda p, z: soundfile.write(p, z.T, 8000, "DOUBLE"), lambda p: soundfile.read(p)[0].T),
}


@pytest.mark.parametrize("suffix", FORMATS)
def test_removing_a_source_keeps_the_baselines_and_the_residual(suffix, cli, tmp_path, generator):
    z = mixed(samples.voices(3, 8000, generator))[1].numpy() / 100 + [[0.5], [0.3], [-0.2]]
    write, read = FORMATS[suffix]
    write(tmp_path / f"z.{suffix}", z)
    flags = ["--components", 2, "--method", "tiles"]
    without_first(cli, tmp_path, tmp_path / f"z.{suffix}", flags=flags)
    mixing, unmixing = (np.array(report(tmp_path / "o")[key]) for key in ("mixing", "unmixing"))
    expected = z - mixing[:, :1] @ unmixing[:1] @ (z - z.mean(1, keepdims=True))
    np.testing.assert_allclose(read(tmp_path / f"r/rebuilt_1.{suffix}"), expected, atol=1e-9)


@pytest.mark.parametrize(("step", "sign"), [(1e-6, 1), (0.02, -1)])
def test_samples_that_are_sorted_by_a_channel(step, sign):
    mixing, z = mixed(torch.randn(3, 3000, dtype=torch.float64) ** 3)
    z = (z / step).round()
    assert error(mixing, separate(z[:, (sign * z[1]).argsort()])) < 0.05


@pytest.mark.parametrize("suffix", ["csv", "npz"])
@pytest.mark.parametrize(("column", "sign"), [(0, 1), (0, -1), (1, 1)])
def test_a_column_that_the_rows_are_sorted_by_is_a_channel(column, sign, suffix, cli, tmp_path):
    mixing, z = mixed(torch.randn(3, 3000, dtype=torch.float64) ** 3)
    z, path = z[:, (sign * z[column]).argsort()].numpy(), tmp_path / f"z.{suffix}"
    if suffix == "csv":
        np.savetxt(path, z.T, delimiter=",", header="a,b,c", comments="")
    else:
        np.savez(path, **dict(zip("abc", z, strict=True)))
    cli("separate", path, "--out", tmp_path / "o")
    assert error(mixing, torch.tensor(report(tmp_path / "o")["mixing"])) < 0.05


@given(st.integers(200, 5000), st.integers(0, 99))
def test_an_uneven_clock_is_told_from_a_sorted_channel(rows, seed):
    random = np.random.default_rng(seed)
    is_pause = np.isin(np.arange(rows), [3, rows // 3])
    clocks = [
        np.arange(rows) + random.uniform(-0.4, 0.4, rows),
        np.arange(rows) // 10 * 1.0,
        np.cumsum(1.0 + 1000 * is_pause),
        np.cumsum(random.exponential(size=rows)),
        np.geomspace(1, 1000, rows),
    ]
    assert [roles(["x"], [clock]) for clock in clocks] == [["a clock"]] * len(clocks)
    channel = np.sort(random.normal(size=rows))
    assert roles(["x"], [channel]) == roles(["x"], [(20 * channel).round()]) == [None]
    assert roles(["time"], [channel]) == ["a clock"]


def test_a_trend_beside_real_signals_is_not_taken_for_sorting(voices):
    z = torch.cat([BLEND @ voices, torch.linspace(0, 1, voices.shape[1])[None]])
    assert separate(z).method != "ica"


def fire():
    knots = [[0, 0, 255, 255], [0, 0, 128, 255], [0, 200, 0, 255]]
    ramps = np.stack([np.interp(range(256), [0, 64, 160, 255], each) for each in knots], 1)
    ramps[0], ramps[-1] = (0, 255, 0), (0, 0, 255)  # The ends mark clipped pixels.
    return ramps.astype(np.uint8)


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_a_display_palette_is_not_applied(suffix, photos, cli, tmp_path):
    z = (torch.tensordot(BLEND, photos[:2], 1) * 35 + 120).round().clamp(0, 255).byte().numpy()
    files = [tmp_path / f"{n}.{suffix}" for n in (0, 1)]
    for indices, path in zip(z, files, strict=True):
        image = Image.fromarray(indices)
        image.putpalette(fire().tobytes())
        image.save(path)
    cli("separate", *files, "--out", tmp_path / "o")
    assert error(BLEND, report(tmp_path / "o")["mixing"]) < 0.01


@pytest.mark.parametrize("palette", [Image.Palette.WEB, Image.Palette.ADAPTIVE])
def test_the_palette_of_a_picture_is_no_display_table(palette):
    for path in samples.photo_paths()[:7]:
        image = Image.open(path).convert("RGB").reduce(4).convert("P", palette=palette)
        assert not is_display_table(np.reshape(image.getpalette(), (-1, 3)), np.asarray(image))


def test_a_mask_page_is_used_and_kept(photos, cli, tmp_path):
    mixing, z = mixed(photos[:3])
    pixels = (z * 25 + 100).round().clamp(0, 255).byte().movedim(0, 2).numpy()
    mask = np.ones(pixels.shape[:2], bool)
    mask[:90, :200], pixels[:90, :200] = (
        False,
        np.random.default_rng(0).integers(0, 255, (90, 200, 3)),
    )
    with tifffile.TiffWriter(tmp_path / "z.tif") as tiff:
        tiff.write(pixels, photometric="rgb", metadata=None)
        tiff.write(mask, photometric="mask", subfiletype=4, metadata=None)
    without_first(cli, tmp_path, tmp_path / "z.tif")
    assert error(mixing, report(tmp_path / "o")["mixing"]) < 0.03
    with tifffile.TiffFile(tmp_path / "r/rebuilt_1.tif") as tiff:
        rebuilt, kept = (page.asarray() for page in tiff.pages)
    np.testing.assert_array_equal(kept, mask)
    np.testing.assert_allclose(rebuilt[mask].mean(0), pixels[mask].mean(0), atol=0.2)


@pytest.mark.parametrize("suffix", ["npy", "npz"])
def test_the_numeric_fields_of_a_structured_array(suffix, voices, cli, tmp_path):
    table = np.zeros(voices.shape[1], [("day", "M8[D]"), ("a", "f4"), ("note", "U3"), ("b", "f4")])
    table["day"], table["note"] = np.arange(len(table)), "=ok"
    table["a"], table["b"] = (BLEND @ voices).numpy()
    (np.save if suffix == "npy" else np.savez)(tmp_path / f"z.{suffix}", table)
    without_first(cli, tmp_path, tmp_path / f"z.{suffix}")
    rebuilt = np.load(tmp_path / f"r/rebuilt_1.{suffix}")
    rebuilt = rebuilt if suffix == "npy" else rebuilt["arr_0"]
    assert (
        rebuilt.dtype == table.dtype and (rebuilt[["day", "note"]] == table[["day", "note"]]).all()
    )
    assert max(abs(correlation(rebuilt["a"].copy(), voice)) for voice in voices) > 0.999
