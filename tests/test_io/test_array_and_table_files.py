import csv

import numpy as np
import pytest
import torch
from helpers import BLEND, correlation, error, report
from hypothesis import given
from hypothesis import strategies as st

from torchfca._io.formats import open_mixtures
from torchfca._io.options import ReadOptions
from torchfca._io.tables.text import number_parser
from torchfca.errors import InputError

VALUES = [[1.5, -2.25, 1234.5, 0.125, 7.0], [0.5, 3.0, -1.75, 2.0, -0.001]]
ROWS = ["1.5,0.5", "-2.25,3", "1234.5,-1.75", "0.125,2", "7,-1e-3"]
PLAIN = "\n".join(ROWS)
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def with_first_column(heading, cell):
    return f"{heading}\n" + "\n".join(f"{cell(n)},{row}" for n, row in enumerate(ROWS))


TABLES = {
    "plain": PLAIN.encode(),
    "headings": f"left,right\r\n{PLAIN}\r\n".encode(),
    "old mac": PLAIN.replace("\n", "\r").encode(),
    "title": f"Run 7, 2024\nRate,8000\n\nleft,right\nmV,mV\n{PLAIN}".encode(),
    "comments": f"# made by a logger\n{PLAIN}\n# end".encode(),
    "time": with_first_column("Time (s),a,b", lambda n: n * n / 10).encode(),
    "unnamed time": with_first_column("", lambda n: n / 10).encode(),
    "dates": with_first_column("when,a,b", lambda n: f"2024-01-0{n + 1} 12:00").encode(),
    "date serials": with_first_column("Date,a,b", lambda n: 45_000 + n % 3).encode(),
    "pandas": with_first_column(",0,1", str).encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "spaces": PLAIN.replace(",", "   ").encode(),
    "decimal commas": f"a;b\n{EUROPEAN}".encode(),
    "thousands": EUROPEAN.replace("1234", "1.234").encode(),
    "quoted": ('"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"') + '"').encode(),
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": f"µ\tb\n{PLAIN}".replace(",", "\t").encode("utf-16"),
    "bare utf-16": PLAIN.encode("utf-16-le"),
    "utf-32": f"µ,b\n{PLAIN}".encode("utf-32"),
    "bytes that cp1252 lacks": f"温度 (℃),電圧\n{PLAIN}".encode("shift_jis"),
    "code page": f"Größe;°C\n{EUROPEAN}".encode("cp1252"),
    "blank rows": PLAIN.replace("\n", ",\n,,\n\n").encode(),
}


def load(path, **options):
    return open_mixtures([path], ReadOptions(**options)).load().tolist()


@pytest.mark.parametrize("raw", TABLES.values(), ids=TABLES)
def test_every_form_of_table_reads_alike(raw, tmp_path):
    (tmp_path / "a.CSV").write_bytes(raw)
    assert load(tmp_path / "a.CSV") == VALUES


@given(st.floats(-1e9, 1e9), st.sampled_from([",.", ".,", " ,", "'."]))
def test_numbers_of_any_locale(value, marks):
    text = f"{value:,.4f}".translate(str.maketrans(",.", marks))
    assert number_parser(marks[1])(text) == float(f"{value:.4f}")


@pytest.mark.parametrize("cell", ["", "NA", "nan", "#N/A", "oops"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_missing_value_is_refused_with_its_place(cell, row, tmp_path):
    rows = [f"{line},{n % 2}" for n, line in enumerate(ROWS)]
    rows[row] = f"1.5,{cell},1"
    (tmp_path / "a.csv").write_text("\n".join(["a,b,c", *rows]))
    with pytest.raises(InputError, match=rf"row {row + 2}, column 2 \(b\)"):
        load(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"a,b\nabout 1,2\n{PLAIN}", "row 2, column 1"),
        (with_first_column("time,a,b", str) + "\nTotal,1,2", "row 7"),
    ],
)
def test_no_row_is_silently_dropped_or_added(text, message, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        load(tmp_path / "a.csv")


def test_unclear_numbers_are_not_guessed(tmp_path):
    (tmp_path / "a.csv").write_text("1,234;5\n999;7\n12;6")
    with pytest.raises(InputError, match="--decimal"):
        load(tmp_path / "a.csv")
    assert load(tmp_path / "a.csv", decimal=",")[0] == [1.234, 999, 12]
    assert load(tmp_path / "a.csv", decimal=".")[0] == [1234, 999, 12]


def test_columns_can_be_chosen(tmp_path):
    (tmp_path / "a.csv").write_bytes(TABLES["time"])
    assert load(tmp_path / "a.csv", columns=("b", "2")) == VALUES[::-1]


def test_a_table_comes_back_in_its_style_with_text_as_text(voices, cli, tmp_path):
    lines = (
        f"{n};=1+1;{a};{b}".replace(".", ",")
        for n, (a, b) in enumerate((BLEND @ voices).T.tolist())
    )
    (tmp_path / "a.csv").write_text("\n".join(["t;@note;a;b", *lines]))
    cli("separate", tmp_path / "a.csv", "--out", tmp_path / "out")
    assert error(BLEND, report(tmp_path / "out")["mixing"]) < 0.002
    heading, *rows = csv.reader(
        (tmp_path / "out/source_1.csv").read_text().splitlines(), delimiter=";"
    )
    assert heading == ["t", "'@note", "source_1"] and rows[3][:2] == ["3", "'=1+1"]
    source = [float(row[2].replace(",", ".")) for row in rows]
    assert max(correlation(source, voice) for voice in voices) > 0.9999


ARRAYS = {
    "a.npy": lambda path, z: np.save(path, z.numpy()),
    "a.npz": lambda path, z: np.savez(path, left=z[0], right=z[1], rate=8000),
    "a.pt": lambda path, z: torch.save({"z": z}, path),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(name, voices, cli, tmp_path):
    z = (BLEND @ voices).float()
    ARRAYS[name](tmp_path / name, z)
    cli("separate", tmp_path / name, "--out", tmp_path / "out")
    saved = report(tmp_path / "out")
    assert error(BLEND, saved["mixing"]) < 0.002
    sources = open_mixtures(sorted(tmp_path.glob("out/source_*")), ReadOptions()).load()
    torch.testing.assert_close(sources, torch.tensor(saved["unmixing"]) @ z)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickled_code_is_never_run(cli, tmp_path):
    payload = Payload(tmp_path / "ran")
    torch.save(payload, tmp_path / "a.pt")
    np.save(tmp_path / "a.npy", np.array([payload], object))
    cli("separate", tmp_path / "a.pt", "--out", tmp_path / "out", fails="could run code")
    cli("separate", tmp_path / "a.npy", "--out", tmp_path / "out", fails="not numbers")
    assert not payload.path.exists()


def test_transposed_data_get_a_message(cli, tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((100_000, 2)))
    np.savetxt(tmp_path / "a.csv", np.ones((2, 900)), delimiter=",")
    for name in ("a.npy", "a.csv"):
        cli("separate", tmp_path / name, "--out", tmp_path / "out", fails="transpose")


def test_a_huge_header_is_refused_before_allocating(cli, tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": (2, 10**12)}
        )
    cli("separate", tmp_path / "a.npy", "--out", tmp_path / "out", fails="--max-samples")
