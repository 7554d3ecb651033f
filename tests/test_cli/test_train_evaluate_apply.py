"""From clean files to a trained source model, its score, and its use on new mixtures."""

import json
import shutil
import warnings

import numpy as np
import pytest
import soundfile
import torch
from helpers import BLEND, ROOT, as_saved, correlation, error, report, two_ranks
from PIL import Image

from torchfca._cli.entry import main
from torchfca._io import demo_data as samples
from torchfca.nn import InstanceFCA, SourceModel

CONFIG = ROOT / "configs/caltech256-train.yaml"
SMALL = ["data.patch=[32,32]", "data.batch_size=48", "data.validation=0.3", "steps_per_epoch=2"]


def metrics(out):
    return [json.loads(line) for line in (out / "metrics.jsonl").read_text().splitlines()]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    for path in samples.photo_paths()[:10]:
        Image.open(path).convert("L").resize((96, 80)).save(folder / f"{path.stem}.png")
    return folder


@pytest.fixture(scope="module")
def settings(clean):
    return [
        CONFIG,
        *SMALL,
        f"data.sources_folder={clean}",
        "schedule=constant",
        "precision=float64",
    ]


@pytest.fixture(scope="module")
def run(settings, tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    assert main(["train", *map(str, settings), "epochs=2", "--out", str(out)]) == 0
    return out


def test_the_run_holds_the_layer_and_kept_files_back(run):
    layer = InstanceFCA(2, source_model=SourceModel())
    layer.load_state_dict(torch.load(run / "layer.pt", weights_only=True))
    stored, last = report(run)["layer"], metrics(run)[-1]
    answer = layer.source_model.answer.weight
    torch.testing.assert_close(torch.tensor(stored["weights"]["answer.weight"]), answer)
    assert answer.any() and len(stored["trained_on"]) == 7
    assert last["error"] != last["blind_error"] and 0 < last["error"] < 0.2


def test_resuming_and_two_ranks_end_as_an_unbroken_run(run, settings, cli, tmp_path):
    assert "with no source model" in cli(
        "train", *settings, "epochs=1", "--out", tmp_path / "parts"
    )
    resume = ["--out", tmp_path / "parts", "--resume"]
    cli("train", *settings, "data.noise=3", *resume, fails="data.noise = 2.0, not 3.0")
    cli("train", *settings, "epochs=2", "data.workers=1", *resume)
    assert metrics(tmp_path / "parts") == metrics(run)
    two_ranks("-m", "torchfca", "train", *settings, "epochs=2", "--out", tmp_path / "two")
    assert metrics(tmp_path / "two")[-1] == pytest.approx(metrics(run)[-1], rel=1e-4)


def test_evaluate_says_which_pairs_the_run_has_seen(run, clean, cli, tmp_path):
    copy = shutil.copytree(clean, tmp_path / "copy")
    command = [
        "evaluate",
        copy,
        "--pairs",
        4,
        "--jpeg",
        90,
        "--methods",
        "separate",
        "--layer",
        run,
    ]
    assert "was trained on" in cli(*command, "--out", tmp_path / "all")
    assert "was trained on" not in cli(*command, "--held-out", "--out", tmp_path / "new")
    summary = json.loads((tmp_path / "new/summary.json").read_text())
    scores = {name: each["median"] for name, each in summary["methods"].items()}
    assert summary["trained_on"] == 0 and summary["settings"]["images"].startswith("3 ")
    assert scores["layer"] != scores["layer-blind"] and scores["layer"] < 0.1
    cli(*command[:-1], ROOT / "tests/stored/v1", "--out", tmp_path / "old", fails="no source model")


def test_apply_fits_new_mixtures_and_leaves_an_ordinary_report(run, photos, cli, tmp_path):
    files = [tmp_path / "a.png", tmp_path / "b.png"]
    pixels = as_saved(torch.tensordot(BLEND, photos[2:], 1), noise=1).byte().numpy()
    for image, path in zip(pixels, files, strict=True):
        Image.fromarray(image).save(path)
    assert "warning" not in cli("apply", run / "report.json", *files, "--out", tmp_path / "out")
    assert error(BLEND, report(tmp_path / "out")["mixing"]) < 0.02
    cli("apply", tmp_path / "out/report.json", *files, "--out", tmp_path / "again")
    source, again = (np.array(Image.open(tmp_path / f"{x}/source_1.png")) for x in ("out", "again"))
    assert (source == again).all() and max(correlation(source, x) for x in photos[2:]) > 0.98
    cli(
        "apply",
        run / "report.json",
        *files,
        "--without",
        3,
        "--out",
        tmp_path / "no",
        fails="1 to 2",
    )
    cli(
        "apply",
        run / "report.json",
        files[0],
        files[0],
        "--out",
        tmp_path / "no",
        fails="one source",
    )
    Image.fromarray(np.roll(pixels[1], 5, 1)).save(files[1])
    assert "--align" in cli("apply", run / "report.json", *files, "--out", tmp_path / "moved")


def test_sounds_and_three_sources(cli, tmp_path, voices, generator, run):
    for number, voice in enumerate(samples.voices(7, 4000, generator)):
        soundfile.write(tmp_path / f"{number}.wav", voice[: 1500 + 400 * number] / 9, 8000)
    command = ["train", CONFIG, *SMALL, f"data.sources_folder={tmp_path}", "epochs=1"]
    out = ["--out", tmp_path / "run"]
    cli(*command, *out, fails="does not suit sound")
    cli(*command, "data.patch=[3000]", *out, fails="data.jpeg=null")
    cli(*command, "data.patch=[3000]", "data.jpeg=null", "data.sources=3", *out)
    soundfile.write(tmp_path / "mixed.wav", (BLEND @ voices).T / 9, 8000)
    cli("apply", tmp_path / "run/report.json", tmp_path / "mixed.wav", "--out", tmp_path / "out")
    assert error(BLEND, report(tmp_path / "out")["mixing"]) < 0.01
    cli(
        "apply",
        run / "report.json",
        tmp_path / "mixed.wav",
        "--out",
        tmp_path / "no",
        fails="on images",
    )


def test_files_that_cannot_serve(clean, cli, tmp_path):
    folder = shutil.copytree(clean, tmp_path / "files")
    (folder / "broken.jpg").write_bytes(b"\xff\xd8\xff")
    Image.new("L", (90, 90), 7).save(folder / "flat.png")
    command = ["train", CONFIG, *SMALL, "epochs=1", f"data.sources_folder={folder}"]
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert "broken.jpg" in cli(*command, "data.validation=0.5", "--out", tmp_path / "run")
    for override, message in {
        "data.sources_folder=nowhere": "not a folder",
        "data.sources=7": "need 7 each",
        "embedding=stft": "leave it out",
        "data.jpeg=0": "from 1 to 100",
    }.items():
        cli(*command, override, "--out", tmp_path / "no", fails=message)
    large = [f"data.sources_folder={clean}", "data.patch=[200,200]"]
    cli(*command, *large, "--out", tmp_path / "no", fails="lower data.patch")
    assert not (tmp_path / "no").exists()
