"""`--denoise`, and a mixing in a CSV file."""

import numpy as np
import pytest
import soundfile
import tifffile
import torch
from helpers import BLEND, as_saved, correlation, report
from PIL import Image

SPILLOVER = np.array([[1, 0.25], [0.4, 1]])


@pytest.fixture
def noisy(photos, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    z = as_saved(torch.tensordot(BLEND, photos[:2, :160, :160], 1), noise=4)
    for name, image in zip(("a.png", "b.png"), z, strict=True):
        Image.fromarray(image.byte().numpy()).save(name)
    return "a.png", "b.png"


def residue(folder, photos):
    """The share of the written sources' variance that is not the photographs'."""
    outputs = [np.array(Image.open(path)) for path in sorted(folder.glob("source_*"))]
    best = [max(correlation(y, x[:160, :160]) for y in outputs) for x in photos[:2]]
    return 1 - np.square(best).mean()


def test_the_flag_is_advised_and_then_helps(noisy, cli, tmp_path, photos):
    assert "--denoise would" in cli("separate", *noisy, "--out", "plain")
    assert "--denoise would" not in cli("separate", *noisy, "--denoise", "--out", "clean")
    cli("apply", "plain", *noisy, "--denoise", "--out", "applied")
    assert "--denoise would" in cli("apply", "clean", *noisy, "--out", "unasked")
    for name in ("plain", "clean", "applied", "unasked"):
        stored, is_clean = report(tmp_path / name), name in ("clean", "applied")
        assert stored["noise"] == pytest.approx([4 / 255] * 2, rel=0.2)
        assert stored["denoised"] == is_clean
        ratio = residue(tmp_path / name, photos) / residue(tmp_path / "plain", photos)
        assert ratio < 0.4 if is_clean else ratio == pytest.approx(1)


@pytest.mark.parametrize("kind", ["photos", "white sources"])
def test_files_with_no_noise_get_no_advice(kind, cli, tmp_path, photos):
    sources = photos[:2, :160, :160] if kind == "photos" else torch.rand(2, 160, 160).double()
    np.save(tmp_path / "z.npy", torch.tensordot(BLEND, sources, 1))
    assert "--denoise" not in cli("separate", tmp_path / "z.npy", "--out", tmp_path / "out")


@pytest.mark.parametrize("flag", ["--align", "--blur", "--two-sided"])
def test_options_that_clash(flag, noisy, cli):
    cli("separate", *noisy, "--denoise", flag, "--out", "out", fails=f"with {flag}, since")


def test_files_and_reports_that_cannot_be_denoised(noisy, cli, tmp_path, voices):
    signals = (BLEND @ voices / 9).numpy()
    soundfile.write("z.wav", signals.T, 8000)
    np.savetxt("z.csv", signals.T[:500], delimiter=",")
    np.save("z.npy", signals)
    (tmp_path / "m.csv").write_text("1,0.2\n0.3,1")
    for name, cause in {"z.wav": "sound", "z.csv": "tables", "z.npy": "signals"}.items():
        for command in (["separate"], ["apply", "m.csv"]):
            cli(*command, name, "--denoise", "--out", "out", fails=f"{name} holds {cause}")
    cli("apply", "m.csv", *noisy, "--denoise", "--without", 1, "--out", "out", fails="--without")
    cli("separate", *noisy, "--align", "--out", "moved")
    cli("apply", "moved", *noisy, "--denoise", "--out", "out", fails="--align")
    gaps = np.random.default_rng(0).random((2, 40, 40))
    gaps[0, 0, 0] = np.nan
    np.savez("gaps.npz", gaps)
    np.save("mask.npy", np.isfinite(gaps[0]))
    cli("separate", "gaps.npz", "--mask", "mask.npy", "--denoise", "--out", "out", fails="missing")
    assert not (tmp_path / "out").exists()


@pytest.fixture
def dyes(photos, tmp_path, monkeypatch):
    """Two dyes' counts, whose mixtures are in green.tif and red.tif."""
    monkeypatch.chdir(tmp_path)
    counts = (2000 + 300 * photos[:2, :48, :64]).numpy()
    for name, image in zip(("green", "red"), np.tensordot(SPILLOVER, counts, 1), strict=True):
        tifffile.imwrite(f"{name}.tif", image.round().astype(np.uint16))
    return counts


def written(folder="out"):
    return np.stack([tifffile.imread(f"{folder}/source_{number}.tif") for number in (1, 2)])


@pytest.mark.parametrize(
    "text",
    [
        "1,0.25\n0.4,1\n",
        "GFP,mCherry\n1,0.25\n0.4,1",
        "green,1,0.25\nred,0.4,1",
        ",GFP,mCherry\nred.tif,0.4,1\nGreen,1,0.25",
        "channel,GFP,mCherry\r\ngreen,1,0.25\r\nred,0.4,1\r\n,,\r\n",
        '"GFP","mCherry"\n"red",0.4,1\n"green",1,0.25',
        "dye,red,green\nGFP,0.4,1\nmCherry,1,0.25",
        "\ufeff;GFP;mCherry\ngreen;1,000;0,250\nred;0,400;1,000",
        "# measured on Monday\n100%\t25%\n40%\t100%",
        "Spillover\n1,0.25\n0.4,1",
        "sep=;\n1;0,25\n0,4;1",
        "Gain,10,10\nchannel,GFP,mCherry\n\ngreen,100%,25%\nred,40%,100%",
        ",,,\n,,GFP,mCherry\n,green,1,0.25\n,red,0.4,1",
        ",488,561\ngreen,1,0.25\nred,0.4,1",
        "# GFP mCherry\n1 0.25\n0.4 1",
        "100,25\n40,100",
        "3000,200\n1200,800",
        "1.0e+00 2.5e-01\n4.0e-01 1.0e+00",
    ],
)
def test_a_spillover_matrix_gives_the_counts(text, dyes, cli, tmp_path):
    (tmp_path / "m.csv").write_text(text, encoding="utf-8")
    rows = ["--rows", "sources"] if text.startswith("dye") else []
    said = cli("apply", "m.csv", "green.tif", "red.tif", *rows, "--out", "out")
    np.testing.assert_allclose(written(), dyes, atol=1.5)
    assert "for each channel" in said and "warning" not in said
    assert ("source_1 is GFP" in said) == ("GFP" in text)
    cli("apply", "out", "green.tif", "red.tif", "--out", "again")
    np.testing.assert_array_equal(written("again"), written())


@pytest.mark.parametrize(
    "text",
    [
        ",488,561\n525,1,0.25\n610,0.4,1",
        ",0,1\n0,1,0.25\n1,0.4,1",
        "525,1,0.25\n610,0.4,1",
        "a,1,0.25\nb,0.4,1",
    ],
)
def test_names_that_match_no_channel_get_a_warning(text, dyes, cli, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    assert "taken in order" in cli("apply", "m.csv", "green.tif", "red.tif", "--out", "out")
    np.testing.assert_allclose(written(), dyes, atol=1.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0,0\n0,1,0\n0,0,1", "3×3 matrix, but the files hold 2 channels"),
        ("1,0,0.5\n0,1,0.5", "no more sources than channels"),
        ("1,2\n2,4", "singular"),
        ("1,0.2\n0.3,1,0", "row 1 and column 3"),
        ("1,0.2\n,1", "row 2 and column 1"),
        ("1,0.2\n0.3,nan", "row 2 and column 2"),
        ("Date,Monday\n1,0.2,0\n0.3,1,0", "fewer names than columns"),
        ("red,1,0.2\nblue,0.3,1", "only in part"),
        ("GFP,mCherry", "no rows of numbers"),
        ("", "no rows of numbers"),
    ],
)
def test_bad_matrices(text, message, dyes, cli, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    cli("apply", "m.csv", "green.tif", "red.tif", "--out", "out", fails=message)
    assert not (tmp_path / "out").exists()


def test_a_stack_is_matched_by_its_channel_names_and_denoised(cli, tmp_path, photos, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = (400 + 80 * photos[:2, :192, :96].unflatten(1, (3, 64))).numpy()
    z = np.random.default_rng(0).poisson(np.tensordot(SPILLOVER, counts, 1)).astype(np.uint16)
    metadata = {"axes": "CZYX", "Channel": {"Name": ["FITC", "TRITC"]}}
    tifffile.imwrite("z.ome.tif", z, photometric="minisblack", metadata=metadata)
    (tmp_path / "m.csv").write_text("TRITC,0.4,1\nFITC,1,0.25")
    cli("apply", "m.csv", "z.ome.tif", "--out", "plain")
    cli("apply", "m.csv", "z.ome.tif", "--denoise", "--out", "out")
    assert np.std(written() - counts) < 0.5 * np.std(written("plain") - counts) < 20
    assert abs(np.mean(written() - counts)) < 0.5


def test_a_table_gives_the_named_columns(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sources = np.random.default_rng(0).normal(size=(3, 200))
    columns = np.vstack([sources[2], (SPILLOVER @ sources[:2])[::-1]])
    np.savetxt("z.csv", columns.T, delimiter=",", header="size,B,A", comments="")
    (tmp_path / "m.csv").write_text("A,1,0.25\nB,0.4,1")
    cli("apply", "m.csv", "z.csv", "--out", "out")
    found = np.genfromtxt("out/source_2.csv", delimiter=",", names=True)["source_2"]
    np.testing.assert_allclose(found, sources[1], atol=1e-9)


def test_a_saved_mixing_repeats_the_separation(cli, tmp_path, photos, monkeypatch):
    """The files differ in depth, and a spreadsheet would run one name as a formula."""
    monkeypatch.chdir(tmp_path)
    z = as_saved(torch.tensordot(BLEND, photos[:2, :160, :160], 1)).numpy()
    names = ["=a.tif", "b.tif"]
    tifffile.imwrite(names[0], z[0].astype(np.uint8))
    tifffile.imwrite(names[1], (100 * z[1]).astype(np.uint16))
    cli("separate", *names, "--units", "input", "--save-mixing", "--out", "first")
    assert "\n'=a.tif,1.0," in (tmp_path / "first/mixing.csv").read_text()
    assert "by name" in cli("apply", "first/mixing.csv", *names[::-1], "--out", "out")
    np.testing.assert_allclose(written(), written("first"), atol=1)
    cli("separate", *names, "--force", "--out", "first")
    assert not (tmp_path / "first/mixing.csv").exists()
