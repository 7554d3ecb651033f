import numpy as np
import pytest
import soundfile
import tifffile
from helpers import BLEND, correlation, error, report
from PIL import Image

from torchfca._io.formats import open_mixtures
from torchfca._io.options import ReadOptions

LEAKS = np.array([[1, 0.6], [0.1, 1]])
JET = np.random.default_rng(0).integers(65535, size=(3, 256), dtype=np.uint16)


@pytest.fixture(scope="module")
def dyes(photos):
    """(2, Z, Y, X), in counts."""
    planes = photos[:2].unflatten(1, (3, 96))[..., :128].numpy()
    return (planes - planes.min()) * 300 + 20


@pytest.fixture(scope="module")
def stack(dyes):
    return np.tensordot(LEAKS, dyes, 1).round().astype(np.uint16)


def counts(*paths):
    found = open_mixtures(paths, ReadOptions())
    return np.stack(
        [
            (channel.double().numpy() * scale).round()
            for channel, scale in zip(found.load(), found.scales, strict=True)
        ]
    )


@pytest.mark.parametrize(
    ("axes", "options", "sizes"),
    [
        ("ZCYX", {"imagej": True}, {"spacing": 2.5, "unit": "um"}),
        ("TCYX", {"imagej": True, "truncate": True}, {"finterval": 0.5}),
        ("CZYX", {"ome": True}, {"PhysicalSizeX": 0.25, "PhysicalSizeZ": 2.5}),
        ("TCYX", {"ome": True}, {"TimeIncrement": 0.5}),
        ("ZYXC", {}, {}),
    ],
)
def test_a_stack_is_read_and_written_by_its_axes(axes, options, sizes, stack, dyes, cli, tmp_path):
    path, planes = tmp_path / "a.tif", axes.replace("C", "")
    stored = np.moveaxis(stack, 0, axes.index("C"))
    metadata = {"axes": axes, **sizes}
    tifffile.imwrite(
        path, stored, photometric="minisblack", resolution=(4, 4), metadata=metadata, **options
    )
    np.testing.assert_array_equal(counts(path), stack)
    assert "2 channel(s), each of 3" in cli("separate", path, "--out", tmp_path / "o")
    with tifffile.TiffFile(tmp_path / "o/source_1.tif") as source:
        assert (source.series[0].axes, source.pages.first.resolution) == (planes, (4, 4))
        assert max(correlation(source.asarray().astype(float), dye) for dye in dyes) > 0.999
        for key, value in sizes.items():
            assert f"{key}={value}" in source.pages.first.description.replace('"', "")
    cli("apply", tmp_path / "o/report.json", path, "--without", 1, "--out", tmp_path / "p")
    assert counts(tmp_path / "p/rebuilt_1.tif").shape == stack.shape


def test_a_file_for_each_channel_with_one_header_for_all_planes(stack, cli, tmp_path):
    paths = [tmp_path / "a.tif", tmp_path / "b.tif"]
    for path, channel in zip(paths, stack, strict=True):
        tifffile.imwrite(path, channel, imagej=True, truncate=True, metadata={"axes": "ZYX"})
    np.testing.assert_array_equal(counts(*paths), stack)
    np.testing.assert_array_equal(counts(paths[0]), stack[0])  # alone, its slices are channels
    paths[1].write_bytes(paths[1].read_bytes()[:-5000])
    cli("separate", *paths, "--out", tmp_path / "o", fails="b.tif cannot be read")


def bands(count, dtype, low=0):
    return np.random.default_rng(0).integers(low, 200, (count, 20, 24)).astype(dtype)


FORMS = {
    "colour table": (bands(2, "u1"), {"imagej": True, "colormap": JET}),
    "signed": (bands(2, "i2", -200), {}),
    "wide": (bands(2, "u8"), {}),
    "five bands": (
        bands(5, "u2"),
        {"photometric": "rgb", "planarconfig": "separate", "extrasamples": [0, 0]},
    ),
    "near infrared": (
        bands(4, "u1"),
        {"photometric": "rgb", "planarconfig": "separate", "extrasamples": [0]},
    ),
    "twelve bits": (bands(2, "u2") * 20, {"bitspersample": 12}),
}


@pytest.mark.parametrize("name", FORMS)
def test_values_are_kept(name, cli, tmp_path):
    pixels, options = FORMS[name]
    try:
        tifffile.imwrite(tmp_path / "a.tif", pixels, **options)
    except NotImplementedError:
        pytest.skip("this imagecodecs cannot pack bits")
    np.testing.assert_array_equal(counts(tmp_path / "a.tif"), pixels)
    cli("separate", tmp_path / "a.tif", "--method", "ica", "--out", tmp_path / "o")
    source = tifffile.imread(tmp_path / "o/source_1.tif")
    assert source.dtype == pixels.dtype and source.max() > 0.999 * np.iinfo(pixels.dtype).max


def test_a_palette_of_one_bit(tmp_path):
    bits, palette = bands(1, "u1")[0] > 99, np.array([[0, 65535]] * 3, np.uint16)[:, ::-1]
    tifffile.imwrite(
        tmp_path / "a.tif",
        bits,
        photometric="minisblack",
        extratags=[(320, "H", 6, palette.ravel().tolist())],
    )
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages.first.tags["PhotometricInterpretation"].overwrite(3)
    np.testing.assert_array_equal(counts(tmp_path / "a.tif", tmp_path / "a.tif")[0], 255 * ~bits)


def test_negative_pixels_survive_rebuilding(stack, cli, tmp_path):
    signed = (stack[:, 1].astype(int) - 1500).astype(np.int16)
    tifffile.imwrite(tmp_path / "a.tif", signed)
    cli("separate", tmp_path / "a.tif", "--out", tmp_path / "o")
    for n in "12":
        cli(
            "apply",
            tmp_path / "o/report.json",
            tmp_path / "a.tif",
            "--without",
            n,
            "--out",
            tmp_path / n,
        )
    expected = signed + signed.mean((1, 2), keepdims=True)  # Each part keeps the means.
    assert abs(sum(counts(tmp_path / n / "rebuilt_1.tif") for n in "12") - expected).max() <= 1.01


def test_units_of_the_input(stack, dyes, cli, tmp_path):
    def save(pixels, *names):
        for name, plane, dtype in zip(names, pixels, ("u2", "i2"), strict=True):
            tifffile.imwrite(tmp_path / name, plane.astype(dtype))
        return [tmp_path / name for name in names]

    said = cli(
        "separate",
        *save(stack[:, 1], "a.tif", "b.tif"),
        "--units",
        "input",
        "--out",
        tmp_path / "o",
    )
    np.testing.assert_allclose(report(tmp_path / "o")["leaks"], LEAKS, atol=0.01)
    assert "leaks" in said and "uint16, int16" in said
    dim = save(np.round(stack[:, 0] / 10), "c.tif", "d.tif")
    cli("apply", tmp_path / "o/report.json", *dim, "--out", tmp_path / "p")
    for folder, truth in (("o", dyes[:, 1]), ("p", dyes[:, 0] / 10)):
        found = [tifffile.imread(tmp_path / folder / f"source_{n}.tif") for n in (1, 2)]
        np.testing.assert_allclose(found, truth, atol=0.015 * truth.max())


def test_units_of_the_input_for_sound(voices, cli, tmp_path):
    soundfile.write(tmp_path / "a.wav", (BLEND @ voices / 20).T.numpy(), 8000)
    cli("separate", tmp_path / "a.wav", "--units", "input", "--out", tmp_path / "o")
    for n, voice in enumerate(voices):
        found = soundfile.read(tmp_path / f"o/source_{n + 1}.wav")[0]
        np.testing.assert_allclose(found, BLEND[n, n] * voice / 20, atol=2e-3)


def test_a_constant_channel_is_left_out(stack, cli, tmp_path):
    red, green = (stack[:, 1] // 16).astype(np.uint8)
    Image.fromarray(np.dstack([red, np.full_like(red, 9), green])).save(tmp_path / "a.png")
    assert "left out a.png #2" in cli("separate", tmp_path / "a.png", "--out", tmp_path / "o")
    assert (
        error(
            LEAKS * [dye.std() for dye in np.linalg.solve(LEAKS, stack[:, 1].reshape(2, -1))],
            np.array(report(tmp_path / "o")["mixing"])[::2],
        )
        < 0.03
    )
    cli(
        "apply",
        tmp_path / "o/report.json",
        tmp_path / "a.png",
        "--without",
        1,
        "--out",
        tmp_path / "p",
    )
    assert (counts(tmp_path / "p/rebuilt_1.png")[1] == 9).all()
