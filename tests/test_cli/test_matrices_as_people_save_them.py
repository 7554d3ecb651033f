"""A known mixing is read the right way round, or the command asks."""

import numpy as np
import openpyxl
import pytest
import tifffile

SPILL = np.array([[1, 0.3, 0], [0.02, 1, 0.1], [0, 0.05, 1]])  # a row for each dye
NAMES = ["B1", "Y1", "R1"]
BODY = "\n".join(",".join(map(str, row)) for row in SPILL)


def events(path, dyes, kept=NAMES):
    values = dict(zip(NAMES, (dyes @ SPILL).T, strict=True)) | {"FSC": 9 + dyes[:, 0] % 7}
    table = np.stack([values[name] for name in kept], 1)
    np.savetxt(path, table, delimiter=",", header=",".join(kept), comments="")
    return path


def sources_in(out):
    paths = sorted(out.glob("source*.csv"))
    tables = [np.genfromtxt(path, delimiter=",", names=True) for path in paths]
    return np.stack([table[table.dtype.names[-1]] for table in tables], 1), tables[0]


@pytest.fixture
def dyes():
    return 1000 * np.random.default_rng(0).random((50, 3))


@pytest.mark.parametrize("form", ["plain", "hash", "sep", "both", "workbook"])
def test_a_square_matrix_with_channels_on_its_columns_needs_rows(form, dyes, cli, tmp_path):
    header, path = ",".join(NAMES), tmp_path / f"spill.{'xlsx' if form == 'workbook' else 'csv'}"
    named = "\n".join(map(",".join, zip(NAMES, BODY.split(), strict=True)))
    if form == "workbook":
        book = openpyxl.Workbook()
        for row in [NAMES, *SPILL.tolist()]:
            book.active.append(row)
        book.save(path)
    else:
        start = {"plain": "", "hash": "# ", "sep": "sep=,\n", "both": ","}[form]
        path.write_text(f"{start}{header}\n{named if form == 'both' else BODY}\n")
    given = path, events(tmp_path / "events.csv", dyes, ["FSC", "R1", "B1", "Y1"])
    cli("apply", *given, "--out", tmp_path / "out", fails="--rows sources")
    cli("apply", *given, "--rows", "sources", "--out", tmp_path / "out")
    found, table = sources_in(tmp_path / "out")
    np.testing.assert_allclose(found, dyes, atol=0.01)
    np.testing.assert_allclose(table["FSC"], 9 + dyes[:, 0] % 7, rtol=1e-5)


@pytest.mark.parametrize(
    ("start", "form"),
    [("# ", "{}"), (",", "{} :: CD3"), ("", "{0[0]}.{0[1]}"), ("Panel 1\n,", "{}")],
)
def test_the_columns_names_are_recognised_in_other_forms(start, form, dyes, cli, tmp_path):
    names = [form.format(name) for name in NAMES]
    rows = map(",".join, zip(names, BODY.split(), strict=True))
    (tmp_path / "spill.csv").write_text("\n".join([start + ",".join(names), *rows]))
    given = tmp_path / "spill.csv", events(tmp_path / "events.csv", dyes, NAMES[::-1])
    cli("apply", *given, "--out", tmp_path / "out", fails="--rows sources")
    cli("apply", *given, "--rows", "sources", "--out", tmp_path / "out")
    np.testing.assert_allclose(sources_in(tmp_path / "out")[0], dyes, atol=0.01)


@pytest.mark.parametrize("labels", [(1, 2, 3), (500, 520.5, 540), (540, 520, 500)])
def test_a_column_that_may_be_names_or_a_source_is_not_guessed(labels, dyes, cli, tmp_path):
    rows = [f"{n},{100 * a},{100 * b}" for n, (a, b, _) in zip(labels, SPILL.T, strict=True)]
    given = tmp_path / "spectra.csv", events(tmp_path / "events.csv", dyes * [1, 1, 0])
    given[0].write_text("\n".join(["Kanal,GFP,YFP", *rows]))
    cli("apply", *given, "--out", tmp_path / "out", fails="head it 'channel'")
    given[0].write_text("\n".join(["channel,GFP,YFP", *rows]))
    cli("apply", *given, "--out", tmp_path / "out")
    np.testing.assert_allclose(sources_in(tmp_path / "out")[0], dyes[:, :2], atol=0.01)


@pytest.mark.parametrize("smaller", ["matrix", "panel"])
def test_two_of_three_dyes(smaller, dyes, cli, tmp_path):
    rows, kept = (BODY.split()[:2], NAMES) if smaller == "matrix" else (BODY.split(), NAMES[:2])
    (tmp_path / "spill.csv").write_text("\n".join([",".join(NAMES), *rows]))
    given = tmp_path / "spill.csv", events(tmp_path / "events.csv", dyes * [1, 1, 0], kept)
    cli("apply", *given, *["--rows=sources"] * (smaller == "panel"), "--out", tmp_path / "out")
    np.testing.assert_allclose(sources_in(tmp_path / "out")[0], dyes[:, :2], atol=0.01)


@pytest.mark.parametrize("heading", ["Wavelength", "position"])
def test_numbers_may_name_the_rows(heading, dyes, cli, tmp_path):
    rows = (f"{500 + 20 * k},{a},{b}" for k, (a, b, _) in enumerate(SPILL.T))
    (tmp_path / "spectra.csv").write_text("\n".join([f"{heading},GFP,YFP", *rows]))
    given = tmp_path / "spectra.csv", events(tmp_path / "events.csv", dyes * [1, 1, 0])
    cli("apply", *given, "--out", tmp_path / "out")
    np.testing.assert_allclose(sources_in(tmp_path / "out")[0], dyes[:, :2], atol=0.01)


def test_a_mark_before_three_digits_is_not_guessed(dyes, cli, tmp_path):
    (tmp_path / "counts.tsv").write_text("\tGFP\tYFP\nB1\t2,000\t40\nY1\t600\t2,000\n")
    given = tmp_path / "counts.tsv", events(tmp_path / "events.csv", dyes * [1, 1, 0], NAMES[:2])
    cli("apply", *given, "--out", tmp_path / "out", fails="--decimal")
    cli("apply", *given, "--decimal=.", "--out", tmp_path / "out")
    np.testing.assert_allclose(sources_in(tmp_path / "out")[0], dyes[:, :2], atol=0.01)


def test_one_image_is_denoised_with_the_matrix_1(photos, cli, tmp_path):
    clean = photos[1].numpy()
    noisy = clean + 0.2 * np.random.default_rng(0).standard_normal(clean.shape)
    tifffile.imwrite(tmp_path / "noisy.tif", noisy.astype(np.float32))
    (tmp_path / "one.csv").write_text("1\n")
    cli("apply", tmp_path / "one.csv", tmp_path / "noisy.tif", "--denoise", "--out", tmp_path / "o")
    assert (tifffile.imread(tmp_path / "o/source_1.tif") - clean).std() < 0.1
