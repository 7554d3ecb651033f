"""What `apply --without` writes opens as the input did, and odd but ordinary files are read."""

import numpy as np
import openpyxl
import pytest
import scipy
import soundfile
import tifffile
import torch
from helpers import BLEND, error, report
from PIL import Image, ImageCms

from torchfca._io import demo_data as samples

VOICES = samples.voices(2, 4000, torch.Generator().manual_seed(1))
SIGNALS = (BLEND @ VOICES).numpy()
PLACE = [
    (33550, 12, 3, (30.0, 30.0, 0.0), True),
    (34735, 3, 8, (1, 1, 0, 1, 3072, 0, 1, 32632), True),
    (34737, 2, 0, "WGS 84|", True),
]


@pytest.fixture
def counts(photos):
    mixtures = torch.tensordot(BLEND, photos[:2, :96, :128].double(), 1)
    return (1000 * (mixtures - mixtures.min())).round().numpy()


@pytest.fixture
def cleaned(cli, tmp_path):
    """The files without their first source. Without the second, they must hold the rest."""

    def run(*paths, flags=()):
        run.said = cli("separate", *paths, *flags, "--out", tmp_path / "o")
        for number in "12":
            stored = tmp_path / "o/report.json"
            run.said += cli(
                "apply", stored, *paths, "--without", number, "--out", tmp_path / number
            )
        name = f"rebuilt_1{paths[0].suffix}"
        return tmp_path / "1" / name, tmp_path / "2" / name

    return run


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")]
)
def test_a_table_keeps_its_preamble_columns_and_encoding(encoding, ending, cleaned, tmp_path):
    head = ["Gerät: 7", "", "left;time;right;;note", "µV;s;µV;;"]
    rows = [
        f"{a:.6f};{n / 100:.2f};{b:.6f};;ok".replace(".", ",") for n, (a, b) in enumerate(SIGNALS.T)
    ]
    path = tmp_path / "in.csv"
    path.write_bytes(ending.join([*head, *rows, ""]).encode(encoding))
    parts = []
    for output in cleaned(path):
        assert output.read_bytes()[:8] == path.read_bytes()[:8]
        lines = output.read_bytes().decode(encoding).split(ending)
        cells = np.array([line.replace(",", ".").split(";") for line in lines[4:-1]])
        assert lines[:4] == head and cells[7, [1, 3, 4]].tolist() == ["0.07", "", "ok"]
        parts.append(cells[:, [0, 2]].astype(float))
    np.testing.assert_allclose(sum(parts).T, SIGNALS, atol=1e-5)


def test_a_formula_above_the_samples_stays_text(cleaned, tmp_path):
    np.savetxt(path := tmp_path / "in.csv", SIGNALS.T, delimiter=",", header="=a(),b", comments="")
    assert cleaned(path)[0].read_text().startswith("'=a(),b\n")


def test_a_table_with_no_header_gains_none(cleaned, tmp_path):
    np.savetxt(path := tmp_path / "in.dat", SIGNALS.T)
    np.testing.assert_allclose(sum(map(np.loadtxt, cleaned(path))).T, SIGNALS, atol=1e-6)
    assert np.loadtxt(tmp_path / "o/source_1.dat").shape == (4000,)


def test_a_workbook_keeps_its_other_sheets_and_its_text(cleaned, tmp_path):
    book = openpyxl.Workbook()
    for row in [[], [None, "a", "b", "note"], *([None, a, b, "ok"] for a, b in SIGNALS.T[:1500])]:
        book.active.append(row)
    book.active["D5"] = "=1+1"
    book.active["D5"].data_type = "s"
    book.create_sheet("about")["A1"] = "trial 3"
    book.save(path := tmp_path / "in.xlsx")
    first, second = map(openpyxl.load_workbook, cleaned(path))
    assert first["about"]["A1"].value == "trial 3" and first.active["D5"].data_type == "s"
    total = first.active["C9"].value + second.active["C9"].value  # Each keeps the mean.
    assert total == pytest.approx(SIGNALS[1, 6] + SIGNALS[1, :1500].mean())


def test_a_column_that_starts_late_is_reported(cli, tmp_path):
    rows = [f"day {n},{a},{b}" for n, (a, b) in enumerate(SIGNALS.T)]
    rows[:50] = [*(f"day {n},0.5," for n in range(49)), "day 49,,"]
    (tmp_path / "in.csv").write_text("\n".join(["when,a,b", *rows]))
    cli("separate", tmp_path / "in.csv", "--out", tmp_path / "o", fails="(a): a value is missing")


def in_a_cell(array):
    cell = np.empty((1, 2), object)
    cell[0, 0], cell[0, 1] = "label", array
    return cell


@pytest.mark.parametrize(
    ("stored", "take"),
    [
        (SIGNALS.T.astype(np.float32), lambda x: x.T),
        (SIGNALS.T[:90] @ np.random.default_rng(0).normal(size=(2, 20)), None),
        (in_a_cell(SIGNALS), lambda x: x[0, 1]),
        ({"srate": 250, "data": SIGNALS}, lambda x: x[0, 0]["data"]),
    ],
    ids=["tall", "short", "cell", "struct"],
)
def test_a_matlab_file_keeps_its_variables(stored, take, cleaned, tmp_path):
    scipy.io.savemat(path := tmp_path / "in.mat", {"x": stored, "fs": 250, "who": "me"})
    outputs = cleaned(path)
    assert scipy.io.whosmat(outputs[0]) == scipy.io.whosmat(path)
    assert scipy.io.loadmat(tmp_path / "o/source_1.mat")["fs"] == 250
    parts = [(take or np.asarray)(scipy.io.loadmat(each)["x"]) for each in outputs]
    expected = SIGNALS if take else stored
    means = expected.mean(1 if take else 0, keepdims=True)  # Each part keeps them.
    np.testing.assert_allclose(sum(parts), expected + means, atol=1e-4)


def test_trials_are_not_taken_for_images(cli, tmp_path):
    cell = in_a_cell(SIGNALS)
    cell[0, 0] = SIGNALS
    scipy.io.savemat(path := tmp_path / "in.mat", {"trials": cell})
    cli("separate", path, "--out", tmp_path / "o", fails="2 trials")
    cli("separate", path, "--columns", "trials{2}", "--out", tmp_path / "o")


@pytest.mark.parametrize("suffix", [".npz", ".pt"])
def test_an_archive_keeps_its_names_and_types(suffix, cleaned, tmp_path):
    left, right = (1000 * SIGNALS).astype(np.int16)
    arrays = {"right": right, "t": np.arange(4000.0), "left": left, "rate": np.array(8000)}
    path, load = tmp_path / f"in{suffix}", np.load if suffix == ".npz" else torch.load
    if suffix == ".npz":
        np.savez_compressed(path, **arrays)
    else:
        torch.save({key: torch.from_numpy(array) for key, array in arrays.items()}, path)
    first, second = ({k: np.asarray(v) for k, v in load(each).items()} for each in cleaned(path))
    forms = [[(k, v.dtype, v.shape) for k, v in each.items()] for each in (first, arrays)]
    assert forms[0] == forms[1] and (first["t"] == arrays["t"]).all()
    assert abs(first["left"] + second["left"] - left).max() <= 1


@pytest.mark.parametrize("axes", ["CYX", "CZYX", "ZCYX"])
def test_an_ome_tiff_keeps_its_channel_names_and_axes(axes, counts, cleaned, tmp_path):
    stack = counts if axes == "CYX" else np.stack([counts] * 3, axes.index("Z"))
    metadata = {"axes": axes, "Channel": {"Name": ["DAPI", "CD3"]}}
    tifffile.imwrite(path := tmp_path / "in.tif", stack.astype("u2"), ome=True, metadata=metadata)
    with tifffile.TiffFile(cleaned(path, flags=["--units", "input"])[0]) as tiff:
        assert (tiff.series[0].axes, tiff.series[0].shape) == (axes, stack.shape)
        assert tiff.ome_metadata.index('"DAPI"') < tiff.ome_metadata.index('"CD3"')
    assert '"CD3"' in tifffile.tiffcomment(tmp_path / "o/source_2.tif")


@pytest.mark.parametrize("layout", ["separate", "contig"])
def test_a_map_keeps_its_place_and_its_gaps(layout, counts, photos, cleaned, tmp_path):
    counts[:, :20, :30] = -9999
    bands = counts.astype("i2") if layout == "separate" else np.moveaxis(counts, 0, -1).astype("f4")
    tags = [*PLACE, (42113, 2, 0, "-9999", True)]
    path = tmp_path / "in.tif"
    tifffile.imwrite(path, bands, photometric="minisblack", planarconfig=layout, extratags=tags)
    path.with_suffix(".tfw").write_text("30\n")
    output = cleaned(path)[0]
    assert error(BLEND * photos[:2, :96, :128].std((1, 2)), report(tmp_path / "o")["mixing"]) < 0.05
    assert report(tmp_path / "o")["masked"]
    assert ((tifffile.imread(output) == -9999) == (bands == -9999)).all()
    for each in (output, tmp_path / "o/source_1.tif"):
        with tifffile.TiffFile(each) as tiff:
            assert len(tiff.pages) == 1 and (tiff.asarray() == -9999).sum() in (600, 1200)
            assert all(tiff.pages[0].tags[tag[0]].value == tag[3] for tag in tags)
        assert each.with_suffix(".tfw").read_text() == "30\n"


@pytest.mark.parametrize(
    "header", ['<BinaryOnly MetadataFile="a.ome"/>', '<UUID FileName="a"/><UUID FileName="b"/>']
)
def test_members_of_an_ome_set_are_read(header, counts, cleaned, tmp_path):
    paths = [tmp_path / f"{n}.ome.tif" for n in range(2)]
    for path, plane in zip(paths, counts, strict=True):
        text = f'<?xml version="1.0"?><OME>{header}</OME>'
        tifffile.imwrite(path, plane.astype("u2"), description=text, metadata=None)
    assert tifffile.imread(cleaned(*paths)[0]).shape == counts[0].shape


@pytest.mark.parametrize(("suffix", "mode"), [(".png", "RGBA"), (".jpg", "RGB"), (".tif", "RGBA")])
def test_photos_keep_their_profile_resolution_and_mode(suffix, mode, counts, cleaned, tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif[271] = "maker"
    paths = [tmp_path / f"{n}{suffix}" for n in range(2)]
    for path, plane in zip(paths, counts * 255 / counts.max(), strict=True):
        image = Image.fromarray(plane.astype("u1")).convert(mode)
        image.save(path, icc_profile=profile, dpi=(600, 600), exif=exif)
    with Image.open(cleaned(*paths)[0]) as image:
        assert (image.mode, image.info["icc_profile"]) == (mode, profile)
        assert round(image.info["dpi"][0]) == 600
        assert suffix == ".tif" or image.getexif()[271] == "maker"
    assert "is stored as" not in cleaned.said


def test_what_cannot_be_kept_gets_a_note(counts, cleaned, tmp_path):
    paths = [tmp_path / f"{n}.png" for n in range(2)]
    for path, plane in zip(paths, counts * 255 / counts.max(), strict=True):
        Image.fromarray(plane.astype("u1")).convert("P").save(path)
    cleaned(*paths)
    assert "rebuilt_1.png is stored as 96×128 RGB" in cleaned.said


def test_sound_at_any_rate_keeps_each_format_and_its_tags(cleaned, tmp_path):
    paths = [tmp_path / "a.wav", tmp_path / "b.aiff"]
    for path, signal, subtype in zip(paths, SIGNALS / 20, ("PCM_16", "PCM_24"), strict=True):
        with soundfile.SoundFile(path, "w", 10, 1, subtype) as file:
            file.title = "tide"
            file.write(signal)
    with soundfile.SoundFile(output := cleaned(*paths)[0]) as file:
        assert (file.subtype, file.samplerate, file.title) == ("PCM_16", 10, "tide")
    assert soundfile.info(output.with_name("rebuilt_2.aiff")).subtype == "PCM_24"


def test_a_large_value_in_a_config_gives_a_short_error(cli, tmp_path):
    (tmp_path / "a.yaml").write_text("epochs: [&a [1,1,1,1,1], &b [*a,*a,*a,*a], [*b,*b,*b,*b]]")
    said = cli("train", tmp_path / "a.yaml", "--out", tmp_path / "o", fails="must be of type int")
    assert len(said) < 150
