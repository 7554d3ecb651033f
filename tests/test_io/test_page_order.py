"""Stacks whose pages are in another order than ImageJ's usual one."""

from itertools import permutations

import numpy as np
import pytest
import tifffile
import torch
from helpers import BLEND, error, report

from torchfca._io.formats import open_mixtures
from torchfca._io.options import ReadOptions


@pytest.fixture
def stack(photos):
    """(C, T, Z, Y, X)."""
    planes = photos[:2, :128, :192].unfold(1, 64, 64).unfold(2, 64, 64)
    return (20_000 + 3000 * torch.tensordot(BLEND, planes, 1)).numpy().astype(np.uint16)


def pages_of(path):
    with tifffile.TiffFile(path) as tiff:
        return np.stack([page.asarray() for page in tiff.pages])


def written_back(files, folder):
    files.write_rebuilt(torch.eye(len(files.names)).double(), folder)
    return folder / "rebuilt_1.tif"


@pytest.mark.parametrize("order", list(map("".join, permutations("czt"))))
def test_any_order_is_read_and_one_that_imagej_follows_is_written(order, stack, tmp_path):
    pages = np.einsum(f"ctzyx->{order[::-1]}yx", stack).reshape(-1, 64, 64)
    header = f"ImageJ=1.53\nimages=12\nchannels=2\nslices=3\nframes=2\norder={order}\n"
    tifffile.imwrite(path := tmp_path / "z.tif", pages, description=header, metadata=None)
    files = open_mixtures([path], ReadOptions())
    np.testing.assert_allclose(65535 * files.load().sum((1, 2, 3)), stack.sum((1, 2, 3, 4)), 1e-5)
    rebuilt = written_back(files, tmp_path)
    written = "zct" if order == "zct" else "czt"
    expected = np.einsum(f"ctzyx->{written[::-1]}yx", stack).reshape(-1, 64, 64)
    assert np.array_equal(pages_of(rebuilt), expected)
    with tifffile.TiffFile(rebuilt) as tiff:
        header = tiff.imagej_metadata
    assert header.get("order", "czt") == written
    assert (header["channels"], header["slices"], header["frames"]) == (2, 3, 2)
    files.write_sources(torch.eye(2).double(), tmp_path, units=[0, 1])
    assert np.array_equal(pages_of(tmp_path / "source_2.tif"), stack[1].reshape(-1, 64, 64))


@pytest.mark.parametrize(
    "options", [{"metadata": None}, {"imagej": True, "metadata": {"axes": "TYX"}}]
)
def test_interleaved_channels(options, stack, cli, tmp_path):
    pages = np.einsum("ctzyx->tzcyx", stack).reshape(-1, 64, 64)
    tifffile.imwrite(path := tmp_path / "z.tif", pages, **options)
    assert "--interleaved" in open_mixtures([path], ReadOptions()).notes[0]
    cli("separate", path, "--interleaved", 2, "--out", tmp_path / "o")
    assert error(BLEND, torch.tensor(report(tmp_path / "o")["mixing"])) < 0.02
    assert pages_of(tmp_path / "o/source_2.tif").shape == (6, 64, 64)
    cli("apply", tmp_path / "o", path, "--without", 1, "--out", tmp_path / "rest")
    files = open_mixtures([path], ReadOptions(interleaved=2))
    assert np.array_equal(pages_of(written_back(files, tmp_path)), pages)


def test_a_number_of_channels_that_does_not_fit_is_refused(stack, cli, tmp_path):
    tifffile.imwrite(path := tmp_path / "z.tif", stack.reshape(-1, 64, 64), metadata=None)
    for count in (0, 5):
        cli("separate", path, "--interleaved", count, "--out", tmp_path / "o", fails="a divisor")
    tifffile.imwrite(path, stack[:, 0].swapaxes(0, 1), imagej=True)
    cli("separate", path, "--interleaved", 2, "--out", tmp_path / "o", fails="names its own axes")
