import csv
import json
import signal

import numpy as np
import pytest
import torch
import torchvision
from helpers import ROOT, interrupt, two_ranks
from PIL import Image
from skimage import data

from torchfca._cli.arguments import EXPERIMENTS
from torchfca.evaluation import ImagePairs, evaluate
from torchfca.evaluation._experiments import runner as _experiments
from torchfca.evaluation._tables import percent

QUICK = ["--pairs", 30, "--methods", "fca-kurtosis", "ica-kurtosis", "fca-entropy"]


def make_caltech(root, numbers):
    sources = iter(
        [data.astronaut(), data.camera(), data.coffee(), data.brick(), data.chelsea(), data.coins()]
    )
    for category in ("001.ak47", "002.american-flag"):
        folder = root / "caltech256" / "256_ObjectCategories" / category
        folder.mkdir(parents=True)
        for number in numbers:
            Image.fromarray(next(sources)[::4, ::4]).save(
                folder / f"{category[:3]}_{number:04}.jpg", quality=95
            )
    return folder


@pytest.fixture
def root(tmp_path):
    folder = make_caltech(tmp_path / "root", (1, 4, 9))
    for stray in (folder / "RENAME2", folder.parent / ".DS_Store", folder / "._002_0001.jpg"):
        stray.write_text("not an image")
    return tmp_path / "root"


def rows(out, timed=False):
    with (out / "pairs.csv").open() as file:
        return [
            {k: v for k, v in row.items() if timed or "seconds" not in k}
            for row in csv.DictReader(file)
        ]


def test_pairs_follow_the_protocol(root):
    pairs = ImagePairs(root, 5, seed=3)
    pair = pairs[4]
    first, second = (np.asarray(Image.open(root / name).convert("F")) for name in pair.names)
    height, width = np.minimum(first.shape, second.shape)
    expected = first[:height, :width].astype(float)
    sources = torch.tensordot(pair.mixing.inverse(), pair.mixtures, 1)
    np.testing.assert_allclose(sources[0], (expected - expected.mean()) / expected.std(), atol=1e-4)
    assert len(list(pairs)) == 5 and ImagePairs(root, 900, seed=3)[4].names == pair.names


def test_torchvision_data_sets_give_the_same_pairs(tmp_path):
    make_caltech(tmp_path, (1, 2, 3))
    for transform in (None, torchvision.transforms.ToTensor()):
        theirs = ImagePairs(torchvision.datasets.Caltech256(tmp_path, transform=transform), 6)
        for a, b in zip(theirs, ImagePairs(tmp_path, 6), strict=True):
            torch.testing.assert_close(a.mixtures, b.mixtures, atol=1e-4, rtol=0)


def test_outputs_and_skipped_images(root, cli, tmp_path):
    (root / "=broken.jpg").write_bytes(b"\xff\xd8\xff")
    Image.new("L", (50, 50), 7).save(root / "flat.png")
    out = root / "results"
    assert "skipped" in cli(
        "evaluate", root, "--config", ROOT / "configs/caltech256.yaml", "--pairs", 16, "--out", out
    )
    table, summary = rows(out), json.loads((out / "summary.json").read_text())
    assert [int(row["pair"]) for row in table] == list(range(16))
    for row in table:
        assert bool(row["skipped"]) == bool(
            {row["first"], row["second"]} & {"'=broken.jpg", "flat.png"}
        )
    reasons = " ".join(row["skipped"] for row in table)
    assert "flat.png is constant" in reasons and "=broken.jpg is unreadable" in reasons
    errors = {
        name: np.array([float(r[f"{name}_error"]) for r in table if not r["skipped"]])
        for name in summary["methods"]
    }
    assert len(errors) == 17 and summary["evaluated"] == len(errors["separate"])
    assert summary["methods"]["separate"]["median"] == pytest.approx(
        np.median(errors["separate"]), rel=1e-3
    )
    assert summary["methods"]["separate"]["median"] < 0.02
    assert summary["methods"]["patch-entropy"]["median"] < 0.02
    assert summary["fca_over_ica"]["patch-entropy"]["median"] < 0.5
    below = np.mean(errors["fca-kurtosis"] / errors["ica-kurtosis"] < 1.5)
    assert summary["fca_over_ica"]["kurtosis"]["share_below_1.5"] == below
    assert Image.open(out / "ratios.png").width > 1000
    cli("evaluate", root, "--config", ROOT / "configs/caltech256.yaml", "--pairs", 16, "--out", out)


def test_installed_peers_run_by_default(root, tmp_path):
    summary = evaluate(ImagePairs(root, 2), tmp_path / "out")
    assert (
        summary["methods"]["picard-differences"]["median"] < 0.1 and "fastica" in summary["methods"]
    )


def test_a_killed_run_resumes_and_two_ranks_agree(root, cli, tmp_path):
    whole, broken, shared = (tmp_path / name for name in ("whole", "broken", "shared"))
    cli("evaluate", root, *QUICK, "--out", whole)
    journal = broken / "journal" / "0.jsonl"
    interrupt(
        ["evaluate", root, *QUICK, "--out", broken],
        lambda: journal.exists() and journal.stat().st_size > 900,
        signal.SIGKILL,
    )
    done = journal.read_text().splitlines()
    assert 2 <= len(done) < 30
    with journal.open("a") as file:
        file.write('{"pair": 29, "fir')
    cli("evaluate", root, *QUICK, "--seed", 1, "--out", broken, fails="seed = 0, not 1")
    cli("evaluate", root, *QUICK, "--workers", 1, "--out", broken)
    lines = journal.read_text().splitlines()
    assert len(lines) == 30 and lines[:2] == done[:2]
    two_ranks("-m", "torchfca", "evaluate", root, *QUICK, "--out", shared)
    assert len(list(shared.glob("journal/*"))) == 2
    assert rows(broken) == rows(whole) == rows(shared)


def test_noise_and_jpeg(root, cli, tmp_path):
    def damage(**options):
        both = (ImagePairs(root, 2, **each)[1].mixtures for each in ({}, options))
        exact, levels = (x - x.mean((1, 2), keepdim=True) for x in both)
        return (levels - (levels * exact).sum() / exact.square().sum() * exact).std()

    assert damage(noise=2) == pytest.approx((2**2 + 1 / 12) ** 0.5, rel=0.03)
    assert damage(jpeg=70) > 2 * damage(jpeg=95) > 1
    run = ["evaluate", root, "--pairs", 2, "--methods", "layer-blind", "--out", tmp_path / "out"]
    cli(*run, "--noise", 2, "--jpeg", 90)
    cli(*run, "--noise", 2, fails="jpeg = 90, not None")
    cli(*run, "--jpeg", 900, fails="from 1 to 100")
    cli(*run, "--noise", "nan", fails="grey levels")
    cli(*run, "--held-out", fails="--layer")


def test_a_share_is_never_rounded_up_to_all():
    assert [percent(x) for x in (0.996, 0.9999, 1)] == ["99.6%", "99.9%", "100.0%"]


def test_a_failed_download_says_what_to_do(cli, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError("404")

    monkeypatch.setattr(torchvision.datasets.caltech, "download_and_extract_archive", refuse)
    cli("evaluate", tmp_path, "--download", "--out", tmp_path / "out", fails="unpack it in")
    cli("evaluate", tmp_path, "--out", tmp_path / "out", fails="0 image(s)")


def test_a_download_is_then_evaluated(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(
        torchvision.datasets.caltech,
        "download_and_extract_archive",
        lambda *_, **__: make_caltech(tmp_path, (1, 2)),
    )
    assert "2 pairs" in cli(
        "evaluate", tmp_path, "--download", *QUICK, "--pairs", 2, "--out", tmp_path / "out"
    )


def test_foreign_results_are_not_overwritten(root, cli, tmp_path):
    (tmp_path / "pairs.csv").write_text("mine")
    cli("evaluate", root, "--out", tmp_path, fails="exists")


# For each experiment: a row, and the bounds that its value must lie in at a small size.
CHECKS = {
    "self-adjoint": ("mean error, entropy", 0, 0.1),
    "rectangular": ("mean error, entropy", 0, 0.02),
    "denoising": ("mean error, kurtosis", 0, 0.03),
    "size": ("slope of error against N, fca-entropy", -2, -0.5),
    "waveforms": ("cosine and square: error, FCA on the STFT", 0, 0.05),
    "speech": ("error, FCA on the STFT", 0, 0.05),
    "images": ("error, separate", 0, 0.01),
    "sub-matrices": ("error, entropy on the sub-matrix", 0, 0.1),
    "patches": ("rank-one share of a basis patch, kurtosis", 0.9, 1.001),
}


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_reproduce(name, cli, tmp_path):
    assert tuple(_experiments.EXPERIMENTS) == EXPERIMENTS
    files = []
    if name == "denoising":
        Image.fromarray(data.camera()[::3, ::3]).save(tmp_path / "mine.png")
        files = [tmp_path / "mine.png"]
    printed = cli("reproduce", name, *files, "--trials", 3, "--size", 128, "--out", tmp_path)
    assert ("mine.png" in printed) == bool(files)
    found = json.loads((tmp_path / f"{name}.json").read_text())["rows"]
    quantity, low, high = CHECKS[name]
    assert low < next(row["ours"] for row in found if row["quantity"] == quantity) < high
    assert Image.open(tmp_path / f"{name}.png").width > 800
