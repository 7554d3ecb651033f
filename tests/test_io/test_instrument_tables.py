"""Tables as libraries and instruments write them, and the values that each must give."""

import csv

import numpy as np
import openpyxl
import pytest
import scipy.io
from helpers import BLEND, correlation
from hypothesis import given
from hypothesis import strategies as st

from torchfca._io.formats import open_mixtures
from torchfca._io.options import ReadOptions
from torchfca._io.tables import rows as table_rows
from torchfca._io.tables.text import parse_column
from torchfca.errors import InputError

VALUES = np.random.default_rng(0).laplace(size=(2, 120)).round(4)
UNNAMED = ["column 1", "column 2"]


def table(heading, row="{a},{b}", footer=""):
    rows = (
        row.format(a=f"{a:.4f}", b=f"{b:.4f}", n=n, t=n / 100, **extras(n))
        for n, (a, b) in enumerate(VALUES.T)
    )
    return heading + "\n" * bool(heading) + "\n".join(rows) + "\n" + footer


def extras(n):
    return {
        "wrap": n % 32,
        "gap": (n + (n > 50)) / 100,
        "uneven": n + 0.9 * np.sin(n),
        "stamp": 1557936053329 + n // 3 * 12,
        "pulse": int(n % 40 < 3),
        "code": n * n % 5,
        "sparse": "" if n % 50 else 7,
        "note": "ok" if n % 10 else "#2 retry",
    }


SETTINGS = "Model,X1\n\nGain,10,10\nUnits,V,V\nOffset,0,0\nLabel,,\n"
LABVIEW = (
    "LabVIEW Measurement\t\nReader_Version\t1\n***End_of_Header***\t\n\t\nSamples\t120\t120\t\n"
    "Date\t2024/01/02\t2024/01/02\t\nDelta_X\t0.01\t0.01\t\n***End_of_Header***\t\t\t\n"
)
# name: (the text, the channels' names)
READ = {
    "tickers": (table("date,7203,6758", "2020-01-{wrap},{a},{b}"), ["7203", "6758"]),
    "wavelengths": (table("time,450,520", "{t},{a},{b}"), ["450", "520"]),
    "only wavelengths": (table("450,520"), ["450", "520"]),
    "indexed wavelengths": (table(",450.5,520.5", "{n},{a},{b}"), ["450.5", "520.5"]),
    "pandas": (table("0,1"), ["0", "1"]),
    "savetxt": (table("# a b", "{a} {b}"), ["a", "b"]),
    "savetxt with commas": (table("# run 3\n# time,a,b", "{uneven},{a},{b}"), ["a", "b"]),
    "savetxt with spaced names": (table("# a b"), ["a", "b"]),
    "a remark": (table("# made by a logger", "{a} {b}"), UNNAMED),
    "R": (table('"a" "b"', '"{n}" {a} {b}'), ["a", "b"]),
    "R with names": (table('"a","b"', '"r{n}",{a},{b}'), ["a", "b"]),
    "fixed": (
        table(" Time (s)  Left eye  Right eye", " {t}  {a}  {b} "),
        ["Left eye", "Right eye"],
    ),
    "units in brackets": (table("t [s] a [V] b [V]", "{t} {a} {b}"), ["a [V]", "b [V]"]),
    "settings": (table(SETTINGS + "TIME,CH1,CH2", "{t},{a},{b}"), ["CH1", "CH2"]),
    "units": (table(",CH2,CH4\nSecond,Volt,Volt", "{t},{a},{b}, "), ["CH2", "CH4"]),
    "units and numbers": (
        table("X,a,b,Start\nSequence,Volt,Volt,-6e-3", "{n},{a},{b},"),
        ["a", "b"],
    ),
    "labview": (table(LABVIEW + "X_Value\tF\tm_1\tComment", "\t{a}\t{b}"), ["F", "m_1"]),
    "spaces and decimal commas": (table("", "{a} {b}").replace(".", ","), UNNAMED),
    "a first label with no number": (
        table("id,a,b", "r{n},{a},{b}").replace("r0,", "start,"),
        ["a", "b"],
    ),
    "labels with #": (table("note,a,b", "{note},{a},{b}"), ["a", "b"]),
    "a note of two lines": (table("a,b,note", '{a},{b},"x\ny"'), ["a", "b"]),
    "inches": (table("a,b,size", '{a},{b},5" disk'), ["a", "b"]),
    "a dropped sample": (table("", "{a},{b},{gap}"), UNNAMED),
    "uneven times": (table("Dauer,a,b", "{uneven},{a},{b}"), ["a", "b"]),
    "a counter that wraps": (table("a,n,b", "{a},{wrap},{b}"), ["a", "b"]),
    "markers": (table("a,b,x,y,event", "{a},{b},{pulse},{code},{sparse}"), ["a", "b"]),
    "a board": (
        table("%Raw data\n%Rate = 250", "{wrap}, {a}, {b}, 0.0, 12:00:{n}.3, {stamp}"),
        ["column 2", "column 3"],
    ),
}


def read(text, folder, **options):
    (folder / "a.txt").write_text(text)
    return open_mixtures([folder / "a.txt"], ReadOptions(**options))


@pytest.mark.parametrize("name", READ)
def test_read(name, tmp_path):
    text, names = READ[name]
    found = read(text, tmp_path)
    assert found.names == names and found.load().tolist() == VALUES.tolist()
    assert "read 120 rows" in found.notes[0]


def with_row(text, line, new):
    lines = text.splitlines()
    return "\n".join([*lines[: line - 1], new, *lines[line - 1 :]])


NOTES = table("a,b,note", "{a},{b},x")
REFUSED = {
    "NaN first": (table("a,b\nNaN,NaN"), "row 2, column 1"),
    "NaN first, with no headings": (table("NaN,NaN"), "row 1, column 1"),
    "an open quote": (with_row(NOTES, 40, '1,2,"start'), "row 40: a quotation mark"),
    "summaries": (table("name,a,b", "x,{a},{b}", "Max,9,9\nStdDev,1,1"), "row 122: a summary"),
    "a foreign total": (table("name,a,b", "r{n},{a},{b}", "Gesamt,9,9"), "row 122: a summary"),
    "a bare total": (table("time,a,b", "{t},{a},{b}", ",9,9"), "row 122: a summary"),
    "headings again": (with_row(table("a,b"), 60, "a,b"), "row 60, column 1"),
    "a sparse column": (
        table("a,b,c", "{a},{b},{sparse}").replace(",7\n", ",3.5\n", 1),
        "--columns 1 2",
    ),
    "headings or a sample": (table("1,3"), "--header"),
    "one number or two": (table("", "{a}").replace(".", ","), "--decimal"),
    "a gap in one column": (with_row(table("a", "{a}"), 9, ""), "row 9: a value is missing"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name, tmp_path):
    text, message = REFUSED[name]
    with pytest.raises(InputError, match=message):
        read(text, tmp_path)


def test_the_flag_settles_headings(tmp_path):
    assert read(table("1,3"), tmp_path, header=True).names == ["1", "3"]
    assert read(table("1,3"), tmp_path, header=False).load()[:, 0].tolist() == [1, 3]


def test_every_row_that_is_left_out_is_announced(tmp_path):
    text = with_row(with_row(table("Run 7\na,b"), 30, ","), 50, "#1.5,2.5")
    (note,) = read(text, tmp_path).notes
    for part in (
        "1 line(s) above the samples",
        "1 empty row(s) from line 30",
        "1 comment(s) from line 50",
    ):
        assert part in note


def test_mixed_square_waves_are_not_markers(tmp_path):
    waves = np.array([[2, 1], [1, 3]]) @ (np.arange(200) // [[13], [31]] % 2)
    assert (
        read("\n".join(f"{a},{b}" for a, b in waves.T), tmp_path).load().tolist() == waves.tolist()
    )


def test_faults_keep_their_place_beyond_the_first_block(tmp_path, monkeypatch):
    monkeypatch.setattr(table_rows, "HEAD", 40)
    monkeypatch.setattr(table_rows, "_ROWS_IN_BLOCK", 10)
    assert read(table("a,b"), tmp_path).load().tolist() == VALUES.tolist()
    for row, message in (("1,x", "row 99, column 2"), ("1,2,3", "row 99 has more cells")):
        with pytest.raises(InputError, match=message):
            read(with_row(table("a,b"), 99, row), tmp_path)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,")
)
def test_bulk_parsing_is_exact(values, mark):
    cells = [repr(value).replace(".", mark) for value in values]
    assert parse_column(cells, mark).tolist() == values
    np.testing.assert_equal(parse_column([*cells, "1_0"], mark), [*values, np.nan])


@pytest.fixture
def z(voices):
    return (BLEND @ voices[:, :4000]).numpy()


def save(path, **columns):
    np.savetxt(path, np.transpose([*columns.values()]), "%.6f", ",", header=",".join(columns))
    return path


def test_apply_takes_its_columns_from_the_report(z, cli, tmp_path):
    first = save(tmp_path / "first.csv", a=z[0], b=z[1], c=z[0, ::-1])
    cli("separate", first, "--columns", "a", "b", "--out", tmp_path / "o")
    apply = ["apply", tmp_path / "o/report.json"]
    said = cli(
        *apply, save(tmp_path / "new.csv", b=z[1], c=z[0, ::-1], a=z[0]), "--out", tmp_path / "p"
    )
    assert "warning" not in said
    assert (tmp_path / "p/source_1.csv").read_text() == (tmp_path / "o/source_1.csv").read_text()
    said = cli(*apply, save(tmp_path / "other.csv", b=z[1], c=z[0]), "--out", tmp_path / "q")
    assert "warning: the report is for a, b, but was applied to b, c" in said


@pytest.mark.parametrize("late", [0, 100])
def test_files_whose_times_differ_get_a_warning(late, z, cli, tmp_path):
    time = np.arange(4000) / 100
    files = (
        save(tmp_path / "a.csv", time=time, a=z[0]),
        save(tmp_path / "b.csv", time=time + late, b=z[1]),
    )
    assert ("are not those in" in cli("separate", *files, "--out", tmp_path / "o")) == bool(late)


def test_a_workbook_comes_back_as_one_with_text_as_text(z, voices, cli, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    sheet.append(["t", "note", "a", "b"])
    for n, (a, b) in enumerate(z.T):
        sheet.append([n / 10, "@x", a, b])
    book.save(tmp_path / "a.xlsx")
    assert "all sheets but data" in cli("separate", tmp_path / "a.xlsx", "--out", tmp_path / "o")
    found = open_mixtures([tmp_path / "a.xlsx"], ReadOptions()).load()
    np.testing.assert_allclose(found, z, rtol=1e-14)
    _, *rows = openpyxl.load_workbook(tmp_path / "o/source_1.xlsx").active.values
    assert rows[3][:2] == (0.3, "'@x")
    assert max(correlation([row[2] for row in rows], voice[:4000]) for voice in voices) > 0.999


@pytest.mark.parametrize("note", ["=1+1", "+1+1", "-1+1", "@x", " =1", "-"])
def test_no_label_becomes_a_formula(note, z, cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        "".join(f"{a},{b},{note if n == 9 else 'x'}\n" for n, (a, b) in enumerate(z.T[:300]))
    )
    cli("separate", tmp_path / "a.csv", "--method", "ica", "--out", tmp_path / "o")
    assert [*csv.reader((tmp_path / "o/source_1.csv").read_text().splitlines())][9][0][0] == "'"


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.mat", lambda path, z: scipy.io.savemat(path, {"Z": z, "fs": 8000, "who": "me"})),
        ("b.mat", lambda path, z: scipy.io.savemat(path, {"Z": z.T})),
        (
            "c.mat",
            lambda path, z: scipy.io.savemat(path, {"t": np.arange(4000), "a": z[0], "b": z[1]}),
        ),
        ("d.npz", lambda path, z: np.savez(path, x=np.arange(4000), a=z[0], b=z[1], who="me")),
    ],
)
def test_archives(name, write, z, tmp_path):
    write(tmp_path / name, z)
    assert open_mixtures([tmp_path / name], ReadOptions()).load().tolist() == z.tolist()


def test_an_archive_of_unlike_arrays_says_how_to_choose(z, cli, tmp_path):
    np.savez(tmp_path / "a.npz", data=z, time=np.arange(4000))
    cli("separate", tmp_path / "a.npz", "--out", tmp_path / "o", fails="--columns data")
    cli("separate", tmp_path / "a.npz", "--columns", "data", "--out", tmp_path / "o")
    cli("apply", tmp_path / "o/report.json", tmp_path / "a.npz", "--out", tmp_path / "p")


@pytest.mark.parametrize(("name", "advice"), [("a.wma", "ffmpeg"), ("a.edf", "torchfca.mne")])
def test_other_formats_get_advice(name, advice, cli, tmp_path):
    (tmp_path / name).write_text("x")
    cli("separate", tmp_path / name, "--out", tmp_path / "o", fails=advice)
