import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from helpers import BLEND, correlation, error, report
from PIL import Image, ImageOps
from skimage import data

from torchfca._io.formats import open_mixtures
from torchfca._io.options import ReadOptions

SOURCES = np.stack([data.astronaut()[:384:2, :448:2], data.coffee()[:384:2, :448:2]]) / 255
COLOUR = np.tensordot(BLEND.numpy(), SOURCES, 1)
GREY = COLOUR[..., 1]
RGB8, GREY8 = ((x * 255).round().astype(np.uint8) for x in (COLOUR, GREY))
RGB16, GREY16 = ((x * 65535).round().astype(np.uint16) for x in (COLOUR, GREY))


def load(*paths, **options):
    return open_mixtures(paths, ReadOptions(**options)).load().numpy()


def pillow(pixels, mode=None, **options):
    return lambda path: Image.fromarray(pixels).convert(mode).save(path, **options)


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def save_pair(folder, pixels, suffix=".png"):
    paths = [folder / f"mélange {n}{suffix}" for n in range(2)]
    for path, image in zip(paths, pixels, strict=True):
        if suffix == ".png":
            path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(image)))
        else:
            tifffile.imwrite(path, image) if suffix == ".tif" else Image.fromarray(image).save(
                path, lossless=True
            )
    return paths


EIGHT, SIXTEEN = 0.51 / 255, 0.51 / 65535
# name: (how to save it, what it holds, the tolerance)
FORMS = {
    "grey.PNG": (pillow(GREY8[0]), GREY[0], EIGHT),
    "grey as rgb.png": (pillow(GREY8[0], "RGB"), GREY[0], EIGHT),
    "alpha.png": (pillow(RGB8[0], "RGBA"), COLOUR[0], EIGHT),
    "grey alpha.png": (pillow(GREY8[0], "LA"), GREY[0], EIGHT),
    "palette.png": (pillow(GREY8[0], "P"), GREY[0], EIGHT),
    "deep grey.png": (pillow(GREY16[0]), GREY[0], SIXTEEN),
    "deep.png": (
        lambda path: path.write_bytes(imagecodecs.png_encode(RGB16[0])),
        COLOUR[0],
        SIXTEEN,
    ),
    "really a png.jpg": (pillow(RGB8[0], format="PNG"), COLOUR[0], EIGHT),
    "plain.bmp": (pillow(RGB8[0]), COLOUR[0], EIGHT),
    "plain.webp": (pillow(RGB8[0], lossless=True), COLOUR[0], EIGHT),
    "plain.JPEG": (pillow(RGB8[0], quality=100, subsampling=0), COLOUR[0], 0.03),
    "cmyk.jpg": (pillow(RGB8[0], "CMYK", quality=100), COLOUR[0], 0.03),
    "cmyk.tif": (pillow(RGB8[0], "CMYK"), COLOUR[0], EIGHT),
    "palette.tif": (pillow(GREY8[0], "P"), GREY[0], EIGHT),
    "alpha.tif": (pillow(RGB8[0], "RGBA"), COLOUR[0], EIGHT),
    "deep.tiff": (tiff(RGB16[0], compression="lzw", byteorder=">"), COLOUR[0], SIXTEEN),
    "planar.tif": (
        tiff(RGB16[0].transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
        COLOUR[0],
        SIXTEEN,
    ),
    "inverted.tif": (tiff(255 - GREY8[0], photometric="miniswhite"), GREY[0], EIGHT),
    "float.tif": (tiff(GREY[0] * 300 - 7), GREY[0] * 300 - 7, 1e-12),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_reads_as_the_same_picture(name, tmp_path):
    save, expected, tolerance = FORMS[name]
    save(tmp_path / name)
    found = load(tmp_path / name, tmp_path / name)[0]
    assert (
        abs(np.moveaxis(found, 0, -1) - expected if found.ndim == 3 else found - expected).max()
        < tolerance
    )


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_rotation(orientation, suffix, tmp_path):
    image = Image.fromarray(GREY8[0])
    image.getexif()[274] = orientation
    path = tmp_path / f"turned{suffix}"
    image.save(path, exif=image.getexif())
    np.testing.assert_allclose(load(path, path)[0] * 255, ImageOps.exif_transpose(image), atol=1e-4)


@pytest.mark.parametrize(
    ("pixels", "suffix"),
    [
        (GREY8, ".png"),
        (RGB8, ".webp"),
        (GREY8, ".bmp"),
        (RGB16, ".png"),
        (GREY.astype("f4"), ".tif"),
    ],
)
@pytest.mark.usefixtures("real_overview")
def test_sources_keep_kind_depth_and_polarity(pixels, suffix, cli, tmp_path):
    cli("separate", *save_pair(tmp_path, pixels, suffix), "--out", tmp_path / "out")
    truth = SOURCES if pixels.ndim == 4 else SOURCES[..., 1]
    found = [imagecodecs.imread(tmp_path / f"out/source_{n}{suffix}") for n in (1, 2)]
    assert (found[0].dtype, found[0].shape) == (pixels.dtype, pixels.shape[1:])
    for source in truth:
        assert max(correlation(source, image.astype(float)) for image in found) > 0.999
    saved = report(tmp_path / "out")
    assert (
        error(BLEND, saved["mixing"]) < 0.01 and saved["converged"] and saved["method"] == "tiles"
    )
    assert Image.open(tmp_path / "out/overview.png").width > 500


def test_pages_planes_and_unlike_files_as_channels(cli, tmp_path):
    tifffile.imwrite(tmp_path / "pages.tif", GREY16)
    np.testing.assert_allclose(load(tmp_path / "pages.tif"), GREY, atol=SIXTEEN)
    Image.fromarray(RGB8[0]).save(tmp_path / "colour.png")
    np.testing.assert_allclose(
        load(tmp_path / "colour.png"), COLOUR[0].transpose(2, 0, 1), atol=EIGHT
    )
    Image.fromarray((COLOUR[1] @ [0.299, 0.587, 0.114] * 65535).astype(np.uint16)).save(
        tmp_path / "grey.png"
    )
    printed = cli(
        "separate", tmp_path / "colour.png", tmp_path / "grey.png", "--out", tmp_path / "out"
    )
    assert "read as grey" in printed and error(BLEND, report(tmp_path / "out")["mixing"]) < 0.01
    assert imagecodecs.imread(tmp_path / "out/source_1.png").dtype == np.uint16


def test_unequal_sizes_need_crop(cli, tmp_path):
    paths = save_pair(tmp_path, [GREY8[0], GREY8[1, :-9]])
    cli("separate", *paths, "--out", tmp_path / "out", fails="--crop")
    cli("separate", *paths, "--out", tmp_path / "out", "--crop")
    assert error(BLEND, report(tmp_path / "out")["mixing"]) < 0.01


def test_srgb_is_undone_and_remembered(cli, tmp_path):
    def encoded(light):
        return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)

    paths = save_pair(tmp_path, (encoded(GREY) * 65535).round().astype(np.uint16))
    cli("separate", *paths, "--srgb", "--out", tmp_path / "out")
    mixing = torch.tensor(report(tmp_path / "out")["mixing"])
    assert error(BLEND, mixing) < 0.002
    second = 1 + int((mixing[1] / mixing[0]).argmax())
    cli(
        "apply",
        tmp_path / "out/report.json",
        *paths,
        "--without",
        second,
        "--out",
        tmp_path / "new",
    )
    rebuilt = load(tmp_path / "new/rebuilt_1.png", tmp_path / "new/rebuilt_2.png", srgb=True)
    np.testing.assert_allclose(rebuilt, BLEND[:, :1, None].numpy() * SOURCES[0, ..., 1], atol=0.003)


def test_planes_and_pages_are_rebuilt_as_they_came(cli, tmp_path):
    stains = np.tensordot([[0.8, 0.2], [0.5, 0.5], [0.1, 0.9]], SOURCES[..., 1], 1)
    stains = (stains * 255).round().astype(np.uint8)
    Image.fromarray(stains.transpose(1, 2, 0)).save(tmp_path / "stains.png")
    tifffile.imwrite(tmp_path / "stains.tif", stains, photometric="minisblack")
    for suffix in ("png", "tif"):
        path, out = tmp_path / f"stains.{suffix}", tmp_path / suffix
        cli("separate", path, "--components", 2, "--out", out)
        for number in "12":
            cli("apply", out / "report.json", path, "--without", number, "--out", out / number)
        parts = [load(out / number / f"rebuilt_1.{suffix}") for number in "12"]
        np.testing.assert_allclose(sum(parts), stains / 255, atol=0.015)


def test_the_pixel_limit_is_checked_before_decoding(cli, tmp_path):
    for suffix in (".png", ".tif"):
        paths = save_pair(tmp_path, GREY8, suffix)
        paths[0].write_bytes(paths[0].read_bytes()[:2000])
        cli(
            "separate",
            *paths,
            "--max-pixels",
            1000,
            "--out",
            tmp_path / "out",
            fails="--max-pixels",
        )
