import resource
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tifffile
import torch
from helpers import BLEND, interrupt, report
from PIL import Image

from torchfca._cli.arguments import parse
from torchfca._io import plotting

SUFFIXES = ["png", "jpg", "tif", "bmp", "webp", "wav", "flac", "ogg", "mp3", "npy", "npz", "pt"]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def save(tmp_path, photos, voices):
    """Saves two good mixtures in any format, and returns the files to pass."""

    def write(suffix):
        path, signals = tmp_path / f"input.{suffix}", (BLEND @ voices / 9).numpy()
        images = (torch.tensordot(BLEND, photos[:2], 1) * 40 + 128).byte().numpy()
        if suffix in ("wav", "flac", "ogg", "mp3"):
            soundfile.write(path, signals.T, 8000)
        elif suffix in ("npy", "npz"):
            (np.save if suffix == "npy" else np.savez)(path, signals)
        elif suffix == "pt":
            torch.save(torch.from_numpy(signals), path)
        elif suffix == "tif":
            tifffile.imwrite(path, images)
        else:
            Image.fromarray(images[0]).save(path)
            Image.fromarray(images[1]).save(path.with_stem("other"))
            return [path, path.with_stem("other")]
        return [path]

    return write


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "damage",
    [lambda raw: raw[: len(raw) * 6 // 10], lambda raw: b"", lambda raw: b"hello " * 50],
    ids=["truncated", "empty", "mislabelled"],
)
def test_a_damaged_file_gets_one_line(suffix, damage, save, cli, tmp_path):
    paths = save(suffix)
    paths[0].write_bytes(damage(paths[0].read_bytes()))
    before = contents(tmp_path)
    cli("separate", *paths, "--out", tmp_path / "out", fails=paths[0].name)
    assert contents(tmp_path) == before


def test_unusable_sets_of_files(save, cli, tmp_path):
    (image, other), (sound,) = save("png"), save("wav")
    Image.new("L", (384, 288), 9).save(tmp_path / "flat.png")
    soundfile.write(tmp_path / "nan.wav", np.full((99, 2), np.nan), 8000, "FLOAT")
    (tmp_path / "a.docx").write_text("text")
    for files, message in (
        ([image], "one channel"),
        ([image, tmp_path / "gone.png"], "gone.png: no such file"),
        ([image, sound], "give one kind"),
        ([image, tmp_path / "flat.png"], "flat.png is constant"),
        ([tmp_path / "nan.wav"], "NaN"),
        ([tmp_path / "a.docx"], "unknown type"),
        ([tmp_path], "is a folder"),
        ([image, other, "--components", 3], "from 1 to 2"),
        ([sound, "--components", 9], "at most 8"),
        ([sound, "--max-samples", 100], "--max-samples"),
        ([sound, "--max-channels", 1], "--max-channels"),
    ):
        cli("separate", *files, "--out", tmp_path / "out", fails=message)
    cli("separate", sound, "--out", sound / "out", fails="is a file")


def test_nothing_is_overwritten_without_force(save, cli, tmp_path):
    (sound,) = save("wav")
    cli("separate", sound, "--out", tmp_path)
    before = contents(tmp_path)
    cli("separate", sound, "--out", tmp_path, fails="--force")
    assert contents(tmp_path) == before
    cli("separate", sound, "--components", 1, "--out", tmp_path, "--force")
    assert {path.name for path in tmp_path.iterdir()} == {
        sound.name,
        "source_1.wav",
        "overview.png",
        "report.json",
    }
    assert len(report(tmp_path)["unmixing"]) == 1


def test_an_input_is_not_overwritten(save, cli, tmp_path):
    sound = save("wav")[0].rename(tmp_path / "source_1.wav")
    cli("separate", sound, "--out", tmp_path, fails="source_1.wav exists")


@pytest.mark.parametrize("suffix", ["png", "tif", "wav", "flac", "ogg", "mp3", "npy", "pt"])
def test_a_full_disk_keeps_the_old_result(suffix, save, cli, tmp_path):
    arguments = ["separate", *save(suffix), "--out", tmp_path / "out", "--force"]
    cli(*arguments)
    before, limits = contents(tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        cli(*arguments, fails="")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("step", range(8))
def test_ctrl_c_while_files_are_swapped_restores_the_old_result(
    step, save, cli, tmp_path, monkeypatch
):
    monkeypatch.setattr(plotting, "gallery", lambda *_: plotting.Figure((1, 1)))
    arguments = ["separate", *save("wav"), "--out", tmp_path / "out", "--force"]
    cli(*arguments, "--method", "ica")
    before, rename, calls = contents(tmp_path), Path.rename, iter(range(99))

    def interrupted(source, target):
        if next(calls) == step:
            raise KeyboardInterrupt
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", interrupted)
    cli(*arguments, fails="interrupted")
    assert contents(tmp_path) == before


def test_sigterm_leaves_nothing(save, tmp_path):
    files = save("wav")
    arguments = ["separate", *files, "--out", tmp_path / "out"]
    assert (
        interrupt(arguments, lambda: any(tmp_path.glob(".*/new/source_1.wav")), signal.SIGTERM)
        == 143
    )
    assert list(tmp_path.iterdir()) == files


def test_flags_may_stand_between_files_and_overrides(capfd):
    assert parse(["separate", "a", "--out", "x", "b"]).files == [Path("a"), Path("b")]
    assert parse(["train", "a", "--resume", "epochs=3"]).overrides == ["epochs=3"]
    with pytest.raises(SystemExit, match="2"):
        parse(["separate", "a", "--out", "x", "--forse"])
    assert len(capfd.readouterr().err.splitlines()) == 1


def test_the_demo_can_be_run_twice(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert float(cli("demo").split()[2]) < 0.01
    cli("demo")
    assert len(list(tmp_path.glob("demo*/demo.png"))) == 2


def test_imports_stay_light():
    script = """
import sys, contextlib
from torchfca._cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert "torch" not in sys.modules
from torchfca import *
assert not {"torchvision", "torchaudio", "matplotlib", "sklearn", "scipy"} & set(sys.modules)
"""
    assert "separate" in subprocess.check_output([sys.executable, "-c", script], text=True)
