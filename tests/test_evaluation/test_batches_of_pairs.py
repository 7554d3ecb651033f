"""Evaluation in batches, and what keeps its tables right."""

import csv
import json
from functools import partial

import numpy as np
import pytest
import torch
from helpers import ROOT
from PIL import Image
from torch import nn

from torchfca._io.lock import locked
from torchfca.errors import InputError
from torchfca.evaluation import ImagePairs, evaluate
from torchfca.nn import InstanceFCA

NAMES = ["a/0.png", "a/1.ppm", "a/2.pgm", "b/3.jfif", "b/4.bmp", "b/5.png", "b/6.png"]


@pytest.fixture
def root(tmp_path, photos):
    for number, name in enumerate(NAMES):
        crop = photos[number % 4, 100 * (number // 4) :, 150:][:96, :96]
        picture = Image.fromarray((128 + 40 * crop).clamp(0, 255).byte().numpy())
        (path := tmp_path / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        picture.convert("RGB" if name.endswith("ppm") else "L").save(path)
    return tmp_path / "images"


def blends(root, count="all"):
    return ImagePairs(root, count, mixing="blend", noise=1, size=96)


def rows(out, name="pairs.csv"):
    with (out / name).open(newline="") as file:
        return list(csv.DictReader(file))


def scaled(z, gain):
    return torch.tensor([[1, -gain], [-gain, 1]])


def test_all_pairs_hold_each_image_once_and_the_last_is_completed(root):
    names = [name for pair in blends(root) for name in pair.names]
    assert sorted(names[:7]) == NAMES and len(names) == 8 and names[6] != names[7]


def test_the_batch_size_changes_no_score(root, tmp_path, device):
    sizes, layer = [], InstanceFCA(2)
    layer.register_forward_hook(lambda _, x, y: sizes.append(len(y)))
    methods = ["separate", "separate-denoised", "instance", layer]
    for size in (1, 3):
        evaluate(
            blends(root), tmp_path / str(size), methods=methods, batch_size=size, device=device.type
        )
    assert sizes == [1, 1, 1, 1, 3, 1]
    for alone, together in zip(rows(tmp_path / "1"), rows(tmp_path / "3"), strict=True):
        assert alone["warnings"] == together["warnings"] and not together["crashes"]
        for column in (name for name in alone if name.endswith(("error", "snr")) and alone[name]):
            assert float(together[column]) == pytest.approx(
                float(alone[column]), rel=0.01, abs=1e-4
            )


@pytest.mark.parametrize("fault", ["raises", "is not finite", "cuFFT"])
def test_a_failure_in_a_batch_counts_only_against_its_own_pair(fault, root, tmp_path):
    pairs = blends(root)

    class Fragile(nn.Module):
        def forward(self, x):
            is_bad = (x == pairs[2].mixtures).flatten(1).all(1)
            if is_bad.any() and fault != "is not finite":
                raise RuntimeError(
                    "cuFFT error: CUFFT_INTERNAL_ERROR" if fault == "cuFFT" else "no"
                )
            return x / ~is_bad.view(-1, 1, 1, 1)

    evaluate(pairs, tmp_path / "out", methods=[Fragile(), "instance"], device="cpu")
    column = "skipped" if fault == "cuFFT" else "crashes"
    assert [bool(row[column]) for row in rows(tmp_path / "out")] == [False, False, True, False]


def test_the_psnr_allows_for_no_sign_scale_or_order(root, tmp_path):
    pairs = blends(root)

    def true(z):
        return next(pair.sources for pair in pairs if torch.equal(pair.mixtures, z.cpu()))

    methods = {"shifted": lambda z: true(z) + 0.1, "odd": lambda z: -100 * true(z).flip(0)}
    found = evaluate(pairs, tmp_path / "out", methods=methods | {"matrix": "separate"})["methods"]
    ranges = torch.stack([pair.sources.amax((1, 2)) - pair.sources.amin((1, 2)) for pair in pairs])
    expected = np.median(20 * (ranges / 0.1).log10().mean(1))
    assert found["shifted"]["median_psnr"] == pytest.approx(expected)
    assert found["odd"]["median_snr"] > 100 and found["odd"]["median_psnr"] < -10
    assert found["matrix"]["median_psnr"] is None


def test_the_binned_peers_and_the_results_by_class(root, tmp_path, cli):
    (root / "notes.txt").write_text("no image")
    options = ["--pairs=all", "--batch-size=2", "--mixing=blend", "--size=96", "--noise=1"]
    methods = ["--methods", "instance", "picard-binned", "fastica-binned", "fastica"]
    assert "passed over 1 file" in cli("evaluate", root, *options, *methods, "--out", root / "out")
    found = json.loads((root / "out/summary.json").read_text())["methods"]
    assert max(found[f"{name}-binned"]["median"] for name in ("picard", "fastica")) < 0.05
    assert found["fastica"]["median"] > 0.05 and found["instance"]["median_psnr"] > 25
    with_a = [row for row in rows(root / "out") if "a/" in row["first"] + row["second"]]
    first = rows(root / "out", "classes.csv")[0]
    assert (first["class"], first["method"], int(first["pairs"])) == ("a", "instance", len(with_a))
    expected = np.median([float(row["instance_error"]) for row in with_a])
    assert float(first["median_error"]) == pytest.approx(expected, rel=1e-3)
    # A later run takes none of the first one's pictures for a photograph.
    later = evaluate(blends(root), tmp_path / "later", methods=["instance"])
    assert later["settings"]["images"].startswith("7 ") and later["passed_over"] == 1


def test_a_method_that_behaves_differently_is_refused(root, tmp_path):
    def run(count, method):
        return evaluate(blends(root, count), tmp_path / "out", methods={"mine": method})

    run(2, partial(scaled, gain=0.3))
    with pytest.raises(InputError, match=r"mine has changed.*another --out"):
        run(3, partial(scaled, gain=0.4))
    assert run(3, lambda z: 2 * scaled(z, 0.3))["evaluated"] == 3


@pytest.mark.parametrize("command", ["evaluate", "train"])
def test_a_second_run_in_one_folder_is_refused(command, root, tmp_path, cli):
    given = [root] if command == "evaluate" else [ROOT / "configs/patches.yaml"]
    with locked(tmp_path / "out"):
        cli(command, *given, "--out", tmp_path / "out", fails="another run is working")
    assert not (tmp_path / "out").exists()
